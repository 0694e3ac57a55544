"""Our operations, which can be cut at any position."""
