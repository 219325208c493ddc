"""A point's name, which vouches for its row in whatever order or company that returns.

Its first six letters are computed from the point's images, mask, voxel and chance, so a click
outlasts a change of the methods or the settings. Three more tell from which cases it was drawn.
Release 0.2 wrote six letters alone, which hold for one whole comparison.
"""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from regeval.comparison.record import InputRecord
from regeval.engine.cache import digest

NAME = re.compile(r"p(\d{1,9})-([a-z]{6})([a-z]{3})?")
STEPS = 8  # of a chance, for each factor of e; one either way allows for a spreadsheet's rounding
ANY_STEP = range(-10 * STEPS, 12 * STEPS)

_LETTERS = str.maketrans("0123456789abcdef", "bcdfghjkmnpqrstv")


class Point(NamedTuple):
    """Its `cases` are one pair, or two subjects."""

    number: int
    cases: tuple[str, ...]
    voxel: list[int]


def _letters(count: int, *parts: object) -> str:
    return digest(*parts)[:count].translate(_LETTERS)


def _step_of(chance: float) -> int:
    return round(STEPS * math.log(chance))


def _check(record: InputRecord, point: Point, step: int) -> str:
    return _letters(6, list(map(record.images_key, point.cases)), *point, step)


def comparison_name(identity: str, point: Point) -> str:
    """As release 0.2 has it."""
    return f"p{point.number}-{_letters(6, identity, *point)}"


def point_name(record: InputRecord, point: Point, chance: float) -> str:
    if not record.placements:
        return comparison_name(record.identity, point)
    check = _check(record, point, _step_of(chance))
    return f"p{point.number}-{check}{_letters(3, record.cases_key)}"


def is_named(name: str, record: InputRecord, point: Point, chance: float | None) -> bool:
    """Whether this is the point's name; with a `chance` of None, for any chance."""
    parts = NAME.fullmatch(name)
    if not parts or not parts[3]:
        return any(comparison_name(one, point) == name for one in record.identities)
    steps: Iterable[int] = ANY_STEP
    if chance is not None:
        steps = (_step_of(chance) + offset for offset in (0, -1, 1))
    return any(_check(record, point, step) == parts[2] for step in steps)


def is_drawn_elsewhere(name: str, record: InputRecord) -> bool:
    """Whether it was drawn from another set of cases."""
    parts = NAME.fullmatch(name)
    return bool(parts and parts[3] and parts[3] != _letters(3, record.cases_key))
