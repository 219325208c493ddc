"""How regular a field is, and how far it lies from its inverse, the truth or landmarks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.group import for_each_subject
from regeval.core.labels import integer_labels
from regeval.core.lazy import each_subject
from regeval.core.names import paired_with, partner_order
from regeval.core.stacks import (
    StackLike,
    as_mask,
    grid_of,
    make_stack,
    sources_of,
    subjects_of,
)
from regeval.engine.tasks import compute, lazy_stack, task
from regeval.errors import InputError
from regeval.warps.algebra import compose, map_points, reorient_fields
from regeval.warps.fields import as_fields, transformed
from regeval.warps.jacobian import central_determinant, folded_volume

UNITS = {
    "fold_count": "voxels",
    "non_diffeomorphic_volume": "mm^ndim",
    "least_jacobian": "1",
    "log_jacobian_sd": "1",
    "jacobian_sd": "1",
    "jacobian_laplacian": "1/mm^2",
    "field_sd": "mm",
    "field_laplacian": "1/mm",
    "inverse_consistency": "mm",
    "true_error": "mm",
}


def jacobian_determinant(fields: StackLike) -> xr.DataArray:
    """The ratio of a small volume in the subject to the reference's volume that it matches.

    J = det(dy / dx), in world space, by central differences. Below 1 is a shrink; only at or
    below 0 is it a fold.

    Returns
    -------
    xarray.DataArray
        A lazy stack on the fields' grid.

    Examples
    --------
    >>> stretch = np.moveaxis(np.indices((4, 4)), 0, -1) * [0.5, 0]
    >>> float(jacobian_determinant(stretch[None]).mean())
    1.5
    """
    fields = as_fields(fields)
    grid = grid_of(fields)
    tasks = [task(central_determinant, field) for field in each_subject(fields.data)]
    return make_stack(lazy_stack(tasks, grid.shape, np.float32), grid, subjects_of(fields))


def _laplacian(values: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Zero across the border, where a second difference cannot be taken."""
    total = np.zeros_like(values)
    for axis, step in enumerate(spacing):
        total[(slice(None),) * axis + (slice(1, -1),)] += np.diff(values, 2, axis) / np.float32(
            step**2
        )
    return total


def _one_subject(
    field: np.ndarray,
    labels: np.ndarray | None,
    errors: dict[str, np.ndarray],
    *,
    grid: Grid,
    mask: np.ndarray | None,
) -> pd.DataFrame:
    to_mm = np.asarray(grid.affine[:3, : grid.ndim].T, np.float32)
    regions = np.ones(grid.shape, int) if labels is None else integer_labels(labels, "the labels")
    inside = (regions != 0) if mask is None else (regions != 0) & mask
    field = np.asarray(field, np.float32)
    jacobian, vectors = central_determinant(field), field @ to_mm
    voxel = np.sqrt(np.linalg.det(to_mm @ to_mm.T))
    maps = {
        "jacobian": jacobian,
        "fold_count": jacobian <= 0,
        "non_diffeomorphic_volume": folded_volume(field) * voxel,
        "log_jacobian": np.log(np.where(jacobian > 0, jacobian, np.nan)),
        "jacobian_laplacian": np.abs(_laplacian(jacobian, grid.spacing)),
        "field_laplacian": np.linalg.norm(_laplacian(vectors, grid.spacing), axis=-1),
        **{axis: vectors[..., i] for i, axis in enumerate("xyz")},
        **{name: np.linalg.norm(error @ to_mm, axis=-1) for name, error in errors.items()},
    }
    by_region = pd.DataFrame(
        {name: values[inside] for name, values in maps.items()}, dtype=float
    ).groupby(regions[inside])
    spreads = by_region.std(ddof=0)
    return (
        by_region.mean()
        .assign(
            **by_region[["fold_count", "non_diffeomorphic_volume"]].sum(),
            least_jacobian=by_region.jacobian.min(),
            log_jacobian_sd=spreads.log_jacobian,
            jacobian_sd=spreads.jacobian,
            field_sd=np.sqrt((spreads[list("xyz")] ** 2).sum(axis=1)),
        )
        .filter(UNITS)
    )


