"""What a device can run and how it bills, its seeds, and running tapes on it."""
