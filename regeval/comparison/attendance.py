"""Which subjects every method has a result for, and which results are missing."""

from collections.abc import Mapping

import xarray as xr

from regeval.core.partners import is_nameless, partner_order, partners
from regeval.core.stacks import sources_of, subjects_of
from regeval.errors import InputError, listed

Failures = dict[str, dict[str, str]]  # by method, and then by subject: the cause
MISSING = "no result was found"
HINT = "To go on with the other subjects and count this against it, pass --skip-failed"


def _places(subjects: xr.DataArray, own: xr.DataArray, what: str) -> list[int | None]:
    """Where each subject is among a method's `own`. Sets that hardly pair at all are refused."""
    wanted = subjects_of(subjects), sources_of(subjects)
    given = subjects_of(own), sources_of(own)
    found = partners(wanted[0], given[0])
    n_found = len(found) - found.count(None)
    is_by_order = is_nameless(*wanted) or is_nameless(*given)
    if is_by_order or n_found == len(subjects) or 2 * n_found <= len(own):
        return list(partner_order(*wanted, *given, what, spare="ignore"))
    return found


def _lacking(own: xr.DataArray, others: Mapping[str, list[str]]) -> list[str]:
    """The subjects that other methods have, and neither this one nor the fullest."""
    names = subjects_of(own)
    return [
        name for spare in others.values() for name in spare if partners([name], names) == [None]
    ]


def attendance(
    results: Mapping[str, xr.DataArray], skip_failed: bool
) -> tuple[dict[str, list[int]], Failures]:
    """For each method, where the shared subjects are among its results, in the first's order."""
    fullest = max(results.values(), key=len)
    subjects = subjects_of(fullest)
    places = {name: _places(fullest, own, f"results of {name}") for name, own in results.items()}
    spare = {
        name: [one for index, one in enumerate(subjects_of(own)) if index not in places[name]]
        for name, own in results.items()
    }
    failures: Failures = {}
    for name, own in results.items():
        missing = [one for one, place in zip(subjects, places[name], strict=True) if place is None]
        missing += _lacking(own, spare)
        if missing and not skip_failed:
            raise InputError(
                f"{name} lacks a result for {listed(missing)}, which another method has: there is "
                f"no partner among its files, which are named {listed(subjects_of(own))}. {HINT}"
            )
        failures[name] = dict.fromkeys(missing, MISSING)
    rows = [row for row in zip(*places.values(), strict=True) if None not in row]
    columns = zip(*sorted(rows), strict=True) if rows else [()] * len(results)
    return {name: list(own) for name, own in zip(results, columns, strict=True)}, failures
