"""The shuffle distance, which forgives a misalignment up to a chosen radius.

`plain_shuffle_distance` is the definition. `shuffle_matrix` gives the same values between all the
images of two stacks, lazily and a block of images at a time.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from regeval.engine.tasks import task
from regeval.kernels.shuffle import Neighbourhoods
from regeval.stack.stacks import subjects_of, with_data

BLOCK_VALUES = 2**21


def plain_shuffle_distance(a: np.ndarray, b: np.ndarray, radius: float) -> float:
    """The mean over the pixels of `a` of the least difference to a pixel of `b` within `radius`.

    >>> plain_shuffle_distance(np.array([[0, 8], [0, 0]]), np.array([[0, 0], [0, 6]]), 1.5)
    0.5
    """
    pixels = np.argwhere(np.ones(a.shape))
    is_near = cdist(pixels, pixels) < radius
    differences = np.abs(np.subtract.outer(a.ravel(), b.ravel(), dtype=float))
    return float(differences.min(axis=1, where=is_near, initial=np.inf).mean())


def shuffle_matrix(
    a: xr.DataArray, b: xr.DataArray, radius: float, *, symmetric: bool
) -> xr.DataArray:
    """The lazy distances between two stacks on one grid, with dims (subject_a, subject_b)."""
    layout = _neighbourhoods(a, b, radius)
    most = max(BLOCK_VALUES // layout.size, 1)
    columns = _runs(b, most)
    blocks = []
    for rows, n_rows in _runs(a, most):
        work = partial(task, _block, rows, layout=layout, symmetric=symmetric)
        blocks.append([da.from_delayed(work(run), (n_rows, n), float) for run, n in columns])
    coords = {"subject_a": subjects_of(a), "subject_b": subjects_of(b)}
    attrs = {"radius": radius, "symmetric": int(symmetric)}
    return xr.DataArray(da.block(blocks), coords, name="shuffle_distance", attrs=attrs)


def difference_image(
    a: xr.DataArray, b: xr.DataArray, radius: float, *, symmetric: bool
) -> xr.DataArray:
    """The image whose mean is the distance between two stacks of one image each."""
    layout = _neighbourhoods(a, b, radius)
    one, other = (layout.laid_out(stack.to_numpy())[0] for stack in (a, b))
    difference = layout.difference(one, other)
    if symmetric:
        difference = (difference + layout.difference(other, one)) / 2
    return with_data(a, difference[None]).isel(subject=0, drop=True)


def _neighbourhoods(a: xr.DataArray, b: xr.DataArray, radius: float) -> Neighbourhoods:
    # Differences are taken in floats that hold every value exactly, so unsigned ones cannot wrap.
    exact = np.float32 if np.result_type(a.dtype, b.dtype, np.float32) == np.float32 else np.float64
    return Neighbourhoods(a.shape[1:], [radius], exact)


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
