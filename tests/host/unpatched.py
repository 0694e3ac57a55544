"""PennyLane as it is without the import, for oracles that run in the same process."""

from contextlib import contextmanager

from pennylane_sps.host.patching import PATCHES


@contextmanager
def unpatched(*paths):
    """Undo every patch, or the ones named, within the block. It can also decorate a function."""
    originals = [
        (patch.owner, name, original)
        for patch in map(PATCHES.get, paths or PATCHES)
        for name, original in patch.originals.items()
    ]
    patched = [(owner, name, getattr(owner, name)) for owner, name, _ in originals]
    for change in originals:
        setattr(*change)
    try:
        yield
    finally:
        for change in patched:
            setattr(*change)
