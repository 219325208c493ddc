"""`regeval run`."""

import sys
from argparse import Namespace

from regeval.runner.execute import RunError
from regeval.runner.notebooks import bundled_notebooks, check_names, find_notebook, parameters_for
from regeval.runner.runs import Run, absolute_paths, perform


def run(arguments: Namespace) -> int:
    notebooks = [find_notebook(name) for name in arguments.notebooks] or bundled_notebooks()
    given = {n: v for n in ("data", "images", "labels") if (v := getattr(arguments, n)) is not None}
    given |= dict(arguments.parameters)
    check_names(list(given), notebooks)
    runs = [
        Run(
            n,
            absolute_paths(parameters_for(n, arguments.profile or "quick", given)),
            arguments.out / n.name,
        )
        for n in notebooks
    ]
    for one in runs:
        try:
            perform(one)
        except RunError as error:
            print(f"regeval: {one.notebook.name} failed in {error}", file=sys.stderr)
            return 1
        print(one.folder)
    return 0
