"""The record of a measure. `registry.py` has one for each."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from regeval.comparison.evaluate.results import Evaluation, WarpedCase

LENGTH = "{length}"  # in a unit: millimetres, or voxels for images without orientation metadata
Variables = dict[str, Any]  # as `xarray.Dataset` takes them


def length_text(length: float, resolution: float = 0) -> str:
    """What is too small to be measured is not called zero.

    >>> length_text(12.34), length_text(0.0123), length_text(0.1, resolution=0.25), length_text(0)
    ('12.3', '0.012', '< 0.25', 'below resolution')
    """
    if length < resolution:
        return f"< {length_text(resolution)}"
    return f"{length:.1f}" if length >= 1 else f"{length:.2g}" if length else "below resolution"


@dataclass(frozen=True)
class Measure:
    """The results, tables, JSON and page all follow these records.

    Attributes
    ----------
    name, long_name, unit, higher_is_better
        Of its variable along `registration`. Headings have the `short_name`, if there is one.
    needs
        What the request must provide: "group" or "pairs", "fields" of every method or else
        "warped", "labels", "landmarks", "regions" and "diagnose".
    of_case, compute
        Either a function of one warped case, whose mean is the method's value; or one that makes
        the measure's variables from the whole evaluation.
    features
        What `compute` reads, of the things that take time: "texture", "context", "misfit",
        "misregistration", "misalignment", "residual" and "error".
    role
        A "score" is ranked, and gets a table. An "equivalent" one ranks as another does, and gets
        none. What stands "beside" the scores is shown by its mean, and a "diagnostic" only by case.
    by_case
        Its variable along the cases too, if it has one. With `of_case` it is NAME_by_case.
    parts
        Variables to show with it.
    error, caution, form
        What its standard error reflects, how it can be fooled, and the format of a case's value.
    resolution
        For a length, the variable that has the least that can be told from zero.
    """

    name: str
    long_name: str
    unit: str = ""
    higher_is_better: bool = False
    needs: tuple[str, ...] = ()
    of_case: Callable[[WarpedCase], float] | None = None
    compute: Callable[[Evaluation, "Measure"], Variables] | None = None
    features: tuple[str, ...] = ()
    role: Literal["score", "equivalent", "beside", "diagnostic"] = "score"
    by_case: str = ""
    parts: tuple[str, ...] = ()
    short_name: str = ""
    error: str = "across cases"
    caution: str = ""
    form: str = "{:.3f}"
    resolution: str = ""

    @property
    def case_name(self) -> str:
        return self.by_case or (f"{self.name}_by_case" if self.of_case else "")

    @property
    def title(self) -> str:
        return self.short_name or self.long_name[:1].upper() + self.long_name[1:]

    @property
    def better(self) -> str:
        return "higher" if self.higher_is_better else "lower"

    @property
    def is_ranked(self) -> bool:
        return self.role in ("score", "equivalent")

    @property
    def truth(self) -> str:
        """The ground truth that it uses, if any: "labels" or "landmarks"."""
        return next((need for need in self.needs if need in ("labels", "landmarks")), "")

    @property
    def prefix(self) -> str:
        """Of its differences and standings. Those of the label-free score that ranks have none."""
        return f"{self.name}_" if self.truth else ""

    def unit_in(self, length_unit: str) -> str:
        return self.unit.replace(LENGTH, length_unit)

    def text(self, value: float, resolution: float = 0) -> str:
        if math.isnan(value):
            return "-"
        if abs(value) >= 1000:
            return f"{value:,.0f}" if abs(value) < 1e7 else f"{value:.2g}"
        return length_text(value, resolution) if self.resolution else self.form.format(value)
