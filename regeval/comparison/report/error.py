"""The estimated error in words."""

import xarray as xr

from regeval.comparison.measure import length_text
from regeval.comparison.registry import decided_by, length_unit
from regeval.comparison.stats.decision import in_order

MOST_METHODS = 4  # the table has them all
FOR_RESEARCH = (
    "Errors are estimated from the images alone, for research and not for clinical decisions."
)
CAVEAT = (
    f"{FOR_RESEARCH} They assume one anatomy in both images: between two people there may be no "
    "true match."
)


def error_sentence(result: xr.Dataset, name: str) -> str:
    method = result.sel(registration=name)
    unit = length_unit(result)
    n_cases = method.sizes["pair"]
    resolution = float(method.error_resolution.to_series().median())
    parts = []
    if method.error.notnull().any():
        size = length_text(float(method.median_error), resolution)
        parts.append(f"{'median ' * (n_cases > 1)}{size} {unit}")
    if "outcome" in method:
        tolerance = f"{method.attrs['tolerance']:g} {unit}"
        fails = method.outcome == "fail"
        n_over = int((fails & method.error.notnull()).sum())
        verb = "exceeds" if 1 in (n_over, n_cases) else "exceed"
        parts.append(f"{n_over} of {n_cases} case{'s' * (n_cases > 1)} {verb} {tolerance}")
        if n_unmatched := int(fails.sum()) - n_over:
            parts.append(f"{n_unmatched} failed because no match was found")
        if n_undecided := int((method.outcome == "undecided").sum()):
            parts.append(f"{n_undecided} undecided")
    if n_unknown := int(method.error.isnull().sum()):
        parts.append(f"no estimate for {n_unknown} of {n_cases}")
    return f"Estimated error of {name}: {'; '.join(parts)}."


def error_summary(result: xr.Dataset) -> list[str]:
    """A sentence for each of the best methods, and what they rest on."""
    if "error" not in result:
        return []
    names = in_order(result, decided_by(result))[:MOST_METHODS]
    lines = [error_sentence(result, name) for name in names]
    notes = result.error_note.to_series()
    if (notes != "").any():
        lines.append(f"Where there is none, it is mostly because {notes[notes != ''].mode()[0]}.")
    return [*lines, CAVEAT]
