"""The shuffle distance, which forgives a misalignment up to a chosen radius."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from regeval.core.stacks import as_stack, on_grid_of, subjects_of, with_data, with_subject_axis
from regeval.engine.tasks import task
from regeval.errors import InputError, check_positive
from regeval.io.convert import Images, is_array_like, to_stack
from regeval.measures.shuffle_kernels import CHUNK, FAR, all_sums, chunk_sums, nearest_sums

BLOCK_VALUES = 2**21
BATCH = 12  # offsets whose values fit in the registers


class Neighbourhoods:
    """The padded layout and the rings of offsets for images of one shape and increasing radii."""

    def __init__(
        self, shape: tuple[int, ...], radii: Sequence[float], dtype: DTypeLike = np.float32
    ) -> None:
        self.shape = shape
        self.size = math.prod(shape)
        self.dtype = dtype
        reach = np.minimum(np.ceil(max(radii)) - 1, np.array(shape) - 1).astype(int)
        # One pad serves the end of a row and the start of the next.
        self.padded = (shape[0], *(shape + reach)[1:])
        strides = np.cumprod([1, *self.padded[:0:-1]])[::-1]
        steps = np.argwhere(np.ones(2 * reach + 1)) - reach
        lengths = np.linalg.norm(steps, axis=1)
        rings = [
            steps[(lengths > 0) & (lengths >= inner) & (lengths < outer)] @ strides
            for inner, outer in pairwise([0, *radii])
        ]
        rings = [np.resize(ring, 4 * math.ceil(len(ring) / 4)) for ring in rings]
        self.offsets = np.concatenate(rings)
        self.ends = np.cumsum([len(ring) for ring in rings])
        self.margin = int(reach @ strides)
        self.starts = self.margin + np.arange(0, np.prod(self.padded), CHUNK)

    def _interior(self, flat: np.ndarray) -> np.ndarray:
        body = flat[:, self.margin : self.margin + np.prod(self.padded)]
        return body.reshape(-1, *self.padded)[(slice(None), *map(slice, self.shape))]

    def laid_out(self, images: np.ndarray) -> np.ndarray:
        # Checked here because the kernels assume finite values.
        if images.dtype.kind == "f" and not max(images.max(), -images.min()) < FAR / 4:
            raise InputError(
                "the shuffle distance needs finite images, but these hold NaN or huge values"
            )
        flat = np.full((len(images), self.starts[-1] + CHUNK + self.margin), FAR, self.dtype)
        self._interior(flat)[:] = images
        return flat

    def distances(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Distances (len(a), len(b)) between laid-out images, at the largest radius."""
        offsets = self.offsets if len(self.offsets) else np.zeros(1, int)
        n_batches = math.ceil(len(offsets) / BATCH)
        n_slots = math.ceil(len(offsets) / n_batches)
        batches = np.resize(offsets, (n_batches, n_slots))
        return all_sums(a, b, self.starts, batches, tuple(range(n_slots))) / self.size

    def nearest_distances(self, a: np.ndarray, b: np.ndarray, row_best: np.ndarray) -> np.ndarray:
        """For each radius, but huge where a pair is the least of neither its row nor column."""
        return nearest_sums(a, b, self.starts, self.offsets, self.ends, row_best) / self.size

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The image of least differences between two laid-out images, at the largest radius."""
        out = np.zeros_like(a)
        sums = np.empty(len(self.ends))
        for start in self.starts:
            chunk_sums(a, b, start, self.offsets, self.ends, out[start : start + CHUNK], sums)
        return self._interior(out[None])[0].copy()


def _image_ndim(a: Any, b: Any) -> int:
    for given in (a, b):
        if isinstance(given, xr.DataArray):
            return given.ndim - ("subject" in given.dims)
    are_stacks_of_slices = a.ndim == b.ndim == 3 and len(a) != len(b)
    return 2 if are_stacks_of_slices else min(a.ndim, b.ndim, 3)


def _as_stack(given: Any, ndim: int) -> tuple[xr.DataArray, bool]:
    """As a stack, and whether it was a single image."""
    if isinstance(given, xr.DataArray):
        return as_stack(with_subject_axis(given)), "subject" not in given.dims
    is_single = given.ndim == ndim
    return as_stack(given[None] if is_single else given), is_single


def _image_or_stack(given: Images) -> Any:
    """One file, or one of another library's images, is an image and not a stack of one."""
    images = to_stack(given)
    if isinstance(images, xr.DataArray):
        is_single = not is_array_like(given) and len(images) == 1
        return images.isel(subject=0, drop=True) if is_single else images
    return images if isinstance(images, da.Array) else np.asarray(images)


