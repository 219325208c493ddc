"""The record of what was given and not used: files, frames and rows, each with its reason.

Readers note what they pass over, and what they hand on. Whatever was handed on and ends up in no
case is then found by subtraction, so no step between has to remember to say so.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from regeval.errors import warn

ATTRIBUTE = "left_out"  # of a stack or a table, as JSON
P = ParamSpec("P")
T = TypeVar("T")


class SkippedInputs:
    def __init__(self) -> None:
        self.reasons: dict[str, str] = {}
        self.warned_of: set[str] = set()
        self.handed_on: dict[str, None] = {}


_current: ContextVar[SkippedInputs | None] = ContextVar("skipped", default=None)


@contextmanager
def recording_skipped() -> Iterator[SkippedInputs]:
    """The one that is open already, or else a new one."""
    skipped = _current.get() or SkippedInputs()
    token = _current.set(skipped)
    try:
        yield skipped
    finally:
        _current.reset(token)


def leave_out(items: Iterable[object], reason: str, warning: str = "") -> None:
    """Give a `warning` if this changes the answer and could be a mistake. It is raised once."""
    names = list(map(str, items))
    skipped = _current.get() or SkippedInputs()
    if not warning:
        for name in names:
            skipped.reasons.setdefault(name, reason)
    elif new := [name for name in names if name not in skipped.warned_of]:
        skipped.reasons |= dict.fromkeys(new, reason)
        skipped.warned_of.update(new)
        warn(warning)


def mark_used(items: Iterable[object]) -> None:
    """What one step passed over, a later one may take after all."""
    if skipped := _current.get():
        for item in items:
            skipped.reasons.pop(str(item), None)


def hand_on(sources: Iterable[str]) -> None:
    if skipped := _current.get():
        skipped.handed_on |= dict.fromkeys(sources)


def carriers_in(given: Any) -> Iterator[Any]:
    """The stacks and tables in nested mappings and lists."""
    if isinstance(getattr(given, "attrs", None), dict):
        yield given
    elif isinstance(given, Mapping | list | tuple):
        for item in given.values() if isinstance(given, Mapping) else given:
            yield from carriers_in(item)


def carried_by(given: Any) -> dict[str, str]:
    """The reasons that readers have returned with these stacks and tables."""
    texts = dict.fromkeys(
        one.attrs[ATTRIBUTE] for one in carriers_in(given) if ATTRIBUTE in one.attrs
    )
    return {item: reason for text in texts for item, reason in json.loads(text).items()}


def reports_skipped(reader: Callable[P, T]) -> Callable[P, T]:
    """For a public reader: what it returns has the record in its attributes, if there is any."""

    @wraps(reader)
    def read(*arguments: P.args, **keywords: P.kwargs) -> T:
        is_outermost = _current.get() is None
        with recording_skipped() as skipped:
            found = reader(*arguments, **keywords)
        if is_outermost and skipped.reasons:
            text = json.dumps(carried_by(found) | skipped.reasons)
            for carrier in carriers_in(found):
                carrier.attrs[ATTRIBUTE] = text
        return found

    return read
