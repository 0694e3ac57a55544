"""What to measure for the derivatives of a lifted tape, and what to refuse."""
