"""`regeval verify`."""

from argparse import Namespace

from regeval.cli.run import report_failures
from regeval.engine.scratch import scratch_folder
from regeval.errors import check_positive, warn
from regeval.io.results import load_results
from regeval.runner.manifest import read_manifest, run_folders
from regeval.runner.notebooks import check_names
from regeval.runner.runs import perform_all
from regeval.runner.verify import changes, differences, notebook_of, repeat_of

MOST_LINES = 20


def run(arguments: Namespace) -> int:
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
        status = report_failures(repeats, outcomes)
        for folder, before, repeat, outcome in zip(folders, stored, repeats, outcomes, strict=True):
            if outcome.error:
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
