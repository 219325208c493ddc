"""`regeval compare`."""

import json
from argparse import Namespace
from typing import Any

import xarray as xr

from regeval.cli.judging import judge, with_options
from regeval.comparison.overview import pairs_text
from regeval.comparison.summary import comparison_json, comparison_text
from regeval.errors import InputError, listed
from regeval.io.study_arguments import comparison_arguments
from regeval.io.study_file import read_study_file

IN_A_STUDY_FILE = (
    *("methods", "labels", "fields", "convention", "affines", "invert", "warped"),
    *("originals", "original_labels"),
)


def by_name(items: list[str]) -> dict[str, str]:
    patterns: dict[str, str] = {}
    for item in items:
        name, _, pattern = item.partition("=")
        if not name or not pattern:
            raise InputError(f"{item!r} is not NAME=PATTERN, as in ants='ants/*.nii.gz'")
        if name in patterns:
            raise InputError(f"the name {name!r} is given twice")
        patterns[name] = pattern
    return patterns


def _request_of(arguments: Namespace) -> dict[str, Any]:
    for_all = [item for item in arguments.convention if "=" not in item]
    for_one = [item for item in arguments.convention if "=" in item]
    convention = {"convention": for_all[-1]} if for_all else {}
    methods: dict[str, dict[str, Any]] = {
        name: {"images": pattern} for name, pattern in by_name(arguments.methods).items()
    }
    for name, pattern in by_name(arguments.fields).items():
        methods.setdefault(name, {}).update(fields=pattern, **convention)
    if not methods:
        raise InputError(
            "name the methods, as NAME=PATTERN or --fields NAME=PATTERN, or give --study"
        )
    options = {
        "labels": arguments.labels,
        "convention": for_one,
        "affines": arguments.affines,
        "warped": arguments.warped,
    }
    for key, items in options.items():
        for name, value in by_name(items).items():
            if name not in methods:
                raise InputError(
                    f"--{key} is given for {name}, but the methods are {listed(methods)}"
                )
            methods[name][key] = value
    for name in arguments.invert:
        if name not in methods:
            raise InputError(f"--invert is given for {name}, but the methods are {listed(methods)}")
        methods[name]["invert"] = True
    if (arguments.originals or arguments.original_labels or for_all) and not arguments.fields:
        raise InputError("originals and conventions need each method's --fields")
    return {"methods": methods, "images": arguments.originals, "labels": arguments.original_labels}


def _as_json(result: xr.Dataset) -> str:
    return json.dumps(comparison_json(result), indent=2)


def _as_text(result: xr.Dataset) -> str:
    return pairs_text(result) if "pair" in result.dims else comparison_text(result)


def request_from(arguments: Namespace) -> dict[str, Any]:
    if arguments.study and any(getattr(arguments, key) for key in IN_A_STUDY_FILE):
        raise InputError("with --study, the methods and their files belong in the study file")
    request = read_study_file(arguments.study) if arguments.study else _request_of(arguments)
    return with_options(request, arguments)


def run(arguments: Namespace) -> None:
    request = request_from(arguments)
    opened = comparison_arguments(request)
    judge(request, opened, arguments, _as_json if arguments.json else _as_text)
