"""The shuffle distance, which forgives a misalignment up to a chosen radius."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from regeval.core.stacks import StackLike, as_stack, on_grid_of, subjects_of, with_data
from regeval.engine.tasks import task
from regeval.errors import InputError, check_positive
from regeval.measures.shuffle_kernels import CHUNK, FAR, all_sums, chunk_sums, nearest_sums

BLOCK_VALUES = 2**21


class Neighbourhoods:
    """The padded layout and the rings of offsets for images of one shape and increasing radii."""

    def __init__(
        self, shape: tuple[int, ...], radii: Sequence[float], dtype: Any = np.float32
    ) -> None:
        self.shape, self.size, self.dtype = shape, int(np.prod(shape)), dtype
        reach = np.minimum(np.ceil(max(radii)) - 1, np.array(shape) - 1).astype(int)
        # One pad serves the end of a row and the start of the next.
        self.padded = (shape[0], *(shape + reach)[1:])
        strides = np.cumprod([1, *self.padded[:0:-1]])[::-1]
        steps = np.argwhere(np.ones(2 * reach + 1)) - reach
        lengths = np.linalg.norm(steps, axis=1)
        rings = [
            steps[(lengths > 0) & (lengths >= inner) & (lengths < outer)] @ strides
            for inner, outer in zip([0, *radii], radii, strict=False)
        ]
        rings = [np.resize(ring, -(-len(ring) // 4) * 4) for ring in rings]
        self.offsets, self.ends = np.concatenate(rings), np.cumsum([len(ring) for ring in rings])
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
        """Distances (radii, len(a), len(b)) between laid-out images."""
        return all_sums(a, b, self.starts, self.offsets, self.ends) / self.size

    def nearest_distances(self, a: np.ndarray, b: np.ndarray, row_best: np.ndarray) -> np.ndarray:
        """As `distances`, but huge where a pair is the least of neither its row nor its column."""
        return nearest_sums(a, b, self.starts, self.offsets, self.ends, row_best) / self.size

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The image of least differences between two laid-out images, at the largest radius."""
        out, sums = np.zeros_like(a), np.empty(len(self.ends))
        for start in self.starts:
            chunk_sums(a, b, start, self.offsets, self.ends, out[start : start + CHUNK], sums)
        return self._interior(out[None])[0].copy()


def _as_stacks(a: Any, b: Any, ndim: int | None) -> tuple[xr.DataArray, xr.DataArray, list[bool]]:
    """Both as stacks on one grid, and whether each was a single image."""
    given = [x if isinstance(x, xr.DataArray | da.Array) else np.asarray(x) for x in (a, b)]
    if ndim is None:
        plain = min(x.ndim for x in given)
        ndim = (
            2
            if plain == 3
            and given[0].shape[0] != given[1].shape[0]
            and given[0].ndim == given[1].ndim
            else min(plain, 3)
        )
        named = [x for x in given if isinstance(x, xr.DataArray)]
        ndim = named[0].ndim - ("subject" in named[0].dims) if named else ndim
    single = [
        "subject" not in x.dims if isinstance(x, xr.DataArray) else x.ndim == ndim for x in given
    ]
    first, second = (
        as_stack(
            x if not one else x.expand_dims("subject") if isinstance(x, xr.DataArray) else x[None]
        )
        for x, one in zip(given, single, strict=True)
    )
    return first, on_grid_of(second, first), single


def _neighbourhoods(a: xr.DataArray, b: xr.DataArray, radius: float) -> Neighbourhoods:
    # Differences are taken in floats that hold every value exactly, so unsigned ones cannot wrap.
    exact = np.float32 if np.result_type(a.dtype, b.dtype, np.float32) == np.float32 else np.float64
    return Neighbourhoods(a.shape[1:], [check_positive("radius", radius)], exact)


def _block(a: np.ndarray, b: np.ndarray, *, layout: Neighbourhoods, symmetric: bool) -> np.ndarray:
    a, b = layout.laid_out(a), layout.laid_out(b)
    forward = layout.distances(a, b)[0]
    return (forward + layout.distances(b, a)[0].T) / 2 if symmetric else forward


def _runs(stack: xr.DataArray, most: int) -> list[tuple[Any, int]]:
    data = stack.data
    if isinstance(data, da.Array):
        data = data.rechunk((most, *data.shape[1:]))
        return list(zip(data.to_delayed().ravel(), data.chunks[0], strict=True))
    return [
        (run, len(run))
        for start in range(0, len(data), most)
        for run in [data[start : start + most]]
    ]


def shuffle_distance(
    a: StackLike,
    b: StackLike,
    radius: float = 1.5,
    *,
    symmetric: bool = False,
    ndim: int | None = None,
) -> Any:
    """The mean over the pixels of `a` of the least difference to a nearby pixel of `b`.

    D(a, b) = mean over x of min over |y - x| < radius of |a(x) - b(y)|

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
    blocks = [
        [
            da.from_delayed(
                task(_block, rows, run, layout=layout, symmetric=symmetric), (m, n), float
            )
            for run, n in columns
        ]
        for rows, m in _runs(first, most)
    ]
    coords = {"subject_a": subjects_of(first), "subject_b": subjects_of(second)}
    attrs = {"radius": radius, "symmetric": int(symmetric)}
    matrix = xr.DataArray(da.block(blocks), coords, name="shuffle_distance", attrs=attrs)
    matrix = matrix.squeeze(
        [dim for dim, one in zip(coords, single, strict=True) if one], drop=True
    )
    return matrix if matrix.ndim else float(matrix)


def shuffle_difference(
    a: StackLike, b: StackLike, radius: float = 1.5, *, symmetric: bool = False
) -> xr.DataArray:
    """The image whose mean is the shuffle distance from image `a` to image `b`.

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
