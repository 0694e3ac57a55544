import pytest
import stand_ins


@pytest.fixture
def connect(monkeypatch):
    """Makes a stand-in by its name."""

    def connected(name, wires=2, **options):
        return getattr(stand_ins, name)(monkeypatch, wires, seed=5, **options)

    return connected


@pytest.fixture
def pauses(monkeypatch):
    """The back-off's pauses, which are recorded and take no time."""
    recorded = []
    monkeypatch.setattr("pennylane_sps.running.dispatch.sleep", recorded.append)
    return recorded
