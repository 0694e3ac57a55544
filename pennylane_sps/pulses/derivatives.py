"""The derivatives of a pulse's shapes by its variables, as functions of time."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..kernels.envelope import Envelope, scan_times
from . import jumps
from .landmarks import Landmarks

_UNDERFLOW = 1e-100  # as good as 0 in any unit, while its inverse and its square are still numbers
_DEPENDENT = 1e-11  # of a derivative's size: a tenth of the error that its fit may have


def generic(count: int) -> np.ndarray:
    """Weights between 1 and 2 that no ordinary sum of terms cancels."""
    return 1 + np.sqrt(np.arange(count) * np.e + 2) * 1000 % 1


class Derivatives(NamedTuple):
    """``∂f_j/∂θ`` for some columns θ: a smooth part, and kicks where a jump moves."""

    fitted: Envelope  # the shapes themselves, on panels that resolve the derivatives too
    series: np.ndarray  # panel, degree, function, column
    kick_times: np.ndarray
    kicks: np.ndarray  # time, function, column

    @staticmethod
    def of(landmarks: Landmarks, tangents: sparse.csr_array) -> "Derivatives":
        """Along ``tangents``, which has the shape ``(variable, column)``.

        The panels are chosen for one generic mixture of the derivatives, each scaled to the size 1.
        That mixture has the jumps and the detail of them all.
        """
        shapes, values = landmarks.shapes, landmarks.values

        def slopes(times: np.ndarray) -> np.ndarray:
            return shapes.slopes(values, times, tangents).reshape(len(times), -1)

        pieces = np.union1d(landmarks.switches, landmarks.window)
        times = [scan_times(*landmarks.window), landmarks.peaks, (pieces[1:] + pieces[:-1]) / 2]
        sizes = shapes.largest_slopes(values, np.concatenate(times), tangents)
        mixture = tangents @ (generic(len(sizes)) / np.where(sizes > _UNDERFLOW, sizes, 1))
        fitted = landmarks.fit(mixture)
        series = fitted.resampled(slopes).series
        series = series.reshape(*series.shape[:2], -1, len(sizes))
        return Derivatives(fitted, series, *jumps.kicks(landmarks, tangents, fitted))

    @staticmethod
    def zero(fitted: Envelope, num_columns: int) -> "Derivatives":
        series = np.zeros((*fitted.series.shape, num_columns))
        return Derivatives(fitted, series, np.zeros(0), np.zeros((0, *series.shape[2:])))

    def along(self, matrix: sparse.sparray) -> "Derivatives":
        """With new columns. ``matrix`` has the shape ``(old column, new column)``."""
        series, kicks = (
            (part.reshape(-1, matrix.shape[0]) @ matrix).reshape(*part.shape[:-1], matrix.shape[1])
            for part in (self.series, self.kicks)
        )
        return self._replace(series=series, kicks=kicks)

    def independent_columns(self) -> tuple[np.ndarray, np.ndarray | sparse.sparray]:
        """A few of the columns, and the matrix ``(column, few)`` that makes all from those.

        A QR decomposition picks at each step the column that the earlier ones explain least, which
        keeps the weights near 1 or below. With shots, a sum of measured derivatives is still
        noisier than one that is measured itself, so all are kept unless half can go.
        """
        count = self.series.shape[-1]
        # With the widths, the smooth part has the unit of the kicks.
        smooth = self.fitted.widths[:, None, None, None] * self.series
        rows = np.vstack([smooth.reshape(-1, count), self.kicks.reshape(-1, count)])
        if not len(rows := rows[rows.any(axis=1)]):
            return np.arange(1), np.zeros((count, 1))
        sizes = np.linalg.norm(rows, axis=0)
        sizes[sizes == 0] = 1
        triangle, order = linalg.qr(rows / sizes, mode="r", pivoting=True, check_finite=False)
        rank = np.count_nonzero(np.abs(np.diag(triangle)) > _DEPENDENT)
        if 2 * rank > count:
            return np.arange(count), sparse.eye_array(count)
        weights = np.empty((count, rank))
        weights[order] = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
        return order[:rank], sizes[:, None] * weights / sizes[order[:rank]]
