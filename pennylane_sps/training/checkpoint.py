"""The state of a run, and its file: JSON with a version and a checksum, replaced atomically."""

import hashlib
import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .descent import Descent, Means

_FORMAT = "pennylane-sps minimize checkpoint"
_VERSION = 1
_WAY_OUT = "It was left as it is. Give another path, or delete the file to start again."


@dataclass(frozen=True)
class Progress:
    """All that a run needs in order to carry on.

    Attributes:
        descent: the optimiser's state, for the parameters that move.
        moving: the indices of those among all the flat parameters.
        seed: from which each step's random numbers follow.
        total_shots: the shots that were or may have been paid for.
        num_circuits: likewise, the circuits.
        history: a row for each step: the bill, the cost, its error, and the moving parameters.
        is_finished: whether the budget is spent. The last row of the history is then the result.
    """

    descent: Descent
    moving: np.ndarray
    seed: int
    total_shots: int = 0
    num_circuits: int = 0
    history: tuple[list[float], ...] = ()
    is_finished: bool = False

    def charged(self, shots: int, circuits: int) -> "Progress":
        return replace(
            self,
            total_shots=self.total_shots + int(shots),
            num_circuits=self.num_circuits + int(circuits),
        )


class Checkpoint:
    """The file of one run.

    Args:
        path: where it is, or will be.
        problem: the arguments that define the run, by name, as numbers or arrays.
    """

    def __init__(self, path: str | os.PathLike, problem: dict[str, Any]) -> None:
        self.path = Path(path).expanduser().resolve()
        self._problem = json.loads(_text(problem))
        self._stamp = self._present_stamp()

    def read(self) -> tuple[Progress, dict] | None:
        """The saved progress and the signature of its cost, or None if there is no file yet."""
        if self._stamp is None:
            return None
        content = self._content()
        for name, given in self._problem.items():
            if content["problem"][name] != given:
                raise self.foreign(name)
        saved, size = content["progress"], len(content["progress"]["moving"])
        descent: dict[str, Any] = {
            name: np.array(value, float) if isinstance(value, list) else value
            for name, value in saved["descent"].items()
        }
        descent["means"] = Means(*saved["descent"]["means"])
        descent["probed"] = descent["probed"].reshape(-1, size)
        history = tuple([float(entry) for entry in row] for row in saved["history"])
        saved.update(descent=Descent(**descent), moving=np.array(saved["moving"]), history=history)
        return Progress(**saved), content["cost"]

    def write(self, progress: Progress, signature: dict) -> None:
        """Replace the file in one move, so that a kill leaves either the old one or the new."""
        if self._present_stamp() != self._stamp:
            raise RuntimeError(
                f"The checkpoint {self.path} was changed by someone else during this run. Two runs "
                "on one file would each spend the budget. Stop one, and call sps.minimize again."
            )
        saved = vars(progress) | {"descent": vars(progress.descent)}
        content = _text({"problem": self._problem, "cost": signature, "progress": saved})
        head = {"format": _FORMAT, "version": _VERSION, "sha256": _checksum(content)}
        draft = self.path.with_name(f"{self.path.name}.partial")
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write(f'{json.dumps(head)[:-1]},\n"content": {content}}}\n')
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
        except OSError as error:
            error.add_note(f"sps.minimize could not write its checkpoint {self.path}.")
            raise
        finally:
            self._stamp = self._present_stamp()

    def foreign(self, what: str) -> ValueError:
        """The error for a file of a run in which ``what`` was different."""
        return ValueError(
            f"The checkpoint {self.path} belongs to another problem: it was written with a "
            f"different {what}. {_WAY_OUT} To train a result further, start a new run from its x."
        )

    def _content(self) -> dict:
        try:
            # Given bytes, the parser also takes the encodings that an editor may have saved.
            document = json.loads(self.path.read_bytes())
        except (ValueError, RecursionError) as error:
            raise self._unreadable(f"is damaged, or is no checkpoint ({error})") from None
        if not isinstance(document, dict) or document.get("format") != _FORMAT:
            raise self._unreadable("is no checkpoint of sps.minimize")
        if document.get("version") != _VERSION:
            raise self._unreadable(
                f"has version {document.get('version')!r} of the format, and this release of "
                f"pennylane-sps reads version {_VERSION}"
            )
        if document.get("sha256") != _checksum(_text(document.get("content"))):
            raise self._unreadable("is damaged: its content does not match its checksum")
        return document["content"]

    def _unreadable(self, reason: str) -> ValueError:
        return ValueError(f"The file {self.path} {reason}. {_WAY_OUT}")

    def _present_stamp(self) -> tuple[int, int, int] | None:
        if self.path.is_dir():
            raise ValueError(f"checkpoint={str(self.path)!r} is a folder. Give the path of a file.")
        status = self.path.stat() if self.path.exists() else None
        return None if status is None else (status.st_ino, status.st_mtime_ns, status.st_size)


def _text(content: Any) -> str:
    """One spelling for each content, whatever the layout of the file that it was read from."""
    return json.dumps(content, sort_keys=True, default=lambda array: array.tolist())


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
