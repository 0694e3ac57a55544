"""A run of `minimize`: step after step within the budget, with every payment on record."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..running.ledger import billed, resumable
from ..running.progress import progress_bar
from .bounds import Box
from .checkpoint import Checkpoint, Progress
from .descent import Stuck, step
from .measured import MeasuredCost
from .outcome import History, MinimizeResult
from .pacing import Pacing
from .signature import signature_of

Callback = Callable[[MinimizeResult], Any]

# Of the shots that are left for the reported value. The rest lets an interrupted one be repeated.
_FINAL_SHARE = 0.9

_NOTE = (
    "The run so far is in this exception's `result`, and its `resume()` carries on. With a "
    "checkpoint, so does the same call of sps.minimize."
)


class Session:
    """Carries a run from some `Progress` to its end.

    Args:
        objective: the cost.
        box: the bounds of the parameters that move.
        pacing: the budget.
        progress: where the run stands.
        checkpoint: the file to keep up to date, if any.
        callback: gets the state after each step.
    """

    def __init__(
        self,
        objective: MeasuredCost,
        box: Box,
        pacing: Pacing,
        progress: Progress,
        checkpoint: Checkpoint | None,
        callback: Callback | None,
    ) -> None:
        self._objective, self._box, self._pacing = objective, box, pacing
        self._progress, self._checkpoint, self._callback = progress, checkpoint, callback
        # Of a measurement that stopped midway: its shots and circuits so far, and how to go on.
        self._unsettled, self._replay = (0, 0), None
        self._signature: dict = {}
        self._signed: np.ndarray | None = None  # the point at which the signature was taken

    def finish(self) -> MinimizeResult:
        """Take the remaining steps, and measure the result."""
        try:
            is_stopped = not self._progress.is_finished and not self._train()
            if not self._progress.is_finished:
                self._report(is_finished=not is_stopped)
        except BaseException as error:  # a keyboard interrupt too
            error.result = self._result("The run was interrupted.")  # type: ignore[attr-defined]
            error.resume = self.finish  # type: ignore[attr-defined]
            notes = getattr(error, "__notes__", [])
            error.__notes__ = [*(note for note in notes if "resume()" not in note), _NOTE]
            raise
        message = "The callback stopped the run." if is_stopped else "The budget is spent."
        return self._result(message, is_reported=True)

    def _train(self) -> bool:
        """Whether the steps went on to the end of the budget."""
        show, total = self._objective.cost.first.options.progress, self._pacing.budget
        with progress_bar(int(total), " of the bill", show) as advance:
            shown = 0
            while self._step():
                spent, value, std_error = self._progress.history[-1][:3]
                advance(int(spent) - shown, f"cost {value:.6g} ± {std_error:.2g}")
                shown = int(spent)
                if self._callback is not None:
                    try:
                        self._callback(self._result("The run is going on."))
                    except StopIteration:
                        return False
        return True

    def _step(self) -> bool:
        """Take one step, if the budget allows it."""
        pacing = self._pacing
        descent, spent = self._progress.descent, self._bill(self._progress)
        if (planned := pacing.next_step(spent)) is None:
            return False
        shots = pacing.shots_by_point(*planned)
        if self._must_write_off(shots, pacing.training_budget):
            return self._step()

        def take(rng: np.random.Generator) -> Any:
            try:
                return step(descent, self._objective, self._box, pacing, spent, rng)
            except Stuck:
                start = self._objective.whole(descent.x)
                raise ValueError(
                    f"sps.minimize cannot move from {start} in any direction that it tried. "
                    f"{self._objective.refusal} If there are limits, give them as bounds."
                ) from self._objective.refusal

        (moved, survey), progress = self._paid(take, shots)
        row = [self._bill(progress), survey.value, survey.std_error, *descent.x.tolist()]
        self._settle(replace(progress, descent=moved, history=(*progress.history, row)))
        return True

    def _report(self, is_finished: bool) -> None:
        """Measure the best point with fresh shots, and add it to the history."""
        pacing, objective, descent = self._pacing, self._objective, self._progress.descent
        best = descent.best if objective.allows(descent.best) else descent.x
        left = pacing.budget - self._bill(self._progress)
        wanted = left if is_finished else min(left, pacing.budget - pacing.training_budget)
        shots = max(int(_FINAL_SHARE * (wanted - pacing.point_price)), objective.least_shots)
        if self._must_write_off(np.array([shots]), pacing.budget):
            return self._report(is_finished)
        if left >= pacing.least_point:
            value, progress = self._paid(lambda _: objective.value(best, shots), np.array([shots]))
        else:
            warnings.warn(
                "Interruptions have used up the shots that were kept for the reported value, so "
                "fun is NaN. x is valid: measure it with sps.estimate_value.",
                stacklevel=4,
            )
            value, progress = (np.nan, np.nan), self._progress
        history = (*progress.history, [self._bill(progress), *value, *best.tolist()])
        return self._settle(replace(progress, history=history, is_finished=is_finished))

    def _must_write_off(self, shots: np.ndarray, limit: float) -> bool:
        """Give up a half-done measurement, if sending all of it again might pass the limit."""
        if not any(self._unsettled):
            return False
        paid = self._progress.charged(*self._unsettled)
        if self._replay is not None and self._bill(self._with_points(paid, shots)) <= limit:
            return False
        self._settle(paid)
        return True

    def _paid(self, compute: Callable, shots: np.ndarray) -> tuple[Any, Progress]:
        """``compute(rng)``, which measures points with these shots, and the progress after paying.

        The file is charged beforehand, so that the budget holds even if the process is killed.
        """

        def seeded(rng: Any) -> Any:
            self._objective.rng = rng
            return compute(rng)

        before, replay = self._progress, self._replay
        rng = np.random.default_rng([before.seed, before.num_circuits])
        self._save(self._with_points(before.charged(*self._unsettled), shots))
        with billed() as bill:
            try:
                found = replay() if replay and any(self._unsettled) else resumable(seeded, rng)
            except BaseException as error:
                self._unsettled = max(self._unsettled, (bill.shots, bill.circuits))
                self._replay = getattr(error, "resume", None)
                self._save(before.charged(*self._unsettled))
                raise
        self._unsettled, self._replay = (bill.shots, bill.circuits), None
        return found, before.charged(*self._unsettled)

    def _settle(self, progress: Progress) -> None:
        self._progress, self._unsettled, self._replay = progress, (0, 0), None
        self._save(progress)

    def _save(self, progress: Progress) -> None:
        if self._checkpoint is None:
            return
        if (point := progress.descent.x) is not self._signed:
            self._signature = signature_of(self._objective.forward(point).recording)
            self._signed = point
        self._checkpoint.write(progress, self._signature)

    def _with_points(self, progress: Progress, shots: np.ndarray) -> Progress:
        return progress.charged(shots.sum(), len(shots) * self._objective.num_circuits)

    def _bill(self, progress: Progress) -> float:
        return progress.total_shots + self._pacing.circuit_cost * progress.num_circuits

    def _result(self, message: str, is_reported: bool = False) -> MinimizeResult:
        objective, progress = self._objective, self._progress.charged(*self._unsettled)
        rows = np.reshape(progress.history, (-1, 3 + len(progress.moving)))
        size = objective.cost.arguments.size
        points = np.reshape([objective.whole(point) for point in rows[:, 3:]], (-1, size))
        best = points[-1] if is_reported else objective.whole(progress.descent.best)
        if fixed := size - len(progress.moving):
            message += (
                f" {fixed} of the {size} parameters stayed at x0: they cannot change the cost, or "
                "their bounds leave no room."
            )
        value, std_error = rows[-1, 1:3].tolist() if len(rows) else (np.nan, np.nan)
        return MinimizeResult(
            objective.cost.native(best),
            value,
            std_error,
            progress.descent.steps,
            message,
            progress.total_shots,
            progress.num_circuits,
            self._bill(progress),
            History(rows[:, 0], points, rows[:, 1], rows[:, 2]),
        )
