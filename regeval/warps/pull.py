"""Pulling images through fields."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from regeval.core.stacks import (
    StackLike,
    grid_of,
    make_stack,
    subjects_of,
)
from regeval.engine.tasks import each_subject, lazy_stack, task
from regeval.errors import InputError, check_choice
from regeval.warps import resample
from regeval.warps.fields import endpoints, transformed, voxel_map
from regeval.warps.groups import Group, fields_with


def subject_points(
    field: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...], source: str
) -> np.ndarray:
    """Where one field points, in the voxels of the subject's image of `shape`."""
    points = transformed(endpoints(field), matrix)
    sample = points[tuple(slice(None, None, max(size // 32, 1)) for size in points.shape[:-1])]
    if not ((sample > -1) & (sample < shape[: points.shape[-1]])).all(axis=-1).any():
        raise InputError(
            f"the field for {source} points nowhere inside that image, so it is on the wrong grid. "
            "Check that it was made for this image, its convention, and any separate affine"
        )
    return points


def _pull(
    image: np.ndarray,
    field: np.ndarray,
    *,
    matrix: np.ndarray,
    source: str,
    smooth: bool,
    dtype: np.dtype,
) -> np.ndarray:
    points = subject_points(field, matrix, image.shape, source)
    if not smooth:
        return resample.nearest(image, points).astype(dtype, copy=False)
    pulled = resample.linear(image, points).astype(dtype, copy=False)
    pulled[np.isnan(points[..., 0])] = np.nan
    return pulled


def warp(stack: Group, fields: StackLike, *, interpolation: str = "auto") -> xr.DataArray:
    """Resample each subject's image onto the fields' grid, once.

    out(i) = image(i + field(i)), matched through world space; zero outside the image, and NaN
    where the field is.

    Parameters
    ----------
    stack
        Images or labels. They pair with the fields by subject name.
    fields
        Pull displacements in voxels, with a last `axis` dim.
    interpolation
        "linear" or "nearest". "auto" takes integers for labels, and gives them nearest neighbour.
        `open_stack` always gives floats, and `open_labels` integers.

    Returns
    -------
    xarray.DataArray
        A lazy stack on the fields' grid.

    Examples
    --------
    >>> image = np.array([[[0.0, 2.0, 4.0], [0.0, 2.0, 4.0]]])
    >>> warp(image, np.full((1, 2, 3, 2), [0, 0.25])).values[0, 0].tolist()
    [0.5, 2.5, 4.0]
    """
    check_choice("interpolation", interpolation, ("auto", "linear", "nearest"))
    fields, members = fields_with(stack, fields, "images")
    grid = grid_of(fields)
    first: Any = next(iter(stack.values())) if isinstance(stack, Mapping) else stack
    is_labels = all(member.dtype.kind in "biu" for member in members)
    smooth = interpolation == "linear" or (interpolation == "auto" and not is_labels)
    fuzzy = "label" in getattr(first, "dims", ())
    dtype = np.result_type(*(member.dtype for member in members))
    if smooth and dtype != np.float64:
        dtype = np.dtype(np.float32)
    tasks = [
        task(
            _pull,
            m.data,
            field,
            matrix=voxel_map(grid, m.grid, m.source),
            source=m.source,
            smooth=smooth,
            dtype=dtype,
        )
        for m, field in zip(members, each_subject(fields.data), strict=True)
    ]
    shape = (*grid.shape, *([first.sizes["label"]] if fuzzy else []))
    warped = make_stack(
        lazy_stack(tasks, shape, dtype),
        grid,
        subjects_of(fields),
        last_dim="label" if fuzzy else None,
    )
    if fuzzy and "label" in first.coords:
        warped = warped.assign_coords(label=first["label"].to_numpy())
    return warped
