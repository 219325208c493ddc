"""Pulling images through fields."""

import numbers
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.group import GroupLike
from regeval.core.lazy import each_subject
from regeval.core.stacks import StackLike, grid_of, make_stack, subjects_of
from regeval.engine.tasks import lazy_stack, task
from regeval.errors import InputError, brief, check_choice
from regeval.warps.fields import endpoints, transformed, voxel_map
from regeval.warps.foreground import fill_for
from regeval.warps.pairing import pair_with_fields
from regeval.warps.pull_kernels import Interpolation, pull_image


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


def resample(
    image: np.ndarray,
    field: np.ndarray,
    *,
    matrix: np.ndarray,
    source: str,
    interpolation: Interpolation,
    fill: float,
) -> np.ndarray:
    """One image (*grid[, channels]) on the field's grid, from which `matrix` leads to its own."""
    _check_reach(field, matrix, image.shape, source)
    pull = partial(pull_image, field=field, matrix=matrix, interpolation=interpolation, fill=fill)
    if image.ndim == field.shape[-1]:
        return pull(image)
    return np.stack([pull(channel) for channel in np.moveaxis(image, -1, 0)], axis=-1)


def _resampled_as(
    image: np.ndarray, field: np.ndarray, *, dtype: np.dtype, fill: float | None, **how: Any
) -> np.ndarray:
    outside = fill_for(image) if fill is None else fill
    return resample(image.astype(dtype, copy=False), field, fill=outside, **how)


def _checked_fill(fill: object, dtype: np.dtype) -> float:
    if not isinstance(fill, numbers.Real):
        raise InputError(f"fill must be a number, not {brief(fill)}")
    with np.errstate(invalid="ignore"):
        is_kept = dtype.kind == "f" or np.array(float(fill)).astype(dtype) == fill
    if not is_kept:
        raise InputError(f"fill is {fill}, which labels of type {dtype} cannot hold")
    return float(fill)


def warp(
    stack: GroupLike, fields: StackLike, *, interpolation: str = "auto", fill: float | None = None
) -> xr.DataArray:
    """Resample each subject's image onto the fields' grid, once."""
    check_choice("interpolation", interpolation, ("auto", "linear", "nearest"))
    fields, group = pair_with_fields(stack, fields, "images")
    grid = grid_of(fields)
    is_labels = all(subject.dtype.kind in "biu" for subject in group)
    if interpolation == "auto":
        interpolation = "nearest" if is_labels else "linear"
    dtype = np.result_type(*{subject.dtype for subject in group})
    if interpolation == "linear" and dtype != np.float64:
        dtype = np.dtype(np.float32)
    if fill is not None:
        fill = _checked_fill(fill, dtype)
    elif dtype.kind != "f" or group.channels is not None:
        fill = 0
    tasks = []
    for subject, field in zip(group, each_subject(fields.data), strict=True):
        matrix = voxel_map(grid, subject.grid, subject.source)
        how = {
            "matrix": matrix,
            "source": subject.source,
            "interpolation": interpolation,
            "dtype": dtype,
        }
        tasks.append(task(_resampled_as, subject.data, field, fill=fill, **how))
    if group.channels is None:
        return make_stack(lazy_stack(tasks, grid.shape, dtype), grid, subjects_of(fields))
    data = lazy_stack(tasks, (*grid.shape, len(group.channels)), dtype)
    warped = make_stack(data, grid, subjects_of(fields), last_dim="label")
    return warped.assign_coords(label=group.channels)
