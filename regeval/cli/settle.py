"""`regeval settle`."""

import json
import os
import sys
from argparse import Namespace
from pathlib import Path

import pandas as pd
import xarray as xr

from regeval.api import results
from regeval.clicks import page
from regeval.clicks.rounds import ClickingRound, carried_over, clicks_of
from regeval.errors import InputError, check_count, warn
from regeval.output.files import write_text
from regeval.output.folder import FolderKind, OutputFolder
from regeval.output.results import RESULTS, load_results, save_results, table_files
from regeval.output.text import save_table, to_csv

PAGE = "report.html"
SETTLED = "settled"
SETTLEMENT = FolderKind("settlement", unrecorded=lambda _: {}, seal="results.nc")
FILES = ["results.nc", "tables/clicks.csv", *table_files(["settlement"])]
MOST_IN_A_PAGE = 200


def settled_so_far(folder: Path, comparison: xr.Dataset) -> xr.Dataset:
    """The settlement by those of the folder's clicks that apply to the comparison, or else that."""
    file = folder / SETTLED / "results.nc"
    if not file.exists():
        return comparison
    try:
        settlement = carried_over(load_results(file), comparison)
    except InputError as error:
        warn(f"the clicks in {file.parent} are kept, but not used: {error}")
        return comparison
    return comparison if settlement is None else settlement


def _update_page(folder: Path, review: ClickingRound, points: pd.DataFrame | None) -> None:
    clicking = "" if points is None else page.clicking_for(review, points[:MOST_IN_A_PAGE])
    output = OutputFolder(folder, RESULTS, "compare")
    with output.opened([PAGE]), output.staging() as staged:
        saved = (folder / PAGE).read_text("utf-8", "replace") if (folder / PAGE).is_file() else ""
        write_text(staged / PAGE, page.with_clicking(saved, review, clicking))
        output.commit(staged, keeps_the_rest=True)
    print(f"{'Points to click' if clicking else 'Report'}: {folder / PAGE}", file=sys.stderr)


def settle(arguments: Namespace) -> None:
    folder = arguments.folder
    n_points = results.check_point_count(arguments.n)
    seed = check_count("seed", arguments.seed, 0)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the one that regeval compare --out wrote")
    if arguments.csv and os.path.lexists(arguments.csv):
        raise InputError(f"{arguments.csv} exists, and may hold clicks; choose another name")
    comparison = results.open_results(folder)
    try:
        identity = ClickingRound(comparison).inputs.record.identity
    except InputError as error:
        raise InputError(f"{folder}: {error}") from None
    # As a command of its own, so that another comparison's clicks are moved aside and not replaced.
    output = OutputFolder(folder / SETTLED, SETTLEMENT, f"settle {identity}")
    if not arguments.points:
        result = settled_so_far(folder, comparison)
    else:
        with output.opened(FILES), output.staging() as staged:
            result = results.settle(settled_so_far(folder, comparison), arguments.points)
            save_results(result, staged / "results.nc")
            write_text(staged / "tables" / "clicks.csv", to_csv(clicks_of(result)))
            save_table(page.settled_table(result), staged / "tables" / "settlement")
            output.commit(staged)
    review = ClickingRound(result)
    if review.earlier is not None and arguments.json:
        print(json.dumps(page.settled_json(result), indent=2))
    elif review.earlier is not None:
        print(page.settled_text(result))
    points = None
    if not arguments.points or arguments.csv or arguments.slicer or page.wants_more_clicks(result):
        points = review.suggested(n_points, seed)
        if arguments.csv:
            write_text(arguments.csv, to_csv(points.assign(**review.inputs.no_click)))
            print(f"Points to fill in: {arguments.csv}", file=sys.stderr)
        if arguments.slicer:
            results.save_markups(result, points, arguments.slicer)
            print(f"Markups to place: {arguments.slicer}", file=sys.stderr)
    _update_page(folder, review, points)
