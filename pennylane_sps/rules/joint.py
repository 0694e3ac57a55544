"""One parameter's direction through several gates. Their spectral ranges add up."""

from collections.abc import Iterator, Sequence

import numpy as np
from pennylane.wires import Wires

from ..gates.base import Shift, Unsupported
from .base import Trained


def shared_shifts(gates: list[Trained]) -> Iterator[tuple[int, list[int], Shift]]:
    """For each column that moves several gates: those gates, and a shift that makes them all."""
    parts: dict[int, list[tuple[int, Shift, float]]] = {}
    alone: set[int] = set()
    for member, (gate, columns, tangents) in enumerate(gates):
        try:
            shifts = gate.shifts(tangents)
        except Unsupported:
            alone.update(columns.tolist())
            continue
        for shift in shifts:
            for column, factor in zip(columns[shift.columns].tolist(), shift.factors, strict=True):
                parts.setdefault(column, []).append((member, shift, factor))
    for column, moves in parts.items():
        members, moved, factors = zip(*moves, strict=True)
        if column not in alone and len(set(members)) == len(members) > 1:
            yield column, list(members), _together(moved, np.array(factors))


def _together(shifts: Sequence[Shift], factors: np.ndarray) -> Shift:
    """One shift that moves each gate by its share. ``factors`` holds each gate's ``∂τ/∂θ``."""
    scale = np.abs(factors).max()
    parts = list(zip(shifts, factors / scale, strict=True))
    return Shift(
        lambda size: [shift.make(share * size) for shift, share in parts],
        sum(shift.bandwidth * abs(share) for shift, share in parts),
        np.zeros(1, dtype=int),
        np.array([scale]),
        Wires.all_wires([shift.wires for shift in shifts]),
        limit=min(shift.limit / abs(share) for shift, share in parts if share),
        rounding=sum(shift.rounding for shift in shifts),
    )
