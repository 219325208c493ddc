"""`regeval inspect`."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from regeval.cli.compare import request_from
from regeval.comparison.lineup import Lineup, Registration, lineup_of
from regeval.comparison.pairs.lineup import Pair, lineup_of_pairs
from regeval.comparison.pairs.survey import survey_pairs
from regeval.core.group import Group
from regeval.engine.tasks import compute
from regeval.errors import listed, warn
from regeval.io.study_arguments import Arguments, comparison_arguments
from regeval.io.study_file import Request, transforms_of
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


def _pair_files(pair: Pair, name: str) -> dict[str, str]:
    files = {"pair": pair.name, "fixed": pair.fixed.source, "moving": pair.moving.source}
    files["transform"] = pair.fields[name].field.source
    if pair.mask:
        files["mask"] = pair.mask.source
    if pair.labels:
        files["labels"] = " and ".join(own.source for own in pair.labels)
    if pair.landmarks:
        files["landmarks"] = str(len(pair.landmarks.fixed))
    return files


def _inspect_pairs(opened: Arguments, arguments: Namespace) -> None:
    lineup = lineup_of_pairs(
        **{key: opened[key] for key in opened.keys() - {"confidence", "scale"}}
    )
    pairs = lineup.pairs
    methods = {
        name: {
            "read_as": list(dict.fromkeys(own.read_as[name] for own in pairs)),
            "images": _grids(Group(tuple(own.fixed for own in pairs))),
            "subjects": [_pair_files(own, name) for own in pairs],
            "failed": failed,
        }
        for name, failed in lineup.failures.items()
    }
    blocks = [*(_text(name, own) for name, own in methods.items()), f"Pairs: {len(pairs)}"]
    print(json.dumps({"methods": methods}, indent=2) if arguments.json else "\n\n".join(blocks))
    if arguments.check:
        few = lineup._replace(pairs=pairs[:MOST_SUBJECTS])
        for message in survey_pairs(few, None, pictures=False, skip_failed=True).misreadings():
            warn(message)


def run(arguments: Namespace) -> None:
    # Paths without a name are one method's images.
    unnamed = [item for item in arguments.methods if "=" not in item or Path(item).exists()]
    if len(unnamed) == 1:
        arguments.methods[arguments.methods.index(unnamed[0])] = f"images={unnamed[0]}"
    request = request_from(arguments)
    request["settings"]["skip_failed"] = True  # so that all that is missing is listed
    opened: Any = comparison_arguments(request)
    if "fixed" in opened:
        _inspect_pairs(opened, arguments)
        return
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
