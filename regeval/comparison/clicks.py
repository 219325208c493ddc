"""Settling an open verdict by a few points, which the user finds again in the other image."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import xarray as xr

from regeval.comparison.result import Settlement
from regeval.comparison.settling.markups import markup_files, rows_of_markups
from regeval.comparison.settling.rounds import Review
from regeval.comparison.settling.sampling import N_POINTS
from regeval.comparison.settling.table import (
    Row,
    checked_table,
    click_columns,
    rows_of_file,
    rows_of_frame,
)
from regeval.errors import InputError, brief, check_count
from regeval.io.atomic import write_text
from regeval.io.paths import PathLike

MOST_POINTS = 10_000
Table: TypeAlias = pd.DataFrame | PathLike


def check_point_count(n: object) -> int:
    count = check_count("n", n, 1)
    if count > MOST_POINTS:
        raise InputError(f"n can be at most {MOST_POINTS:,} points, not {count:,}")
    return count


def suggest_points(result: xr.Dataset, n: int = N_POINTS, *, seed: int = 0) -> pd.DataFrame:
    """Points whose matches would tell most about which of the leading methods is best.

    They are drawn where those methods disagree and the image has a feature, over all cases, and
    within the mask, or else the foreground. The images and fields are read again.

    Parameters
    ----------
    result
        Of `compare` or `compare_pairs` with every method's fields, or of `open_results`; or a
        selection of its methods. Give the result of `settle` for the next round's points.
    n, seed
        With one seed, more points go on where fewer stop.

    Returns
    -------
    pandas.DataFrame
        A row for each `point`: its `case`; `i`, `j` and in 3D `k`, its voxel indices along the axes
        of the fixed image's file; and its `chance` of being drawn, relative to drawing evenly. In a
        group the point lies in the subject `case`, and is to be found in the `moving_case`.
    """
    n = check_point_count(n)
    return Review.of(result).suggested(n, check_count("seed", seed, 0))


def _rows(review: Review, points: object) -> list[Row]:
    if isinstance(points, pd.DataFrame):
        return list(rows_of_frame(points))
    if isinstance(points, str | os.PathLike):
        path = Path(os.path.expanduser(points))
        return list(rows_of_markups(review.inputs, path) if path.is_dir() else rows_of_file(path))
    if isinstance(points, list | tuple):
        return [row for part in points for row in _rows(review, part)]
    raise InputError(f"the points must be a DataFrame, a file or a folder, not {brief(points)}")


def settle(result: xr.Dataset, points: Table | Sequence[Table]) -> xr.Dataset:
    """Judge the methods by clicks on the matches of suggested points.

    The winner is about these cases. Its intervals hold over three rounds of clicking and looking.

    Parameters
    ----------
    result
        As for `suggest_points`. An earlier result of `settle` adds its clicks.
    points
        The suggested points, with the matches' voxel indices in the moving image as `moving_i`,
        `moving_j` and in 3D `moving_k`. A point with none of these counts as skipped. It may be a
        DataFrame, a CSV file, a folder of `save_markups`, or a list of those.

    Returns
    -------
    xarray.Dataset
        Along `registration`: `landmark_error`, the target registration error (TRE) in mm as a mean
        over the region, with `_stderr`. `against` each method: the `difference`, between
        `difference_low` and `difference_high` on these cases, and between `new_cases_low` and
        `new_cases_high` on others like them. Along `point`: the table, and each `click_error`.
        Its attributes have the `winner`, `n_clicks` and `n_skipped`. Without a winner, the methods
        that are `unbeaten` are `equal_within` so many mm, and `n_more_clicks` would probably part
        them; that is 0 if it would take too many.

    Examples
    --------
    >>> import numpy as np, regeval
    >>> from scipy.ndimage import gaussian_filter
    >>> image = gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 2)
    >>> fields = {"near": np.full((64, 64, 2), 0.2), "far": np.full((64, 64, 2), -0.4)}
    >>> result = regeval.compare_pairs(image, image, fields)
    >>> points = suggest_points(result, 20)
    >>> settle(result, points.assign(moving_i=points.i, moving_j=points.j)).winner
    'near'
    """
    review = Review.of(result)
    rows = _rows(review, points)
    if not rows:
        raise InputError("the table of points is empty")
    return Settlement.of(review.settled(checked_table(review.inputs, rows)))


def save_markups(result: xr.Dataset, points: pd.DataFrame, folder: PathLike) -> Path:
    """Write suggested points as Slicer's markups, to be placed there and given to `settle`.

    Each case has a locked list for its fixed image, and one of unplaced points for its moving one.

    Parameters
    ----------
    result, points
        A comparison, and what `suggest_points` gave for it.
    folder
        A new or empty one.

    Returns
    -------
    pathlib.Path
        The folder.
    """
    review = Review.of(result)
    path = Path(os.path.expanduser(folder))
    if os.path.lexists(path) and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} exists, and may hold clicks; choose another folder")
    blank = dict.fromkeys(click_columns(review.inputs), "")
    rows = [Row({**row.cells, **blank}, row.where) for row in _rows(review, points)]
    table = checked_table(review.inputs, rows).drop(columns=list(blank))
    for name, text in markup_files(review.inputs, table).items():
        write_text(path / name, text)
    return path
