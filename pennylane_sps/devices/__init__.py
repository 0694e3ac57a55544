"""What a device can run, how it bills, and where it keeps its random numbers."""
