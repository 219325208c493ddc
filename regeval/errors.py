"""The one error and the one warning that bad input gets."""

import numbers
import reprlib
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from typing import Any

MOST_CASES = 250_000  # over twice UK Biobank's imaging study
MOST_METHODS = 500


class InputError(ValueError):
    """The input cannot be used. The message names the file or argument, and the cause."""


class InputWarning(UserWarning):
    """The input can be used, but may not be what was meant."""


_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def warn(message: str) -> None:
    if listener := _listener.get():
        listener(message)
    else:
        warnings.warn(message, InputWarning, stacklevel=3)


@contextmanager
def warnings_sent_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Those of this thread alone, which Python's own filters cannot tell from the others'."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def listed(items: Iterable[object], most: int = 5) -> str:
    """Join items for a message, cutting a long list short.

    >>> listed("abcd", most=2)
    'a, b and 2 more'
    """
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def brief(value: object, most: int = 60) -> str:
    """A value for a message, however large or deeply nested it is.

    >>> brief([[[1, 2]]] * 9), brief("x" * 99, most=12)
    ('[[[...]], [[...]], [[...]], [[...]], ...]', "'xxx...xxxx'")
    """
    limits = reprlib.Repr()
    limits.maxlevel = 2
    limits.maxlist = limits.maxtuple = 4
    limits.maxstring = limits.maxother = limits.maxlong = most
    return limits.repr(value)


def check_choice(what: str, value: object, choices: Collection[str]) -> None:
    if isinstance(value, str) and value in choices:
        return
    nearest = get_close_matches(str(value)[:100].lower(), list(choices), n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"unknown {what} {brief(value)}.{hint} Choose from: {', '.join(choices)}")


def check_switch(what: str, value: object) -> bool:
    """Any text would count as true, even "false"."""
    if type(value).__name__ == "bool":  # NumPy's has that name too
        return bool(value)
    raise InputError(f"{what} must be True or False, not {brief(value)}")


def check_count(what: str, value: Any, least: int) -> int:
    """Return `value` as an int; 5e4 passes, since people write sample counts that way."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number and value % 1 == 0 and value >= least:
        return int(value)
    raise InputError(f"{what} must be a whole number of at least {least}, not {brief(value)}")


def check_at_most(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(
            f"there are {count:,} {what}, and regeval takes up to {most:,} at a time. "
            "Split them over several runs"
        )


def check_positive(what: str, value: object, *, or_zero: bool = False) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < float("inf") or (or_zero and number == 0):
            return number
    kind = "zero or a positive number" if or_zero else "a positive number"
    raise InputError(f"{what} must be {kind}, not {brief(value)}")
