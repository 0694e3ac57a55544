"""PennyLane as it is without the import, for oracles that run in the same process."""

from contextlib import contextmanager

from pennylane_sps.host.patching import PATCHES


@contextmanager
def unpatched():
    """Put every patched attribute back within the block. It can also decorate a function."""
    patched = [(owner, name, getattr(owner, name)) for owner, name, _ in PATCHES]
    for owner, name, original in reversed(PATCHES):
        setattr(owner, name, original)
    try:
        yield
    finally:
        for owner, name, replacement in patched:
            setattr(owner, name, replacement)
