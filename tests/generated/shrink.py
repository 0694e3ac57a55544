"""Making a failing program as plain as it can be while it fails in the same way."""

import re
from dataclasses import MISSING, fields, is_dataclass, replace

from generated.judge import judge
from generated.program import Gate, Measurement, Number, Program

_WHOLE = {"control", "bounded", "offset", "batch", "seed", "numbers", "words"}


def failure(program):
    """The kind of error that a program ends in, or None."""
    try:
        judge(program)
    except Exception as error:
        return f"{type(error).__name__}: {re.sub(r'[^A-Za-z ]', '', str(error))[:24]}"
    return None


def without(items, index):
    return items[:index] + items[index + 1 :]


def simpler(item):
    """Copies of a program, or of a part of one, that are plainer in one respect."""
    if isinstance(item, Gate | Measurement) and len(item.words) > 1 and item.kind != "pulse":
        first = len(item.numbers) - len(item.words)
        for k in range(len(item.words)) if not getattr(item, "batched", None) else ():
            yield replace(
                item, words=without(item.words, k), numbers=without(item.numbers, first + k)
            )
    for field in fields(item):
        value = getattr(item, field.name)
        if field.name in ("gates", "measurements", "options", "wrappers"):
            for index in range(len(value)) if len(value) > (field.default is MISSING) else ():
                yield replace(item, **{field.name: without(value, index)})
        is_kept = field.name in _WHOLE or (isinstance(item, Number) and item.bounded)
        if field.default not in (MISSING, value) and not is_kept:
            yield replace(item, **{field.name: field.default})
    for field in fields(item):
        value = getattr(item, field.name)
        for index, part in enumerate(value) if isinstance(value, tuple) else ():
            for plainer in simpler(part) if is_dataclass(part) else ():
                yield replace(item, **{field.name: (*value[:index], plainer, *value[index + 1 :])})


def shrink(program: Program) -> Program:
    """One pass over the ways to simplify, which keeps each that leaves the failure as it is."""
    original, position = failure(program), 0
    while position < len(candidates := list(simpler(program))):
        if failure(candidates[position]) == original:
            program = candidates[position]
            # Other candidates may have gone with this one, some of them before it in the list.
            position = max(0, position + 1 - len(candidates) + len(list(simpler(program))))
        else:
            position += 1
    return program
