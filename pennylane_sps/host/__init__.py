"""Every patch to PennyLane or autograd. ``docs/architecture.md`` lists them for users."""
