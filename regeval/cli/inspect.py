"""`regeval inspect`."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from regeval.api.study import study_request
from regeval.cli.compare import study_from
from regeval.comparison.flags import convention_messages
from regeval.comparison.request import Case, Request
from regeval.engine.tasks import compute
from regeval.errors import listed, warn
from regeval.output.text import to_text
from regeval.scores.convention_check import MOST_SUBJECTS, plan_sample
from regeval.stack.group import Subject

MOST_ROWS = 12  # of each table


def _chain(field: Subject) -> str:
    first, *later = map(Path, [field.source, *field.notes.get("files", [])[1:]])
    names = [file.name if file.parent == first.parent else file for file in later]
    return ", then ".join(map(str, [first, *names]))


def _files(case: Case, method: str) -> dict[str, str]:
    given = case.inputs[method]
    fixed = case.fixed
    if fixed:
        files = {"pair": case.name, "fixed": fixed.image.source, "moving": given.image.source}
    else:
        files = {"subject": case.name, "image": given.image.source}
    if given.field:
        files["transform"] = _chain(given.field)
    if fixed and fixed.mask:
        files["mask"] = fixed.mask.source
    if maps := [labels for labels in (fixed and fixed.labels, given.labels) if labels]:
        files["labels"] = " and ".join(labels.subject.source for labels in maps)
    if given.warped:
        files["warped"] = given.warped.source
    if case.landmarks:
        files["landmarks"] = str(len(case.landmarks.moving))
    return files


def _describe(request: Request, method: str) -> dict[str, Any]:
    fields = [given.field for given in request.inputs_of(method) if given.field]
    read_as = [field.notes.get("description", "displacements in voxels") for field in fields]
    images = [(case.fixed or case.inputs[method]).image for case in request.cases]
    grids = dict.fromkeys(image.grid.describe() for image in images)
    return {
        "read_as": list(dict.fromkeys(read_as)) or ["registered images"],
        "images": listed(grids, 1) + (" grids" if len(grids) > 1 else ""),
        "subjects": [_files(case, method) for case in request.cases],
        "failed": request.failures[method],
    }


def _text(name: str, method: dict[str, Any], most_rows: int | None) -> str:
    lines = [f"{name}: {'; '.join(method['read_as'])}", f"Images: {method['images']}"]
    lines += [f"Failed on {subject}: {cause}" for subject, cause in method["failed"].items()]
    return "\n".join([*lines, to_text(pd.DataFrame(method["subjects"]).fillna("-"), most_rows)])


def _check_convention(request: Request, method: str) -> list[str]:
    with_warped = [case for case in request.cases if case.inputs[method].warped]
    inputs = []
    tasks = []
    for case in (with_warped or request.cases)[:MOST_SUBJECTS]:
        given = case.inputs[method]
        if given.probe and given.field:
            fixed = case.fixed.image._replace(grid=given.probe.grid) if case.fixed else None
            inputs.append(given)
            tasks.append(plan_sample(given.probe, given.field, given.image, given.warped or fixed))
    return convention_messages(method, inputs, compute(tasks))


def inspect(arguments: Namespace) -> None:
    # Paths without a name are one method's images.
    unnamed = [item for item in arguments.methods if "=" not in item or Path(item).exists()]
    if len(unnamed) == 1:
        arguments.methods[arguments.methods.index(unnamed[0])] = f"images={unnamed[0]}"
    study = study_from(arguments)
    study["settings"]["skip_failed"] = True  # so that all that is missing is listed
    request = study_request(study)
    methods = {name: _describe(request, name) for name in request.methods}
    found: dict[str, Any] = {"methods": methods}
    summary = f"Pairs: {len(request.cases)}"
    if request.space:
        found["grid"] = request.space.grid.describe()
        summary = f"{len(request.cases)} subjects, on a grid of {found['grid']}"
    found["left_out"] = request.left_out
    most_rows = None if arguments.verbose else MOST_ROWS
    if most_rows and max(len(request.cases), len(request.left_out)) > most_rows:
        summary += " (--verbose lists every file)"
    blocks = [_text(name, method, most_rows) for name, method in methods.items()]
    if request.left_out:
        table = pd.DataFrame(list(request.left_out.items()), columns=["left out", "reason"])
        blocks.append(to_text(table, most_rows))
    blocks.append(summary)
    print(json.dumps(found, indent=2) if arguments.json else "\n\n".join(blocks))
    for method in request.methods if arguments.check else ():
        for message in _check_convention(request, method):
            warn(message)