def field_metrics(
    fields: StackLike,
    labels: StackLike | None = None,
    *,
    mask: Any = None,
    inverse: StackLike | None = None,
    truth: StackLike | None = None,
) -> xr.Dataset:
    """The regularity of each subject's field, in world space. NaN voxels are left out.

    Parameters
    ----------
    labels
        Regions on the fields' grid, one map for all or one a subject, to measure one by one.
    mask
        An image that is non-zero at the voxels to measure.
    inverse
        Fields in the other direction, on any grid.
    truth
        The true fields, on the same grid.

    Returns
    -------
    xarray.Dataset
        Along `subject`, and `label` if given: `fold_count`, the voxels whose central Jacobian is
        not positive; `non_diffeomorphic_volume`, which also sees folds between neighbouring
        voxels; `least_jacobian`; `log_jacobian_sd`, over the unfolded voxels; `jacobian_sd` and
        `field_sd`; `jacobian_laplacian` and `field_laplacian`, as mean magnitudes; and the mean
        distances `inverse_consistency` and `true_error`.

    References
    ----------
    Liu et al., On Finite Difference Jacobian Computation in Deformable Image Registration.

    Examples
    --------
    >>> field_metrics(np.zeros((1, 4, 4, 2)), truth=np.full((1, 4, 4, 2), [3, 4])).true_error.item()
    5.0
    """
    fields = as_fields(fields)
    grid, mask = grid_of(fields), as_mask(mask, fields)
    residuals = {}
    if inverse is not None:
        residuals["inverse_consistency"] = compose(
            fields, paired_with(as_fields(inverse), fields, "inverse fields")
        ).data
    if truth is not None:
        residuals["true_error"] = (
            fields.data
            - reorient_fields(paired_with(as_fields(truth), fields, "true fields"), grid).data
        )
    by_subject = {name: each_subject(data) for name, data in residuals.items()}
    regions = [None] * len(fields) if labels is None else for_each_subject(labels, fields, "labels")
    tasks = [
        task(
            _one_subject,
            field,
            region,
            {name: own[i] for name, own in by_subject.items()},
            grid=grid,
            mask=mask,
        )
        for i, (field, region) in enumerate(zip(each_subject(fields.data), regions, strict=True))
    ]
    subjects = subjects_of(fields)
    result = pd.concat(
        compute(tasks, "Measuring fields"), keys=subjects, names=["subject", "label"]
    ).to_xarray()
    for name in result.data_vars:
        result[name].attrs["units"] = UNITS[name].replace("ndim", str(grid.ndim))
    result = result.reindex(subject=subjects).sortby("label")
    return result.squeeze("label", drop=True) if labels is None else result


def _carried(field: np.ndarray, *, grid: Grid, points: np.ndarray) -> np.ndarray:
    """Where the field takes RAS `points`; on a slice they keep their distance from its plane."""
    voxels = transformed(points.copy(), np.linalg.inv(grid.affine))
    if ((voxels[:, : grid.ndim] < -1) | (voxels[:, : grid.ndim] > grid.shape)).any():
        raise InputError(
            "a reference landmark lies outside the fields' grid; is it in RAS millimetres?"
        )
    voxels[:, : grid.ndim] = map_points(
        np.asarray(field, np.float32), np.asarray(voxels[:, : grid.ndim], np.float32)
    )
    return transformed(voxels, grid.affine)


def _as_points(points: Any) -> pd.DataFrame:
    table = pd.DataFrame(points, dtype=float)
    if table.shape[1] not in (2, 3) or table.isna().any(axis=None):
        raise InputError(
            f"landmarks must be finite rows of 2 or 3 coordinates, not shape {table.shape}"
        )
    return table.set_axis(range(table.shape[1]), axis=1).reindex(columns=range(3), fill_value=0.0)


def landmark_error(fields: StackLike, reference: Any, landmarks: Mapping[str, Any]) -> xr.DataArray:
    """The distance in millimetres from each carried reference landmark to the subject's own.

    Parameters
    ----------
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
    fields, points = as_fields(fields), _as_points(reference)
    names = list(map(str, landmarks))
    order = partner_order(subjects_of(fields), sources_of(fields), names, names, "landmarks")
    tables = [_as_points(list(landmarks.values())[index]) for index in order]
    for index, table in zip(order, tables, strict=True):
        by_order = isinstance(table.index, pd.RangeIndex) or isinstance(points.index, pd.RangeIndex)
        if by_order and len(table) != len(points):
            raise InputError(
                f"{names[index]} has {len(table)} landmarks, but the reference {len(points)}"
            )
        if by_order:
            table.index = points.index
        elif table.index.intersection(points.index).empty:
            raise InputError(
                f"none of the landmarks of {names[index]} has a name that the reference has"
            )
    tasks = [
        task(_carried, field, grid=grid_of(fields), points=points.to_numpy())
        for field in each_subject(fields.data)
    ]
    errors = np.linalg.norm(
        np.array(compute(tasks)) - [t.reindex(points.index).to_numpy() for t in tables], axis=-1
    )
    coords = {"subject": subjects_of(fields), "landmark": points.index.to_numpy()}
    return xr.DataArray(errors, coords, name="landmark_error", attrs={"units": "mm"})
