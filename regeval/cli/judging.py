"""What `score` and `compare` share: their options, the work, and the folder that it fills."""

import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr

from regeval.comparison.api import compare
from regeval.comparison.page import save_comparison
from regeval.comparison.pairs.api import compare_pairs
from regeval.io.output_folder import OutputFolder
from regeval.io.results_folder import RESULTS, comparison_files
from regeval.io.study_arguments import Arguments
from regeval.io.study_file import PAIR_FILES, SETTINGS, SHARED_WORDS, SWITCHES, Request, files_of


def with_options(request: dict[str, Any], arguments: Namespace) -> dict[str, Any]:
    """The request, with whatever the command line sets in place of its own entries."""
    given = {key: value for key, value in vars(arguments).items() if value is not None}
    settings = request.get("settings", {}) | {key: given[key] for key in SETTINGS if key in given}
    keys = ("mask", "regions", "reference", "landmarks", *PAIR_FILES, *SWITCHES, *SHARED_WORDS)
    shared = {key: given[key] for key in keys if given.get(key)}
    if "mask" in shared or "box" in shared:
        request = {key: request[key] for key in request.keys() - {"mask", "box", "drawn_on"}}
    return request | shared | {"settings": settings}


def judge(
    request: Request, opened: Arguments, arguments: Namespace, text_of: Callable[[xr.Dataset], str]
) -> None:
    is_of_pairs = "fixed" in opened
    work: Callable[..., xr.Dataset] = compare_pairs if is_of_pairs else compare
    if not arguments.out:
        print(text_of(work(**opened, pictures=False)))
        return
    study = getattr(arguments, "study", None)
    inputs = files_of(request) + ([Path(study)] if study else [])
    output = OutputFolder(arguments.out, RESULTS, arguments.command, inputs)
    has_regions = opened.get("regions") is not None
    with output.opened(comparison_files(is_of_pairs=is_of_pairs, has_regions=has_regions)):
        result = work(**opened, pictures=True)
        try:
            with output.staging() as staged:
                page = save_comparison(result, staged)
                output.commit(staged)
        finally:  # neither a full disk nor a closed pipe may cost the other output
            print(text_of(result))
    print(f"Report: {arguments.out / page.name}", file=sys.stderr)
