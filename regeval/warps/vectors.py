"""Changing the coordinates of all the vectors of a field, in one sweep through memory."""

import numpy as np

from regeval.core.layout import Layout
from regeval.engine.jit import kernel


@kernel
def _combine(
    planes: np.ndarray,
    by_vector: np.ndarray,
    by_index: np.ndarray,
    shift: np.ndarray,
    longest: float,
    out: np.ndarray,
) -> tuple[int, int]:
    """`out` may be `planes`. Components that there are not stay zero."""
    vectors = np.zeros((3, planes.shape[3]), planes.dtype)
    first, second, third = vectors[0], vectors[1], vectors[2]
    limit = np.float32(longest)
    n_huge = n_missing = 0
    for a in range(planes.shape[1]):
        for b in range(planes.shape[2]):
            for component in range(len(planes)):
                stored, copy = planes[component, a, b], vectors[component]
                for c in range(len(copy)):
                    copy[c] = stored[c]
            for c in range(len(first)):
                u, v, w = first[c], second[c], third[c]
                n_huge += (abs(u) > limit) | (abs(v) > limit) | (abs(w) > limit)
                n_missing += (u != u) | (v != v) | (w != w)
            for axis in range(len(out)):
                line = out[axis, a, b]
                by_u, by_v, by_w = by_vector[axis, 0], by_vector[axis, 1], by_vector[axis, 2]
                start = by_index[axis, 0] * a + by_index[axis, 1] * b + shift[axis]
                step = by_index[axis, 2]
                for c in range(len(line)):
                    moved = by_u * first[c] + by_v * second[c] + by_w * third[c]
                    line[c] = moved + (start + step * np.int32(c))
    return n_huge, n_missing


def affine_of_vectors(
    vectors: np.ndarray,
    by_vector: np.ndarray,
    by_index: np.ndarray,
    longest: float = np.inf,
    *,
    overwrite: bool = False,
) -> tuple[np.ndarray, int, int]:
    """`by_vector @ v + by_index @ (i, 1)` at each voxel i of `vectors` (*grid, components).

    With `overwrite`, the result may take the place of `vectors`.

    Returns
    -------
    field : numpy.ndarray
        Float32, shape (*grid, len(by_vector)), with the grid's axes in memory as they were.
    n_huge, n_missing : int
        How many of the vectors had a component beyond `longest`, and how many had NaN.

    Examples
    --------
    >>> affine_of_vectors(np.ones((1, 2, 2)), 2 * np.eye(2), np.eye(2, 3))[0].tolist()
    [[[2.0, 2.0], [2.0, 3.0]]]
    """
    shape = vectors.shape[:-1]
    layout = Layout.of(vectors, len(shape))
    if vectors.dtype not in (np.float32, np.float64):
        vectors = vectors.astype(np.float32)
    planes = layout.planes(vectors)
    out = planes
    fits = planes.dtype == np.float32 and len(planes) == len(by_vector)
    if not (overwrite and fits and planes.flags.writeable):
        out = np.empty((len(by_vector), *planes.shape[1:]), np.float32)
    weights = np.zeros((len(by_vector), 3))
    weights[:, : vectors.shape[-1]] = by_vector
    steps = np.ascontiguousarray(layout.by_volume_axes(by_index[:, :-1]), float)
    shift = np.array(by_index[:, -1], float)
    n_huge, n_missing = _combine(planes, weights, steps, shift, longest, out)
    return layout.field(out, shape), n_huge, n_missing


def followed_by(field: np.ndarray, *, matrix: np.ndarray) -> np.ndarray:
    """The field that maps a voxel by `field`, and then by a homogeneous `matrix`."""
    by_index = (matrix - np.eye(len(matrix)))[:-1]
    if np.abs(by_index).max() < 1e-9:
        return np.asarray(field, np.float32)
    return affine_of_vectors(field, matrix[:-1, :-1], by_index)[0]