def _as_stacks(a: Any, b: Any, ndim: int | None) -> tuple[xr.DataArray, xr.DataArray, list[bool]]:
    """Both as stacks on one grid, and whether each was a single image."""
    a = _image_or_stack(a)
    b = _image_or_stack(b)
    if ndim is None:
        ndim = _image_ndim(a, b)
    first, is_first_single = _as_stack(a, ndim)
    second, is_second_single = _as_stack(b, ndim)
    return first, on_grid_of(second, first), [is_first_single, is_second_single]


def _neighbourhoods(a: xr.DataArray, b: xr.DataArray, radius: float) -> Neighbourhoods:
    # Differences are taken in floats that hold every value exactly, so unsigned ones cannot wrap.
    exact = np.float32 if np.result_type(a.dtype, b.dtype, np.float32) == np.float32 else np.float64
    return Neighbourhoods(a.shape[1:], [check_positive("radius", radius)], exact)


def _block(a: np.ndarray, b: np.ndarray, *, layout: Neighbourhoods, symmetric: bool) -> np.ndarray:
    a = layout.laid_out(a)
    b = layout.laid_out(b)
    forward = layout.distances(a, b)
    return (forward + layout.distances(b, a).T) / 2 if symmetric else forward


def _runs(stack: xr.DataArray, most: int) -> list[tuple[Any, int]]:
    """Runs of at most so many images, lazy or not, each with its length."""
    data = stack.data
    if isinstance(data, da.Array):
        data = data.rechunk((most, *data.shape[1:]))
        return list(zip(data.to_delayed().ravel(), data.chunks[0], strict=True))
    runs = [data[start : start + most] for start in range(0, len(data), most)]
    return [(run, len(run)) for run in runs]


def shuffle_distance(
    a: Images,
    b: Images,
    radius: float = 1.5,
    *,
    symmetric: bool = False,
    ndim: int | None = None,
) -> float | xr.DataArray:
    """The mean over the pixels of `a` of the least difference to a nearby pixel of `b`.

    `D(a, b) = mean over x of min over |y - x| < radius of |a(x) - b(y)|`

    Parameters
    ----------
    a, b
        Two images, or stacks, of any real dtype.
    radius
        In voxels. 1 gives the mean absolute difference.
    symmetric
        Whether to average the two directions.
    ndim
        2 or 3, for plain arrays with three axes. Without it, two such arrays are volumes if
        their shapes are equal, and stacks of slices otherwise.

    Returns
    -------
    float or xarray.DataArray
        For stacks, a lazy matrix with dims (subject_a, subject_b).

    Examples
    --------
    >>> a, b = np.array([[0, 8], [0, 0]]), np.array([[0, 0], [0, 6]])
    >>> shuffle_distance(a, b, radius=1), shuffle_distance(a, b, radius=1.5)
    (3.5, 0.5)
    """
    first, second, single = _as_stacks(a, b, ndim)
    layout = _neighbourhoods(first, second, radius)
    most = max(BLOCK_VALUES // layout.size, 1)
    columns = _runs(second, most)
    blocks = []
    for rows, n_rows in _runs(first, most):
        work = partial(task, _block, rows, layout=layout, symmetric=symmetric)
        blocks.append([da.from_delayed(work(run), (n_rows, n), float) for run, n in columns])
    coords = {"subject_a": subjects_of(first), "subject_b": subjects_of(second)}
    attrs = {"radius": radius, "symmetric": int(symmetric)}
    matrix = xr.DataArray(da.block(blocks), coords, name="shuffle_distance", attrs=attrs)
    single_dims = [dim for dim, is_single in zip(coords, single, strict=True) if is_single]
    matrix = matrix.squeeze(single_dims, drop=True)
    return matrix if matrix.ndim else float(matrix)


def shuffle_difference(
    a: Images, b: Images, radius: float = 1.5, *, symmetric: bool = False
) -> xr.DataArray:
    """The image whose mean is the shuffle distance from image `a` to image `b`.

    Parameters
    ----------
    a, b
        Two images.
    radius, symmetric
        As for `shuffle_distance`.

    Examples
    --------
    >>> shuffle_difference([[0, 8], [0, 0]], [[0, 0], [0, 6]]).values.tolist()
    [[0.0, 2.0], [0.0, 0.0]]
    """
    first, second, _ = _as_stacks(a, b, None)
    if len(first) > 1 or len(second) > 1:
        raise InputError("a difference image is between two images, not stacks")
    layout = _neighbourhoods(first, second, radius)
    one, other = (layout.laid_out(stack.to_numpy())[0] for stack in (first, second))
    difference = layout.difference(one, other)
    if symmetric:
        difference = (difference + layout.difference(other, one)) / 2
    return with_data(first, difference[None]).isel(subject=0, drop=True)
