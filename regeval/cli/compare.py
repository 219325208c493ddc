"""`regeval compare` and `regeval score`: from flags to a request, and on to the output."""

import ctypes
import json
import os
import platform
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import xarray as xr

from regeval.api.compare import checked_cache
from regeval.api.results import save_comparison
from regeval.api.study import FOR_PAIRS, study_request
from regeval.clicks.page import ready_for_clicking
from regeval.comparison.pair import error_map_names
from regeval.comparison.record import record_of
from regeval.comparison.reporting import text
from regeval.comparison.request import Request
from regeval.comparison.run import run_comparison
from regeval.errors import InputError, listed
from regeval.io.study_file import Study, files_of, read_study_file, with_flags
from regeval.output.folder import PRIVATE, OutputFolder
from regeval.output.results import RESULTS, comparison_files

# Of glibc's `mallopt`.
_TRIM_THRESHOLD = -1
_MMAP_MAX = -4
_ARENA_MAX = -8
KEPT_BYTES = 2**30

ERROR_MAPS = "error_maps"
TRANSFORM_FLAGS = ("fields", "convention", "affines", "invert", "warped")
IN_A_STUDY_FILE = ("methods", "labels", *TRANSFORM_FLAGS, "originals", "original_labels")
NAME = "the registration"  # of the one method of `regeval score`


def reuse_freed_memory() -> None:
    """For a process of regeval's own, before it starts any thread.

    glibc hands each large array back to the system, which must then clear the pages of the next.
    On volumes at 1 mm that takes a fifth of the time.
    """
    is_set_by_the_user = any(name.startswith("MALLOC_") for name in os.environ)
    if platform.libc_ver()[0] != "glibc" or is_set_by_the_user:
        return
    set_option = ctypes.CDLL(None).mallopt
    set_option(_ARENA_MAX, 1)  # a thread's own heap is too small for a volume
    set_option(_MMAP_MAX, 0)
    set_option(_TRIM_THRESHOLD, KEPT_BYTES)


def _by_name(items: list[str]) -> dict[str, str]:
    patterns: dict[str, str] = {}
    for item in items:
        name, _, pattern = item.partition("=")
        if not name or not pattern:
            raise InputError(f'{item!r} is not NAME=PATTERN, as in ants="ants/*.nii.gz"')
        if name in patterns:
            raise InputError(f"the name {name!r} is given twice")
        patterns[name] = pattern
    return patterns


def _methods_of(arguments: Namespace) -> dict[str, Any]:
    for_all = [item for item in arguments.convention if "=" not in item]
    for_one = [item for item in arguments.convention if "=" in item]
    convention = {"convention": for_all[-1]} if for_all else {}
    methods: dict[str, dict[str, Any]] = {
        name: {"images": pattern} for name, pattern in _by_name(arguments.methods).items()
    }
    for name, pattern in _by_name(arguments.fields).items():
        methods.setdefault(name, {}).update(fields=pattern, **convention)
    for name in _by_name(arguments.warped) if arguments.fixed else ():
        methods.setdefault(name, {})
    if not methods:
        raise InputError(
            "name the methods, as NAME=PATTERN or --fields NAME=PATTERN; for pairs also as "
            "--warped NAME=PATTERN; or give --study"
        )
    options: dict[str, dict[str, Any]] = {
        "labels": _by_name(arguments.labels),
        "convention": _by_name(for_one),
        "affines": _by_name(arguments.affines),
        "warped": _by_name(arguments.warped),
        "invert": dict.fromkeys(arguments.invert, True),
    }
    for key, by_name in options.items():
        for name, value in by_name.items():
            if name not in methods:
                raise InputError(
                    f"--{key} is given for {name}, but the methods are {listed(methods)}"
                )
            methods[name][key] = value
    if (arguments.originals or arguments.original_labels or for_all) and not arguments.fields:
        raise InputError("originals and conventions need each method's --fields")
    return {"methods": methods, "images": arguments.originals, "labels": arguments.original_labels}


