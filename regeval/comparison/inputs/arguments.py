"""From a public function's arguments to a request."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from regeval.comparison.inputs.group import match_group
from regeval.comparison.inputs.pairs import match_pairs
from regeval.comparison.request import Options, Request
from regeval.core.ledger import carried_by, keeping_ledger, leave_out, mark_used
from regeval.errors import MOST_CASES, MOST_METHODS, check_at_most, listed
from regeval.io.dicom.files import series_files
from regeval.io.fields import warn_of_inverses
from regeval.io.paths import stem_of
from regeval.measures.settings import Settings


def _sources(request: Request) -> Iterator[str]:
    """Of all that is in a case."""
    for case in request.cases:
        subjects = [case.moving]
        labels = [given.labels for given in case.inputs.values()]
        for given in case.inputs.values():
            subjects += [given.image, given.field, given.warped]
            yield from given.field.notes.get("files", ()) if given.field else ()
        if fixed := case.fixed:
            subjects += [fixed.image, fixed.mask, fixed.regions]
            labels.append(fixed.labels)
        subjects += [one.subject for one in labels if one]
        yield from (subject.source for subject in subjects if subject)
        yield from case.landmarks.sources if case.landmarks else ()


def _beyond_its_folder(source: str) -> str:
    """Its stem, if that has a number; for else it is the folder that names the subject."""
    stem = stem_of(Path(source))
    return stem if re.search(r"\d\d", stem) else source


def _account_for_the_rest(request: Request, unused: list[str], used: set[str]) -> None:
    """A file that is named as one in use is the other side's, and no mistake. Failures leave other
    files unused too, and are reported by themselves."""
    reason = f"belongs to no {request.case_dim} that is compared"
    in_use = {_beyond_its_folder(source) for source in used}
    strays = [source for source in unused if _beyond_its_folder(source) not in in_use]
    warning = f"files of no {request.case_dim} that is compared are left out: {listed(strays)}"
    leave_out(strays, reason, "" if any(request.failures.values()) else warning)
    leave_out(unused, reason)
    for what in sorted({"labels", "landmarks"} & request.provides):
        lacking = [
            one
            for one in request.cases
            if not (one.has_labels if what == "labels" else one.landmarks)
        ]
        items = (f"the {what} of {request.case_dim} {case.name}" for case in lacking)
        leave_out(items, "none were found, so the scores by them leave that case out")


def _check_sizes(inputs: Mapping[str, Any]) -> None:
    """Before anything is opened. Files are counted as they are found."""
    for name in ("warped", "stacks" if inputs.get("fields") is None else "fields"):
        if isinstance(by_method := inputs.get(name), Mapping):
            check_at_most(len(by_method), MOST_METHODS, "methods")
    for given in inputs.values():
        for one in (given, *given.values()) if isinstance(given, Mapping) else (given,):
            if isinstance(one, Mapping | list | tuple):
                check_at_most(len(one), MOST_CASES, "cases")
            elif getattr(one, "ndim", 0) > 2:
                check_at_most(one.shape[0], MOST_CASES, "cases")


def make_request(arguments: Mapping[str, Any]) -> Request:
    """From the keywords of `compare`; or, if `fixed` is among them, of `compare_pairs`."""
    inputs = dict(arguments)

    def taken(record: type) -> dict[str, Any]:
        return {one.name: inputs.pop(one.name) for one in fields(record) if one.name in inputs}

    options = Options(**taken(Options), specificity=Settings(**taken(Settings))).checked()
    _check_sizes(inputs)
    with keeping_ledger() as ledger:
        ledger.reasons |= carried_by(inputs)
        request = (match_pairs if "fixed" in inputs else match_group)(options, **inputs)
        used = set(_sources(request))
        mark_used(used)
        mark_used(
            file for source in used if os.path.isdir(source) for file in series_files(Path(source))
        )
        _account_for_the_rest(request, ledger.unaccounted(used), used)
    for method in request.methods:
        warn_of_inverses([given.field for given in request.inputs_of(method) if given.field])
    return replace(request, left_out=dict(ledger.reasons))
