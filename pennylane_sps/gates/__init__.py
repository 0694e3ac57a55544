"""What can be differentiated, how it splits, and what a device receives in its place."""
