"""Jacobian determinants of one displacement field in voxels, and removing its folds."""

import math
from itertools import count

import numpy as np
from scipy import ndimage

from regeval.engine.jit import inlined, kernel
from regeval.errors import InputError
from regeval.stack.layout import Layout

Vector = tuple[float, float, float]

LEAST_DETERMINANT = 0.02
LOCAL_ROUNDS = 60
SLAB_VOXELS = 2**16  # which stay in the processor's cache


@kernel
def _least_corner_2d(field: np.ndarray) -> np.ndarray:
    nx, ny, _ = field.shape
    least = np.empty((nx, ny), np.float32)
    for x in range(nx):
        for y in range(ny):
            least[x, y] = np.inf
            for sx in (-1, 1):
                for sy in (-1, 1):
                    if 0 <= x + sx < nx and 0 <= y + sy < ny:
                        xx = 1 + sx * (field[x + sx, y, 0] - field[x, y, 0])
                        yx = sx * (field[x + sx, y, 1] - field[x, y, 1])
                        xy = sy * (field[x, y + sy, 0] - field[x, y, 0])
                        yy = 1 + sy * (field[x, y + sy, 1] - field[x, y, 1])
                        least[x, y] = min(least[x, y], xx * yy - xy * yx)
    return least


@inlined
def _edge(field: np.ndarray, x: int, y: int, z: int, dx: int, dy: int, dz: int) -> Vector:
    """Where the unit edge that starts at a voxel goes."""
    return (
        field[x + dx, y + dy, z + dz, 0] - field[x, y, z, 0] + np.float32(dx),
        field[x + dx, y + dy, z + dz, 1] - field[x, y, z, 1] + np.float32(dy),
        field[x + dx, y + dy, z + dz, 2] - field[x, y, z, 2] + np.float32(dz),
    )


@inlined
def _least_of_two(a: Vector, b: Vector, c: Vector, d: Vector) -> float:
    n0, n1, n2 = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
    return min(n0 * c[0] + n1 * c[1] + n2 * c[2], n0 * d[0] + n1 * d[1] + n2 * d[2])


@kernel
def _least_corner_3d(field: np.ndarray) -> np.ndarray:
    nx, ny, nz, _ = field.shape
    least = np.empty((nx, ny, nz), np.float32)
    for x in range(nx):
        for y in range(ny):
            for z in range(nz):
                # At the border the one edge that exists stands for both.
                a0 = _edge(field, max(x - 1, 0), y, z, 1, 0, 0)
                a1 = _edge(field, min(x, nx - 2), y, z, 1, 0, 0)
                b0 = _edge(field, x, max(y - 1, 0), z, 0, 1, 0)
                b1 = _edge(field, x, min(y, ny - 2), z, 0, 1, 0)
                c0 = _edge(field, x, y, max(z - 1, 0), 0, 0, 1)
                c1 = _edge(field, x, y, min(z, nz - 2), 0, 0, 1)
                least[x, y, z] = min(
                    min(_least_of_two(a0, b0, c0, c1), _least_of_two(a0, b1, c0, c1)),
                    min(_least_of_two(a1, b0, c0, c1), _least_of_two(a1, b1, c0, c1)),
                )
    return least


def least_corner_determinant(field: np.ndarray) -> np.ndarray:
    """At each voxel, the least determinant over its one-sided differences.

    Central differences average these, and so miss a fold that alternates from voxel to voxel.

    >>> field = np.zeros((4, 2, 2))
    >>> field[1, :, 0] = 1.5
    >>> least_corner_determinant(field)[:, 0].tolist()
    [2.5, -0.5, -0.5, 1.0]
    """
    if min(field.shape[:-1]) < 2:
        raise InputError(f"a field of shape {field.shape} is too thin to differentiate")
    field = np.ascontiguousarray(field, np.float32)
    return (_least_corner_2d if field.ndim == 3 else _least_corner_3d)(field)


