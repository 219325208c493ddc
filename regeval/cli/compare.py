"""`regeval compare`, `score` and `inspect`: from flags to a request, and on to the output."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from regeval.api import paper
from regeval.api.compare import checked_cache
from regeval.api.fields import best_fields, check_fusable
from regeval.api.results import save_comparison
from regeval.api.study import FOR_PAIRS, study_request
from regeval.cli.settle import settled_so_far
from regeval.clicks.page import ready_for_clicking, settled_verdict
from regeval.comparison.case import largest_need
from regeval.comparison.flags import convention_messages
from regeval.comparison.pair import error_map_names
from regeval.comparison.pictures import volumes_of
from regeval.comparison.record import FINGERPRINTS, STORED_AS, InputRecord, record_of
from regeval.comparison.reporting import text
from regeval.comparison.reporting.page import REPLACED
from regeval.comparison.reporting.units import in_readers_units
from regeval.comparison.request import Case, Request
from regeval.comparison.run import run_comparison
from regeval.comparison.run_times import add_run_times, checked_run_times
from regeval.engine.memory import is_large, return_freed_memory, reuse_freed_memory
from regeval.engine.tasks import compute
from regeval.errors import InputError, listed, warn
from regeval.io.study_file import Study, files_of, read_study_file, with_flags
from regeval.io.tables import as_number
from regeval.io.transforms.reading import FORMATS
from regeval.output.fields import FIELDS, SOURCES, field_files, write_fields
from regeval.output.folder import PRIVATE, OutputFolder
from regeval.output.results import RESULTS, comparison_files, results_if_valid
from regeval.output.text import to_text
from regeval.scores.convention_check import MOST_SUBJECTS, plan_sample
from regeval.stack.group import Subject

ERROR_MAPS = "error_maps"
VIEWER = "viewer"
TRANSFORM_FLAGS = ("fields", "convention", "affines", "invert", "warped")
IN_A_STUDY_FILE = ("methods", "labels", *TRANSFORM_FLAGS, "originals", "original_labels")
NAME = "the registration"  # of the one method of `regeval score`

MOST_ROWS = 12  # of each table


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


def _succeed(result: xr.Dataset, folder: Path) -> None:
    """Let the result take over what names the marks and clicks of the one that it replaces."""
    earlier = results_if_valid(folder)
    record = record_of(result)
    if record and (text := earlier.attrs.get(STORED_AS)):
        record.succeed(InputRecord.from_json(text, folder, study_request))
    if "flagged" in earlier and FINGERPRINTS not in earlier.attrs:
        result.encoding[REPLACED] = earlier


def _run_times(arguments: Namespace, request: Request) -> dict[str, float]:
    times = {}
    for item in getattr(arguments, "run_time", ()):
        name, _, text = item.rpartition("=")
        if (seconds := as_number(text)) is None or not name:
            raise InputError(f"--run-time {item!r} is not NAME=SECONDS, as in ants=95")
        times[name] = seconds
    if times and not arguments.out:
        raise InputError("--run-time is for the paper's table, and needs --out")
    checked_run_times(times, request.methods, request.case_names)
    return times


def _best_folder(path: Path, request: Request, inputs: list[Path]) -> OutputFolder:
    """Whatever would be refused after the comparison is refused before it."""
    check_fusable(request.provides)
    folder = OutputFolder(path, FIELDS, "compare --best", inputs)
    folder.check([*field_files(request.case_names), SOURCES])
    return folder


def _save_best(result: xr.Dataset, folder: OutputFolder | None) -> None:
    if folder:
        write_fields(best_fields(result), folder)
        about = f"{SOURCES} names the methods in each"
        print(f"The best fields: {folder.path}; {about}", file=sys.stderr)


def run_and_report(
    study: Study,
    request: Request,
    arguments: Namespace,
    as_text: Callable[[xr.Dataset], str],
    as_json: Callable[[xr.Dataset], dict[str, Any]],
) -> None:
    if is_large(largest_need(request).least):
        return_freed_memory()

    def show(result: xr.Dataset) -> None:
        if arguments.json:
            print(json.dumps(as_json(result), indent=2))
        else:
            print(as_text(in_readers_units(result)))

    saves_maps = getattr(arguments, "error_maps", False)
    if saves_maps and request.space:
        raise InputError(f"--error-maps is {FOR_PAIRS}")
    if saves_maps and not arguments.out:
        raise InputError("--error-maps needs --out")
    options = replace(
        request.options, cache=_cache_folder(request, arguments), unregistered=bool(arguments.out)
    )
    request = replace(request, options=options)
    run_times = _run_times(arguments, request)
    study_file = getattr(arguments, "study", None)
    inputs = files_of(study) + ([Path(study_file)] if study_file else [])
    best = getattr(arguments, "best", None)
    best_folder = best and _best_folder(best, request, inputs)
    hint = "" if arguments.verbose else " (--verbose shows every score)"
    if not arguments.out:
        result = run_comparison(request)
        show(result)
        _save_best(result, best_folder)
        if not arguments.json:
            print(f"\n--out DIR saves a report of every case{hint}")
        return
    output = OutputFolder(arguments.out, RESULTS, arguments.command, inputs)
    provided = request.provides
    names = comparison_files(is_of_pairs="pairs" in provided, has_regions="regions" in provided)
    names += paper.FILES
    for method, pair in product(request.methods, request.case_names) if saves_maps else ():
        names += [f"{ERROR_MAPS}/{name}" for name in error_map_names(method, pair)]
    with output.opened(names), output.staging() as staged:
        folder = staged.absolute() / ERROR_MAPS if saves_maps else None
        request = replace(request, options=replace(request.options, error_maps=folder))
        result = run_comparison(ready_for_clicking(request))
        try:
            add_run_times(result, run_times)
            _succeed(result, arguments.out)
            record = record_of(result)
            stored = record.to_json(study, arguments.out) if record else None
            settled = settled_so_far(arguments.out, result)
            verbose = arguments.verbose
            page = save_comparison(settled, staged, stored, viewer=VIEWER, verbose=verbose)
            paper.save_for_a_paper(result, staged)
            output.commit(staged)
        finally:  # neither a full disk nor a closed pipe may cost the other output
            show(result)
    _save_best(result, best_folder)
    if settled is not result:
        print(f"By the earlier clicks: {settled_verdict(settled)}", file=sys.stderr)
    if volumes_of(result):
        print(f"{arguments.out / VIEWER} holds the subjects' scans, for the page.", file=sys.stderr)
    print(f"For a paper: {arguments.out / paper.PAPER}", file=sys.stderr)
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
        "formats": [
            {"name": one.name, "space": one.space, "direction": one.direction}
            for one in FORMATS
            if any(field.notes.get("format") == one.name for field in fields)
        ],
        "images": listed(grids, 1) + (" grids" if len(grids) > 1 else ""),
        "subjects": [_files(case, method) for case in request.cases],
        "failed": request.failures[method],
    }


def _text(name: str, method: dict[str, Any], most_rows: int | None) -> str:
    lines = [f"{name}: {'; '.join(method['read_as'])}", f"Images: {method['images']}"]
    lines += [
        f"Format: {one['name']}; space: {one['space']}; direction: {one['direction']}"
        for one in method["formats"]
    ]
    lines += [f"Failed on {subject}: {cause}" for subject, cause in method["failed"].items()]
    return "\n".join([*lines, to_text(pd.DataFrame(method["subjects"]).fillna("-"), most_rows)])


def _check_convention(request: Request, method: str) -> list[str]:
    with_warped = [case for case in request.cases if case.inputs[method].warped]
    inputs = []
    tasks = []
    for case in (with_warped or request.cases)[:MOST_SUBJECTS]:
        given = case.inputs[method]
        if given.probe and given.field:
            probe = given.probe.at_place()
            fixed = case.fixed.image._replace(grid=probe.grid) if case.fixed else None
            inputs.append(given)
            tasks.append(plan_sample(probe, given.field, given.image, given.warped or fixed))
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
