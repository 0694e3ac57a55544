"""Every patch to PennyLane or autograd. ``docs/patches.md`` lists them for users."""