@kernel
def determinants_and_cofactors(gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the identity plus each matrix in `gradients` (n, ndim, ndim)."""
    determinants, out = np.empty(len(gradients), gradients.dtype), np.empty_like(gradients)
    for n in range(len(gradients)):
        a, b, d, e = (
            1 + gradients[n, 0, 0],
            gradients[n, 0, 1],
            gradients[n, 1, 0],
            1 + gradients[n, 1, 1],
        )
        if gradients.shape[1] == 2:
            out[n, 0, 0], out[n, 0, 1], out[n, 1, 0], out[n, 1, 1] = e, -d, -b, a
            determinants[n] = a * e - b * d
            continue
        c, f = gradients[n, 0, 2], gradients[n, 1, 2]
        g, h, i = gradients[n, 2, 0], gradients[n, 2, 1], 1 + gradients[n, 2, 2]
        out[n, 0, 0], out[n, 0, 1], out[n, 0, 2] = e * i - f * h, f * g - d * i, d * h - e * g
        out[n, 1, 0], out[n, 1, 1], out[n, 1, 2] = c * h - b * i, a * i - c * g, b * g - a * h
        out[n, 2, 0], out[n, 2, 1], out[n, 2, 2] = b * f - c * e, c * d - a * f, a * e - b * d
        determinants[n] = a * out[n, 0, 0] + b * out[n, 0, 1] + c * out[n, 0, 2]
    return determinants, out


@inlined
def _slope(before: np.ndarray, after: np.ndarray, span: int, out: np.ndarray) -> None:
    share = np.float32(1 / span) if span else np.float32(0)
    for c in range(len(out)):
        out[c] = (after[c] - before[c]) * share


@kernel
def _central_determinants(planes: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    """`order` is the plane of the component along each axis, or -1 along a slice's first."""
    n_planes, n_lines, length = out.shape
    slopes, one = np.zeros((3, 3, length), np.float32), np.float32(1)
    for a in range(n_planes):
        a0, a1 = max(a - 1, 0), min(a + 1, n_planes - 1)
        for b in range(n_lines):
            b0, b1 = max(b - 1, 0), min(b + 1, n_lines - 1)
            for row in range(3):
                if order[row] < 0:
                    continue
                plane, along = planes[order[row]], slopes[row, 2]
                _slope(plane[a0, b], plane[a1, b], a1 - a0, slopes[row, 0])
                _slope(plane[a, b0], plane[a, b1], b1 - b0, slopes[row, 1])
                line = plane[a, b]
                _slope(line, line[2:], 2, along[1:-1])
                along[0], along[-1] = line[1] - line[0], line[-1] - line[-2]
            for c in range(length):
                xx, xy, xz = slopes[0, 0, c] + one, slopes[0, 1, c], slopes[0, 2, c]
                yx, yy, yz = slopes[1, 0, c], slopes[1, 1, c] + one, slopes[1, 2, c]
                zx, zy, zz = slopes[2, 0, c], slopes[2, 1, c], slopes[2, 2, c] + one
                out[a, b, c] = (
                    xx * (yy * zz - yz * zy) - xy * (yx * zz - yz * zx) + xz * (yx * zy - yy * zx)
                )


def central_determinant(field: np.ndarray) -> np.ndarray:
    """The determinant by central differences, which are one-sided at the border."""
    shape = field.shape[:-1]
    if min(shape) < 2:
        raise InputError(f"a field of shape {field.shape} is too thin to differentiate")
    layout = Layout.of(field, len(shape))
    planes = layout.planes(np.asarray(field, np.float32))
    out = np.empty(planes.shape[1:], np.float32)
    _central_determinants(planes, layout.by_volume_axes(np.arange(len(shape)), fill=-1), out)
    return layout.image(out, shape)


def sdlogj(determinants: np.ndarray, mask: np.ndarray | None) -> float:
    """Learn2Reg's: the standard deviation of log(J + 3), two voxels or more from the border.

    >>> round(sdlogj(np.array([[-2.0, np.e**2 - 3]]), None), 4)
    1.0
    """
    inner = tuple(slice(2, -2) if size > 4 else slice(None) for size in determinants.shape)
    values = determinants[inner] if mask is None else determinants[inner][mask[inner]]
    values = values.T if determinants.flags.f_contiguous else values
    sums = np.zeros(3)
    for slab in np.array_split(values, values.size // SLAB_VOXELS + 1):
        # Counted from the identity's 4, or single precision would lose a small spread.
        logs = np.log(np.clip(slab + 3, 1e-9, 1e9) / 4).ravel()
        logs = logs if np.isfinite(logs.sum()) else logs[np.isfinite(logs)]
        sums += len(logs), logs.sum(), logs @ logs
    n_voxels, total, squares = sums
    return math.sqrt(max(squares / n_voxels - (total / n_voxels) ** 2, 0)) if n_voxels else np.nan


@kernel
def _inverted_volumes(field: np.ndarray, simplices: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """A slice is a volume with one z, whose triangles have a third edge of unit length."""
    nx, ny, nz, ndim = field.shape
    out, edges = np.zeros((nx, ny, nz), np.float32), np.eye(3)
    for x in range(nx - 1):
        for y in range(ny - 1):
            for z in range(max(nz - 1, 1)):
                for s in range(len(simplices)):
                    ox, oy, oz = simplices[s, 0, 0], simplices[s, 0, 1], simplices[s, 0, 2]
                    for e in range(ndim):
                        vx, vy, vz = (
                            simplices[s, e + 1, 0],
                            simplices[s, e + 1, 1],
                            simplices[s, e + 1, 2],
                        )
                        for c in range(ndim):
                            moved = (
                                field[x + vx, y + vy, z + vz, c] - field[x + ox, y + oy, z + oz, c]
                            )
                            edges[e, c] = moved + simplices[s, e + 1, c] - simplices[s, 0, c]
                    volume = signs[s] * (
                        edges[0, 0] * (edges[1, 1] * edges[2, 2] - edges[1, 2] * edges[2, 1])
                        - edges[0, 1] * (edges[1, 0] * edges[2, 2] - edges[1, 2] * edges[2, 0])
                        + edges[0, 2] * (edges[1, 0] * edges[2, 1] - edges[1, 1] * edges[2, 0])
                    )
                    if volume < 0:
                        out[x, y, z] -= volume
    return out


def folded_volume(field: np.ndarray) -> np.ndarray:
    """The volume, in voxels, that is turned inside out in the cell that starts at each voxel.

    A cell can be cut into simplices in two ways, which are averaged: two triangles each in 2D;
    four corner tetrahedra and a central one each in 3D.
    """
    ndim = field.shape[-1]
    corners = np.argwhere(np.ones([2] * ndim))
    steps = np.eye(ndim, dtype=int)
    simplices = np.array([np.vstack([corner, corner ^ steps]) for corner in corners])
    if ndim == 3:
        is_odd = corners.sum(axis=1) % 2 == 1
        simplices = np.vstack([simplices, [corners[~is_odd], corners[is_odd]]])
    signs = np.sign(np.linalg.det(simplices[:, 1:] - simplices[:, :1])) / (2 * math.factorial(ndim))
    volume = np.ascontiguousarray(field, np.float32).reshape(*field.shape[:2], -1, ndim)
    padded = np.pad(simplices, [(0, 0), (0, 0), (0, 3 - ndim)])
    return _inverted_volumes(volume, padded, signs).reshape(field.shape[:-1])


def _voxels_near(squeezed: np.ndarray, reach: int) -> tuple[np.ndarray, ...]:
    """The indices along each axis of the voxels within `reach` of a squeezed one, each once."""
    window = np.ones((2 * reach + 1,) * squeezed.ndim)
    offsets = np.argwhere(window) - reach
    near = (np.argwhere(squeezed)[:, None] + offsets).reshape(-1, squeezed.ndim)
    flat = np.ravel_multi_index(tuple(near.T), squeezed.shape, mode="clip")
    return np.unravel_index(np.unique(flat), squeezed.shape)


def _smooth_near(field: np.ndarray, squeezed: np.ndarray, reach: int) -> None:
    """Average the field with its neighbours within `reach` voxels of the squeezed ones."""
    here = _voxels_near(squeezed, reach)
    near = np.stack(here, axis=1)
    last = np.array(squeezed.shape) - 1
    units = np.eye(squeezed.ndim, dtype=int)
    steps = np.concatenate([units, -units])
    neighbours = (np.clip(near + step, 0, last) for step in steps)
    around = sum(field[tuple(voxels.T)] for voxels in neighbours)
    field[here] = (field[here] + around) / (len(steps) + 1)


def unfolded(field: np.ndarray) -> np.ndarray:
    """A copy of `field` (*grid, ndim) in which no one-sided Jacobian is below LEAST_DETERMINANT."""
    field = np.array(field, np.float32)
    for attempt in count():
        squeezed = least_corner_determinant(field) < LEAST_DETERMINANT
        if not squeezed.any():
            break
        if attempt < LOCAL_ROUNDS and squeezed.mean() < 0.02:
            _smooth_near(field, squeezed, 1 + attempt // 20)
        else:  # smoothing the whole ends, at worst, in a translation
            field = ndimage.gaussian_filter(field, 0.6, axes=range(field.ndim - 1), mode="nearest")
    return field
