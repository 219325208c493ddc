"""What the page shows of each point. Nothing in it tells which method predicts what."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from regeval.comparison.evaluate.reader import FileRef, Reader, Stored, TaskFiles, defer_files
from regeval.comparison.settling.inputs import Inputs, ShownImage, by_case
from regeval.comparison.settling.table import points_of
from regeval.core.grid import Grid, Reorientation
from regeval.engine.tasks import compute, task
from regeval.io.thumbnails.crops import crop_view

PAGE_BYTES = 2.4e6  # for all the points; as text they take a third more
FIXED_SHARE = 0.25  # of a volume's bytes, for its three planes
REACH = {2: 40, 3: 22}  # voxels from a view's centre to its edge, at the least
MOST_REACH = {2: 200, 3: 44}
LARGE_SLICE = 16  # a larger slice's view reaches one part in so many of its side
OFF_CENTRE = 0.25  # of the reach: how far a view may be moved from the predictions' mean
N_TRIES = 16


def _centre(ends: np.ndarray, spacing: np.ndarray, reach: float, seed: int) -> np.ndarray:
    """Near the predictions (methods, ndim), at random, and on none: a click may follow the eye."""
    rng = np.random.default_rng(seed)
    offsets = rng.uniform(-1, 1, (N_TRIES, len(spacing))) * OFF_CENTRE * reach
    centres = ends.mean(axis=0) + offsets / spacing
    clearances = np.linalg.norm((centres[:, None] - ends) * spacing, axis=-1).min(axis=1)
    return centres[np.minimum(clearances, OFF_CENTRE * reach / 2).argmax()]


def _spacing(image: ShownImage) -> np.ndarray:
    return np.linalg.norm(image.to_millimetres, axis=0)


def _reach(fixed: ShownImage, moving: ShownImage, ends: np.ndarray) -> float:
    """In mm, and alike for both images."""
    ndim = ends.shape[1]
    voxel = max(_spacing(fixed).min(), _spacing(moving).min())
    least = max(REACH[ndim], max(moving.grid.shape) / LARGE_SLICE if ndim == 2 else 0) * voxel
    farthest = np.abs((ends - ends.mean(axis=0)) * _spacing(moving)).max()
    return min(max(least, 2 * farthest), MOST_REACH[ndim] * _spacing(moving).min())


def _crops(
    files: Sequence[Stored],
    *,
    image: FileRef,
    turn: Reorientation,
    grid: Grid,
    wanted: list[dict[str, Any]],
) -> list[dict]:
    values = turn(Reader(files).original(image, may_be_constant=True))
    return [crop_view(values, grid, **how) for how in wanted]


def _views(images: list[ShownImage], cases: np.ndarray, wanted: list[dict]) -> list[dict]:
    rows_of = by_case(cases)
    files = {case: TaskFiles() for case in rows_of}
    references = {case: found.add(images[case].subject) for case, found in files.items()}
    defer_files(list(files.values()))
    tasks = []
    for case, rows in rows_of.items():
        how = {"image": references[case], "turn": images[case].turn, "grid": images[case].grid}
        tasks.append(task(_crops, files[case].files, wanted=[wanted[row] for row in rows], **how))
    views: dict[int, dict] = {}
    for rows, found in zip(rows_of.values(), compute(tasks), strict=True):
        views |= dict(zip(rows.tolist(), found, strict=True))
    return [views[row] for row in range(len(cases))]


def views_of(inputs: Inputs, table: pd.DataFrame, methods: Sequence[str]) -> list[dict]:
    """For each point: planes through it, and the moving image round the `methods`' predictions."""
    points = points_of(inputs, table)
    ends = inputs.predictions(points, methods, fills=True)
    share = PAGE_BYTES / len(table)
    for_fixed = share * (FIXED_SHARE if points.voxels.shape[1] == 3 else 0.5)
    of_fixed, of_moving = [], []
    for row, (case, moving_case, voxel) in enumerate(zip(*points, strict=True)):
        fixed, moving = inputs.fixed[case], inputs.moving[moving_case]
        reach = _reach(fixed, moving, ends[:, row])
        centre = _centre(ends[:, row], _spacing(moving), reach, row)
        centre = np.clip(centre, 0, np.array(moving.grid.shape) - 1)
        how = {"centre": voxel, "spacing": _spacing(fixed), "most_bytes": for_fixed}
        of_fixed.append(how | {"reach": reach, "is_whole": False})
        how = {"centre": centre, "spacing": _spacing(moving), "most_bytes": share - for_fixed}
        of_moving.append(how | {"reach": reach, "is_whole": True})
    fixed_views = _views(inputs.fixed, points.case, of_fixed)
    moving_views = _views(inputs.moving, points.moving_case, of_moving)
    pairs = zip(fixed_views, moving_views, strict=True)
    return [{"fixed": fixed, "moving": moving} for fixed, moving in pairs]