def study_from(arguments: Namespace) -> dict[str, Any]:
    if arguments.study and any(getattr(arguments, key) for key in IN_A_STUDY_FILE):
        raise InputError("with --study, the methods and their files belong in the study file")
    study = read_study_file(arguments.study) if arguments.study else _methods_of(arguments)
    return with_flags(study, vars(arguments))


def _cache_folder(request: Request, arguments: Namespace) -> Path | None:
    named = getattr(arguments, "cache", None)
    if named and request.space:
        raise InputError("--cache is for pairs (--fixed and --moving). A group does not resume")
    if request.space or arguments.no_cache:
        return None
    return checked_cache(named or (arguments.out and arguments.out / PRIVATE / "cache"))


def run_and_report(
    study: Study,
    request: Request,
    arguments: Namespace,
    as_text: Callable[[xr.Dataset], str],
    as_json: Callable[[xr.Dataset], dict[str, Any]],
) -> None:
    def show(result: xr.Dataset) -> None:
        print(json.dumps(as_json(result), indent=2) if arguments.json else as_text(result))

    saves_maps = getattr(arguments, "error_maps", False)
    if saves_maps and request.space:
        raise InputError(f"--error-maps is {FOR_PAIRS}")
    if saves_maps and not arguments.out:
        raise InputError("--error-maps needs --out")
    options = replace(request.options, cache=_cache_folder(request, arguments))
    request = replace(request, options=options)
    hint = "" if arguments.verbose else " (--verbose prints every score)"
    if not arguments.out:
        show(run_comparison(request))
        if not arguments.json:
            print(f"\n--out DIR saves a report of every case{hint}")
        return
    study_file = getattr(arguments, "study", None)
    inputs = files_of(study) + ([Path(study_file)] if study_file else [])
    output = OutputFolder(arguments.out, RESULTS, arguments.command, inputs)
    provided = request.provides
    names = comparison_files(is_of_pairs="pairs" in provided, has_regions="regions" in provided)
    for method, pair in product(request.methods, request.case_names) if saves_maps else ():
        names += [f"{ERROR_MAPS}/{name}" for name in error_map_names(method, pair)]
    with output.opened(names), output.staging() as staged:
        folder = staged.absolute() / ERROR_MAPS if saves_maps else None
        request = replace(request, options=replace(request.options, error_maps=folder))
        result = run_comparison(ready_for_clicking(request))
        try:
            record = record_of(result)
            stored = record.to_json(study, arguments.out) if record else None
            page = save_comparison(result, staged, stored)
            output.commit(staged)
        finally:  # neither a full disk nor a closed pipe may cost the other output
            show(result)
    if arguments.json:
        print(f"Report: {arguments.out / page.name}", file=sys.stderr)
    else:
        print(f"\nReport: {arguments.out / page.name}{hint}")


def compare(arguments: Namespace) -> None:
    reuse_freed_memory()
    study = study_from(arguments)
    request = study_request(study, pictures=bool(arguments.out))
    as_text = text.comparison_text if arguments.verbose else text.brief_comparison
    run_and_report(study, request, arguments, as_text, text.comparison_json)


def score(arguments: Namespace) -> None:
    reuse_freed_memory()
    options = {"images": tuple(arguments.images), "labels": tuple(arguments.labels or ())}
    options |= {key: getattr(arguments, key) for key in TRANSFORM_FLAGS}
    method = {key: value for key, value in options.items() if value}
    study = with_flags({"methods": {NAME: method}}, vars(arguments))
    request = study_request(study, pictures=bool(arguments.out))
    # An overlap alone is taken for the whole group's, so a missing file must not pass.
    unlabelled = [given.image.source for given in request.inputs_of(NAME) if not given.labels]
    if arguments.labels and unlabelled:
        raise InputError(
            f"none of the labels matches {listed(unlabelled, 3)}. Files pair by subject name"
        )
    as_text = text.score_text if arguments.verbose else text.brief_score
    run_and_report(study, request, arguments, as_text, text.score_json)
