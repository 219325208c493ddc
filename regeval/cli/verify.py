"""`regeval verify`."""

import sys
import tempfile
from argparse import Namespace
from pathlib import Path

from regeval.cli.run import report_failures
from regeval.errors import check_positive
from regeval.io.results import open_results
from regeval.runner.manifest import read_manifest, run_folders
from regeval.runner.runs import perform_all
from regeval.runner.verify import changes, differences, repeat_of


def run(arguments: Namespace) -> int:
    rtol, atol = (
        check_positive(f"--{n}", getattr(arguments, n), or_zero=True) for n in ("rtol", "atol")
    )
    folders = [folder for path in arguments.runs for folder in run_folders(path)]
    stored = [open_results(folder) for folder in folders]
    # A new cache, so that the registrations are repeated too.
    with tempfile.TemporaryDirectory(prefix="regeval-") as scratch:
        repeats = [
            repeat_of(folder, dict(arguments.parameters), Path(scratch, str(i)))
            for i, folder in enumerate(folders)
        ]
        for folder, repeat in zip(folders, repeats, strict=True):
            for change in changes(read_manifest(folder), repeat.manifest):
                print(f"regeval: warning: {folder}: {change}", file=sys.stderr)
        outcomes = perform_all(repeats, Path(scratch, "cache"), None, arguments.scheduler)
        status = report_failures(repeats, outcomes)
        for folder, before, repeat, outcome in zip(folders, stored, repeats, outcomes, strict=True):
            if not outcome.error:
                count, lines = differences(before, open_results(repeat.folder), rtol, atol)
                print(
                    f"{folder}: {len(lines):,} of {count:,} values differ beyond {atol:g} + "
                    f"{rtol:g} |stored|"
                )
                print("".join(f"  {line}\n" for line in lines), end="")
                status = max(status, int(bool(lines)))
    return status
