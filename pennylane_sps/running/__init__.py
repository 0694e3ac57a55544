"""The way from tapes to the device and back: limits, jobs, seeds and progress."""
