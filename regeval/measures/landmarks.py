"""How far a field carries landmarks from where they should land."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.lazy import each_subject
from regeval.core.names import partner_order
from regeval.core.stacks import StackLike, grid_of, sources_of, subjects_of
from regeval.engine.pending import Pending, finish_all
from regeval.engine.tasks import task
from regeval.errors import InputError
from regeval.warps.algebra import map_points
from regeval.warps.fields import as_fields, transformed

Points: TypeAlias = pd.DataFrame | np.ndarray | Sequence[Sequence[float]]


def _carried(field: np.ndarray, *, grid: Grid, points: np.ndarray) -> np.ndarray:
    """Where the field takes RAS `points`; on a slice they keep their distance from its plane."""
    voxels = transformed(points.copy(), np.linalg.inv(grid.affine))
    on_grid = voxels[:, : grid.ndim]
    if ((on_grid < -1) | (on_grid > grid.shape)).any():
        raise InputError(
            "a reference landmark lies outside the fields' grid; is it in RAS millimetres?"
        )
    on_grid[:] = map_points(np.asarray(field, np.float32), on_grid.astype(np.float32))
    return transformed(voxels, grid.affine)


def landmark_table(points: Points) -> pd.DataFrame:
    """With three columns, of which a slice's last is zero."""
    table = pd.DataFrame(points, dtype=float)
    if table.shape[1] not in (2, 3) or table.isna().any(axis=None):
        raise InputError(
            f"landmarks must be finite rows of 2 or 3 coordinates, not shape {table.shape}"
        )
    numbered = table.set_axis(range(table.shape[1]), axis=1)
    return numbered.reindex(columns=range(3), fill_value=0.0)


def matched_landmarks(points: Points, reference: pd.DataFrame, subject: str) -> np.ndarray:
    """A subject's landmarks in the order of the reference's, with NaN for any that it lacks."""
    table = landmark_table(points)
    if isinstance(table.index, pd.RangeIndex) or isinstance(reference.index, pd.RangeIndex):
        if len(table) != len(reference):
            raise InputError(
                f"{subject} has {len(table)} landmarks, but the reference {len(reference)}"
            )
        return table.to_numpy()
    if table.index.intersection(reference.index).empty:
        raise InputError(f"none of the landmarks of {subject} has a name that the reference has")
    return table.reindex(reference.index).to_numpy()


def plan_landmark_error(
    fields: StackLike, reference: Points, landmarks: Mapping[str, Points]
) -> Pending:
    fields = as_fields(fields)
    starts = landmark_table(reference)
    names = [str(name) for name in landmarks]
    given = list(landmarks.values())
    order = partner_order(subjects_of(fields), sources_of(fields), names, names, "landmarks")
    targets = [matched_landmarks(given[index], starts, names[index]) for index in order]
    coords = {"subject": subjects_of(fields), "landmark": starts.index.to_numpy()}

    def finish(ends: list[np.ndarray]) -> xr.Dataset:
        errors = np.linalg.norm(np.subtract(ends, targets), axis=-1)
        return xr.Dataset({"landmark_error": (tuple(coords), errors, {"units": "mm"})}, coords)

    how = {"grid": grid_of(fields), "points": starts.to_numpy()}
    return Pending([task(_carried, field, **how) for field in each_subject(fields.data)], finish)


def landmark_error(
    fields: StackLike, reference: Points, landmarks: Mapping[str, Points]
) -> xr.DataArray:
    """The distance in millimetres from each carried reference landmark to the subject's own.

    Parameters
    ----------
    fields
        Each subject's pull field.
    reference
        The reference's landmarks in RAS millimetres: an array (K, 3), or what `read_landmarks`
        gives. For plain array fields they are voxel indices.
    landmarks
        Each subject's landmarks, by subject name. Named ones pair by name, others by order.

    Returns
    -------
    xarray.DataArray
        With dims (subject, landmark); NaN where a subject lacks a named landmark.

    Examples
    --------
    >>> landmark_error(np.ones((1, 4, 4, 2)), [[1, 1]], {"0": [[2, 5]]}).values.round(3).tolist()
    [[3.0]]
    """
    (result,) = finish_all([plan_landmark_error(fields, reference, landmarks)])
    return result["landmark_error"]
