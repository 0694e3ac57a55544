"""The Jacobian of one tape: its circuits, and the weighted sums of their results."""
