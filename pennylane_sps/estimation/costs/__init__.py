"""Running a cost without a device: which circuits it calls, and what it makes of their values."""
