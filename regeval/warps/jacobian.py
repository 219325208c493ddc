"""Jacobian determinants of one displacement field (*grid, ndim) in voxels."""

import numpy as np

from regeval.errors import InputError
from regeval.jit import inlined, kernel

Vector = tuple[float, float, float]


@kernel
def _least_corner_2d(field: np.ndarray) -> np.ndarray:
    nx, ny, _ = field.shape
    least = np.full((nx, ny), np.inf, np.float32)
    for x in range(nx):
        for y in range(ny):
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
