"""The Jacobian of one tape, as PennyLane asks a gradient transform for it."""
