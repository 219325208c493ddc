"""Pulling images through fields."""

from typing import Any

import numpy as np
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.group import GroupLike
from regeval.core.lazy import each_subject
from regeval.core.stacks import (
    StackLike,
    grid_of,
    make_stack,
    subjects_of,
)
from regeval.engine.tasks import lazy_stack, task
from regeval.errors import InputError, check_choice
from regeval.warps.fields import endpoints, transformed, voxel_map
from regeval.warps.pairing import pair_with_fields
from regeval.warps.pull_kernels import pull_image


def _check_reach(
    field: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...], source: str
) -> None:
    sizes = field.shape[:-1]
    strides = [max(size // 32, 1) for size in sizes]
    sample = field[tuple(slice(None, None, stride) for stride in strides)]
    indices = Grid.unplaced(sample.shape[:-1]).indices() * strides
    points = transformed(indices + sample, matrix)
    if not ((points > -1) & (points < shape[: len(sizes)])).all(axis=-1).any():
        raise InputError(
            f"the field for {source} points nowhere inside that image, so it is on the wrong grid. "
            "Check that it was made for this image, its convention, and any separate affine"
        )


def subject_points(
    field: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...], source: str
) -> np.ndarray:
    """Where one field points, in the voxels of the subject's image of `shape`."""
    _check_reach(field, matrix, shape, source)
    return transformed(endpoints(field), matrix)


def pulled(
    image: np.ndarray, field: np.ndarray, *, matrix: np.ndarray, source: str, smooth: bool
) -> np.ndarray:
    """One image (*grid[, channels]) on the field's grid, from which `matrix` leads to its own."""
    _check_reach(field, matrix, image.shape, source)
    if image.ndim == field.shape[-1]:
        return pull_image(image, field, matrix, smooth)
    channels = [pull_image(channel, field, matrix, smooth) for channel in np.moveaxis(image, -1, 0)]
    return np.stack(channels, axis=-1)


def _pulled_as(image: np.ndarray, field: np.ndarray, *, dtype: np.dtype, **how: Any) -> np.ndarray:
    return pulled(image, field, **how).astype(dtype, copy=False)


def warp(stack: GroupLike, fields: StackLike, *, interpolation: str = "auto") -> xr.DataArray:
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
    fields, group = pair_with_fields(stack, fields, "images")
    grid = grid_of(fields)
    is_labels = all(subject.dtype.kind in "biu" for subject in group)
    smooth = interpolation == "linear" or (interpolation == "auto" and not is_labels)
    dtype = np.result_type(*{subject.dtype for subject in group})
    if smooth and dtype != np.float64:
        dtype = np.dtype(np.float32)
    tasks = []
    for subject, field in zip(group, each_subject(fields.data), strict=True):
        matrix = voxel_map(grid, subject.grid, subject.source)
        how = {"matrix": matrix, "source": subject.source, "smooth": smooth, "dtype": dtype}
        tasks.append(task(_pulled_as, subject.data, field, **how))
    if group.channels is None:
        return make_stack(lazy_stack(tasks, grid.shape, dtype), grid, subjects_of(fields))
    data = lazy_stack(tasks, (*grid.shape, len(group.channels)), dtype)
    warped = make_stack(data, grid, subjects_of(fields), last_dim="label")
    return warped.assign_coords(label=group.channels)
