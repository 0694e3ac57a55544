"""What a device receives in place of our evolution."""
