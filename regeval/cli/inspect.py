"""`regeval inspect`."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from regeval.cli.compare import request_from
from regeval.comparison.lineup import Lineup, Registration, lineup_of
from regeval.core.group import Group
from regeval.engine.tasks import compute
from regeval.errors import listed, warn
from regeval.io.study_file import Request, comparison_arguments, transforms_of
from regeval.io.table_text import to_text
from regeval.measures.misreading import (
    MOST_SUBJECTS,
    against_the_tools_own,
    misreadings,
    plan_samples,
)


def _grids(group: Group) -> str:
    descriptions = dict.fromkeys(subject.grid.describe() for subject in group)
    return listed(descriptions, 1) + (" grids" if len(descriptions) > 1 else "")


def _method(name: str, lineup: Lineup, request: Request) -> dict[str, Any]:
    one = lineup.registrations[name]
    files = [{"subject": subject.name, "image": subject.source} for subject in one.images]
    for index, labels in zip(lineup.labelled, one.labels or (), strict=False):
        files[index]["labels"] = labels.source
    for index, warped in one.warped.items():
        files[index]["warped"] = warped.source
    for index, points in lineup.landmarks.items():
        files[index]["landmarks"] = str(len(points))
    read_as = ["registered images"]
    if one.fields is not None:
        transforms = transforms_of(request["methods"][name], request).values()
        by_file = {str(own.files[0]): own for own in transforms}
        for row, field in zip(files, one.fields, strict=True):
            first, *later = by_file[field.source].files
            names = [file.name if file.parent == first.parent else file for file in later]
            row["transform"] = ", then ".join(map(str, [first, *names]))
        read_as = list(dict.fromkeys(own.description for own in transforms))
    failed = lineup.failures[name]
    return {"read_as": read_as, "images": _grids(one.images), "subjects": files, "failed": failed}


def _check(name: str, one: Registration) -> list[str]:
    if one.fields is None:
        return []
    chosen = (list(one.warped) or list(range(len(one.images))))[:MOST_SUBJECTS]
    targets = [one.warped.get(index) for index in chosen]
    samples = compute(plan_samples(one.fields.select(chosen), one.images.select(chosen), targets))
    check = against_the_tools_own if one.warped else misreadings
    return check(samples, f"the transforms of {name}")


def _text(name: str, method: dict[str, Any]) -> str:
    lines = [f"{name}: {'; '.join(method['read_as'])}", f"Images: {method['images']}"]
    lines += [f"Failed on {subject}: {cause}" for subject, cause in method["failed"].items()]
    return "\n".join([*lines, to_text(pd.DataFrame(method["subjects"]).fillna("-"))])


def run(arguments: Namespace) -> None:
    # Paths without a name are one method's images.
    unnamed = [item for item in arguments.methods if "=" not in item or Path(item).exists()]
    if len(unnamed) == 1:
        arguments.methods[arguments.methods.index(unnamed[0])] = f"images={unnamed[0]}"
    request = request_from(arguments)
    request["settings"]["skip_failed"] = True  # so that all that is missing is listed
    opened: Any = comparison_arguments(request)
    keys = ("stacks", "labels", "fields", "mask", "regions", "landmarks", "warped", "skip_failed")
    lineup = lineup_of(**{key: opened.get(key) for key in keys})
    methods = {name: _method(name, lineup, request) for name in lineup.registrations}
    summary = f"{len(lineup.subjects)} subjects, on a grid of {lineup.grid.describe()}"
    blocks = [*(_text(name, own) for name, own in methods.items()), summary]
    found = {"methods": methods, "grid": lineup.grid.describe()}
    print(json.dumps(found, indent=2) if arguments.json else "\n\n".join(blocks))
    for name, one in lineup.registrations.items() if arguments.check else ():
        for message in _check(name, one):
            warn(message)
