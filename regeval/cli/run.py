"""The commands of the compendium: `regeval run`, `regeval export` and `regeval verify`."""

import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

from regeval.engine.scratch import scratch_folder
from regeval.errors import InputError, check_count, check_positive, warn
from regeval.output.folder import OutputFolder
from regeval.output.results import load_results
from regeval.runner.export import export_site
from regeval.runner.inputs import located
from regeval.runner.manifest import manifest_if_valid, read_manifest, run_folders
from regeval.runner.notebooks import bundled_notebooks, check_names, find_notebook, parameters_for
from regeval.runner.runs import SWEEP, Run, RunOutcome, perform_all
from regeval.runner.sweeps import STATUS_TABLE, join_sweep, read_sweep
from regeval.runner.verify import changes, differences, notebook_of, repeat_of

MOST_LINES = 20


def _perform(runs: Sequence[Run], arguments: Namespace) -> dict[Run, RunOutcome]:
    jobs = None if arguments.jobs is None else check_count("--jobs", arguments.jobs, 1)
    outcomes = perform_all(runs, arguments.out / ".cache", jobs, arguments.scheduler)
    for message in (message for outcome in outcomes.values() for message in outcome.warnings):
        warn(message)
    return outcomes


def _report_failures(outcomes: Mapping[Run, RunOutcome]) -> int:
    """The exit status: 0 if all went well, 2 if nothing did because of the input, and else 1."""
    errors = {run: outcome.error for run, outcome in outcomes.items() if outcome.error}
    for run, error in errors.items():
        print(f"regeval: error: {run.folder.name} failed: {error}", file=sys.stderr)
    if all(outcome.bad_input for outcome in outcomes.values()):
        return 2
    return 1 if errors else 0


def _sweep(arguments: Namespace, given: dict[str, Any]) -> int:
    if len(arguments.notebooks) > 1:
        raise InputError("a sweep is over one notebook")
    sweep = read_sweep(arguments.sweep, next(iter(arguments.notebooks), None), arguments.profile)
    check_names(list(given), [sweep.notebook])
    folder = arguments.out / arguments.sweep.stem
    if manifest_if_valid(folder):
        raise InputError(
            f"{folder} holds a single run; rename the sweep file, or choose another --out"
        )
    runs = sweep.runs(folder, given)
    inputs = {file for run in runs for files in run.inputs().values() for file in files}
    output = OutputFolder(folder, SWEEP, "run", [sweep.path, sweep.notebook.path, *inputs])
    output.check([STATUS_TABLE, "results.nc"])
    outcomes = _perform(runs, arguments)
    status = _report_failures(outcomes)
    with output.opened(), output.staging() as staged:
        join_sweep(sweep, outcomes, staged)
        output.commit(staged)
    print(folder)
    return status


def run(arguments: Namespace) -> int:
    flags = {"data": arguments.data, "images": arguments.images, "labels": arguments.labels}
    given = {name: value for name, value in flags.items() if value is not None}
    given |= dict(arguments.parameters)
    if arguments.sweep:
        return _sweep(arguments, given)
    found = [find_notebook(name) for name in arguments.notebooks] or bundled_notebooks()
    notebooks = list({notebook.path: notebook for notebook in found}.values())
    if len({notebook.name for notebook in notebooks}) < len(notebooks):
        raise InputError("two of the notebooks have one name, and would share a folder")
    check_names(list(given), notebooks)
    profile = arguments.profile or "quick"
    runs = [
        Run(one, parameters_for(one, profile, located(one, given)), arguments.out / one.name)
        for one in notebooks
    ]
    outcomes = _perform(runs, arguments)
    for one, outcome in outcomes.items():
        if not outcome.error:
            print(f"{one.folder}: {outcome.status}")
    return _report_failures(outcomes)


def export(arguments: Namespace) -> None:
    print(export_site(arguments.runs, arguments.out, arguments.title))


def verify(arguments: Namespace) -> int:
    rtol = check_positive("--rtol", arguments.rtol, or_zero=True)
    atol = check_positive("--atol", arguments.atol, or_zero=True)
    given = dict(arguments.parameters)
    folders = [folder for path in arguments.runs for folder in run_folders(path)]
    check_names(list(given), [notebook_of(folder) for folder in folders])
    stored = [load_results(folder) for folder in folders]
    with scratch_folder() as scratch:
        repeats = [repeat_of(folder, given, scratch / str(i)) for i, folder in enumerate(folders)]
        for folder, repeat in zip(folders, repeats, strict=True):
            for change in changes(read_manifest(folder), repeat.manifest()):
                warn(f"{folder}: {change}")
        # A new cache, so that the registrations are repeated too.
        outcomes = perform_all(repeats, scratch / "cache", None, arguments.scheduler)
        status = _report_failures(outcomes)
        for folder, before, repeat in zip(folders, stored, repeats, strict=True):
            if outcomes[repeat].error:
                continue
            count, lines = differences(before, load_results(repeat.folder), rtol, atol)
            tolerance = f"{atol:g} + {rtol:g} |stored|"
            print(f"{folder}: {len(lines):,} of {count:,} values differ beyond {tolerance}")
            shown = lines if arguments.verbose else lines[:MOST_LINES]
            for line in shown:
                print(f"  {line}")
            if len(shown) < len(lines):
                print("  ... --verbose lists them all")
            status = max(status, 1 if lines else 0)
    return status
