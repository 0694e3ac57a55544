"""What every gate of ours offers to the rules: it can be cut at any position."""
