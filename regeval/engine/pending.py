"""Measures that are planned first, so that several can share one reading of the files."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from regeval.engine.tasks import compute, task


class Pending(NamedTuple):
    """The tasks of each subject, and what makes the result from their values."""

    by_subject: list[Any]
    finish: Callable[[list[Any]], Any]


def _together(*values: Any) -> tuple[Any, ...]:
    return values


def finish_all(measures: Sequence[Pending], description: str | None = None) -> list[Any]:
    """The measures must have the same subjects. Each is done with before the next is read."""
    subjects = zip(*(measure.by_subject for measure in measures), strict=True)
    values = compute([task(_together, *tasks) for tasks in subjects], description)
    by_measure = zip(measures, zip(*values, strict=True), strict=True)
    return [measure.finish(list(outputs)) for measure, outputs in by_measure]
