"""Our own evolution of states, with which the circuits of a gradient share their work."""
