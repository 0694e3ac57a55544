"""How the values of a circuit are measured: settings, and the reading of their samples."""
