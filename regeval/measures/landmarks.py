"""How far a field carries landmarks from where they should land."""

from __future__ import annotations

import numpy as np
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.group import Group, GroupLike, file_grids
from regeval.core.lazy import each_subject
from regeval.core.partners import partner_order
from regeval.core.stacks import StackLike, grid_of, sources_of, subjects_of
from regeval.engine.pending import Pending, finish_all
from regeval.engine.tasks import task
from regeval.errors import InputError, listed, warn
from regeval.io.convert import Images, Landmarks, to_group, to_landmarks, to_points
from regeval.io.convert_fields import Fields, to_fields
from regeval.io.paths import PathLike
from regeval.measures.points import IN_VOXELS, Points, in_reference_order, is_in_voxels, to_world
from regeval.warps.algebra import map_points
from regeval.warps.fields import as_fields, transformed
from regeval.warps.pairing import pair_with_fields


def _carried(field: np.ndarray, *, grid: Grid, points: np.ndarray) -> np.ndarray:
    """Where the field takes RAS `points`; on a slice they keep their distance from its plane."""
    voxels = transformed(points.copy(), np.linalg.inv(grid.affine))
    on_grid = voxels[:, : grid.ndim]
    if ((on_grid < -1) | (on_grid > grid.shape)).any():
        raise InputError(
            "a reference landmark lies outside the fields' grid; is it in RAS millimetres? "
            + IN_VOXELS
        )
    on_grid[:] = map_points(np.asarray(field, np.float32), on_grid.astype(np.float32))
    return transformed(voxels, grid.affine)


def _file_grids_for(fields: xr.DataArray, images: Group | None, given: list[Points]) -> list[Grid]:
    """Those along which each subject's voxel indices count."""
    if images is not None:
        return [subject.file_grid for subject in images]
    if fields.attrs.get("relative_to") in ("fsl", "afni"):
        warn(
            "these fields are relative to each subject's own image, which is taken to lie on the "
            "reference's grid. If it does not, give the images too (--images)"
        )
    elif grid_of(fields).unit == "mm" and any(map(is_in_voxels, given)):
        warn(
            "the subjects' landmarks are in voxels, which are taken to be the reference's. If the "
            "subjects' images lie on other grids, give those too"
        )
    return file_grids(fields)


def plan_landmark_error(
    fields: StackLike,
    reference: Points,
    landmarks: Landmarks,
    images: GroupLike | None = None,
) -> Pending:
    group = None
    if images is not None:
        fields, group = pair_with_fields(images, fields, "images")
    fields = as_fields(fields)
    grid = grid_of(fields)
    subjects = subjects_of(fields)
    starts = to_world(reference, file_grids(fields)[0])
    (names, sources), points = to_landmarks(landmarks)
    order = partner_order(subjects, sources_of(fields), names, sources, "landmarks")
    given = [points[index] for index in order]
    tables = map(to_world, given, _file_grids_for(fields, group, given))
    targets = np.array(
        [
            in_reference_order(table, starts, names[i])
            for table, i in zip(tables, order, strict=True)
        ]
    )
    coords = {"subject": subjects, "landmark": starts.index.to_numpy()}

    def finish(ends: list[np.ndarray]) -> xr.Dataset:
        errors = np.linalg.norm(ends - targets, axis=-1)
        unmapped = np.argwhere(np.isnan(errors) & np.isfinite(targets).all(axis=-1))
        if len(unmapped):
            cases = listed(f"{starts.index[k]} of {subjects[i]}" for i, k in unmapped)
            warn(f"landmarks where the field is NaN are left out: {cases}")
        return xr.Dataset({"landmark_error": (tuple(coords), errors, {"units": grid.unit})}, coords)

    how = {"grid": grid, "points": starts.to_numpy()}
    return Pending([task(_carried, field, **how) for field in each_subject(fields.data)], finish)


def landmark_error(
    fields: Fields,
    reference: Points | PathLike,
    landmarks: Landmarks,
    *,
    images: Images | None = None,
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
    images
        The subjects' own images, for landmarks in voxels and for fields that are relative to them.

    Returns
    -------
    xarray.DataArray
        With dims (subject, landmark); NaN, with a warning, where a subject lacks a named landmark
        or its field is NaN. `attrs["units"]` is "voxels" for fields without orientation metadata.

    Examples
    --------
    >>> landmark_error(np.ones((1, 4, 4, 2)), [[1, 1]], {"0": [[2, 5]]}).values.round(3).tolist()
    [[3.0]]
    """
    group = None if images is None else to_group(images)
    pending = plan_landmark_error(to_fields(fields, group), to_points(reference), landmarks, group)
    (result,) = finish_all([pending])
    return result["landmark_error"]
