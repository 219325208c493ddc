"""Solving p + field(p) = target by damped Newton steps on the field's linear interpolant."""

import numpy as np

from regeval.engine.jit import finite_kernel, inlined

TOLERANCE = 1e-3  # voxels
MOST_STEPS = 60
LEAST_DETERMINANT = 1e-4  # below this the cell is folded, and a plain step is taken


@inlined
def _cell(position: float, size: int) -> tuple[int, float, float]:
    """The cell, the place in it, and 0 outside the grid, where the field is constant."""
    clamped = min(max(position, 0.0), size - 1.0)
    lower = min(int(clamped), size - 2)
    inside = 1.0 if clamped == position else 0.0
    return lower, clamped - lower, inside


@inlined
def _bilinear(
    a: float, b: float, c: float, d: float, fx: float, fy: float
) -> tuple[float, float, float]:
    """Value and two slopes between corners (0, 0), (0, 1), (1, 0) and (1, 1)."""
    low, high = a + (b - a) * fy, c + (d - c) * fy
    value = low + (high - low) * fx
    x_slope = high - low
    y_slope = (b - a) + ((d - c) - (b - a)) * fx
    return value, x_slope, y_slope


@inlined
def _newton_2d(
    f: np.ndarray, x: float, y: float, tx: float, ty: float
) -> tuple[float, float, float]:
    """The squared residual at (x, y), and the step that would remove it."""
    i, fx, mx = _cell(x, f.shape[0])
    j, fy, my = _cell(y, f.shape[1])
    u, ux, uy = _bilinear(f[i, j, 0], f[i, j + 1, 0], f[i + 1, j, 0], f[i + 1, j + 1, 0], fx, fy)
    v, vx, vy = _bilinear(f[i, j, 1], f[i, j + 1, 1], f[i + 1, j, 1], f[i + 1, j + 1, 1], fx, fy)
    rx, ry = tx - x - u, ty - y - v
    error = rx * rx + ry * ry
    a, b = 1 + ux * mx, uy * my
    c, d = vx * mx, 1 + vy * my
    determinant = a * d - b * c
    if determinant < LEAST_DETERMINANT:
        a, b, c, d = 1.0, 0.0, 0.0, 1.0
        determinant = 1.0
    return error, (d * rx - b * ry) / determinant, (a * ry - c * rx) / determinant


@finite_kernel
def _solve_2d(field: np.ndarray, targets: np.ndarray, out: np.ndarray) -> None:
    for p in range(len(targets)):
        tx, ty = np.float64(targets[p, 0]), np.float64(targets[p, 1])
        x, y = np.float64(out[p, 0]), np.float64(out[p, 1])
        sx, sy = 0.0, 0.0
        best = 1e30
        for _ in range(MOST_STEPS):
            error, nx, ny = _newton_2d(field, x + sx, y + sy, tx, ty)
            if error < best:
                x, y = x + sx, y + sy
                sx, sy = nx, ny
                best = error
                if best < TOLERANCE**2:
                    break
            else:
                sx, sy = sx / 2, sy / 2
        out[p, 0], out[p, 1] = x, y


@inlined
def _trilinear(
    f: np.ndarray, i: int, j: int, k: int, c: int, fx: float, fy: float, fz: float
) -> tuple[float, float, float, float]:
    a, ax, ay = _bilinear(
        f[i, j, k, c], f[i, j + 1, k, c], f[i + 1, j, k, c], f[i + 1, j + 1, k, c], fx, fy
    )
    m = k + 1
    b, bx, by = _bilinear(
        f[i, j, m, c], f[i, j + 1, m, c], f[i + 1, j, m, c], f[i + 1, j + 1, m, c], fx, fy
    )
    return a + (b - a) * fz, ax + (bx - ax) * fz, ay + (by - ay) * fz, b - a


@finite_kernel
def _newton_3d(
    field: np.ndarray, x: float, y: float, z: float, target: tuple[float, float, float]
) -> tuple[float, float, float, float]:
    i, fx, mx = _cell(x, field.shape[0])
    j, fy, my = _cell(y, field.shape[1])
    k, fz, mz = _cell(z, field.shape[2])
    u, ux, uy, uz = _trilinear(field, i, j, k, 0, fx, fy, fz)
    v, vx, vy, vz = _trilinear(field, i, j, k, 1, fx, fy, fz)
    w, wx, wy, wz = _trilinear(field, i, j, k, 2, fx, fy, fz)
    rx, ry, rz = target[0] - x - u, target[1] - y - v, target[2] - z - w
    error = rx * rx + ry * ry + rz * rz
    a, b, c = 1 + ux * mx, uy * my, uz * mz
    d, e, f = vx * mx, 1 + vy * my, vz * mz
    g, h, m = wx * mx, wy * my, 1 + wz * mz
    determinant = a * (e * m - f * h) - b * (d * m - f * g) + c * (d * h - e * g)
    if determinant < LEAST_DETERMINANT:
        return error, rx, ry, rz
    return (
        error,
        (rx * (e * m - f * h) + ry * (c * h - b * m) + rz * (b * f - c * e)) / determinant,
        (rx * (f * g - d * m) + ry * (a * m - c * g) + rz * (c * d - a * f)) / determinant,
        (rx * (d * h - e * g) + ry * (b * g - a * h) + rz * (a * e - b * d)) / determinant,
    )


@finite_kernel
def _solve_3d(field: np.ndarray, targets: np.ndarray, out: np.ndarray) -> None:
    for p in range(len(targets)):
        target = np.float64(targets[p, 0]), np.float64(targets[p, 1]), np.float64(targets[p, 2])
        x, y, z = np.float64(out[p, 0]), np.float64(out[p, 1]), np.float64(out[p, 2])
        sx, sy, sz = 0.0, 0.0, 0.0
        best = 1e30
        for _ in range(MOST_STEPS):
            error, nx, ny, nz = _newton_3d(field, x + sx, y + sy, z + sz, target)
            if error < best:
                x, y, z = x + sx, y + sy, z + sz
                sx, sy, sz = nx, ny, nz
                best = error
                if best < TOLERANCE**2:
                    break
            else:
                sx, sy, sz = sx / 2, sy / 2, sz / 2
        out[p, 0], out[p, 1], out[p, 2] = x, y, z


def preimages(
    field: np.ndarray, targets: np.ndarray, start: np.ndarray | None = None
) -> np.ndarray:
    """The points that a finite `field` (*grid, ndim) carries to `targets` (..., ndim).

    Where the field folds there may be several or none, and the best one found is returned.
    """
    ndim = field.shape[-1]
    flat = np.ascontiguousarray(targets, np.float32).reshape(-1, ndim)
    guesses = flat if start is None else start
    points = np.array(guesses, np.float32, order="C").reshape(-1, ndim)
    solve = _solve_2d if ndim == 2 else _solve_3d
    solve(np.ascontiguousarray(field, np.float32), flat, points)
    return points.reshape(targets.shape)
