"""Exact distances between sets of voxels, working only inside each set's bounding box."""

import numpy as np

from regeval.engine.jit import finite_kernel, kernel

FAR = np.float32(1e30)


@kernel
def label_boxes(codes: np.ndarray, n_codes: int) -> np.ndarray:
    """Each code's first index and stop along each axis of a volume, shape (codes, 2, 3)."""
    boxes = np.zeros((n_codes, 2, 3), np.int64)
    boxes[:, 0] = max(codes.shape)
    for x in range(codes.shape[0]):
        for y in range(codes.shape[1]):
            for z in range(codes.shape[2]):
                code = codes[x, y, z]
                if code:
                    for axis, index in enumerate((x, y, z)):
                        boxes[code, 0, axis] = min(boxes[code, 0, axis], index)
                        boxes[code, 1, axis] = max(boxes[code, 1, axis], index + 1)
    return boxes


@kernel
def boundary(inside: np.ndarray, is_slice: bool) -> np.ndarray:
    """Voxels with a face outside the set or the array. A slice is a volume with one x."""
    nx, ny, nz = inside.shape
    out = inside.copy()
    for x in range(nx) if is_slice else range(1, nx - 1):
        before, after = (x, x) if is_slice else (x - 1, x + 1)
        for y in range(1, ny - 1):
            for z in range(1, nz - 1):
                enclosed = (
                    inside[before, y, z]
                    & inside[after, y, z]
                    & inside[x, y - 1, z]
                    & inside[x, y + 1, z]
                )
                out[x, y, z] &= not (enclosed & inside[x, y, z - 1] & inside[x, y, z + 1])
    return out


@finite_kernel
def _lower_envelope(
    rows: np.ndarray, used: np.ndarray, position: int, step: np.float32, out: np.ndarray
) -> None:
    """out = min over the used rows i of rows[i] + ((position - i) step)^2."""
    out[:] = FAR
    for i in range(len(rows)):
        if used[i]:
            gap = (np.float32(position - i) * step) ** 2
            for z in range(len(out)):
                out[z] = min(out[z], rows[i, z] + gap)


@finite_kernel
def squared_distances(source: np.ndarray, wanted: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """From each `wanted` voxel to the nearest `source` voxel; other entries are arbitrary.

    One axis is settled at a time, and only for lines that hold a source or a wanted voxel.
    """
    nx, ny, nz = source.shape
    wanted_lines, source_planes = np.zeros((nx, ny), np.bool_), np.zeros(nx, np.bool_)
    wanted_columns = np.zeros(ny, np.bool_)
    for x in range(nx):
        for y in range(ny):
            wanted_lines[x, y] = wanted[x, y].any()
            wanted_columns[y] |= wanted_lines[x, y]
    along_z, source_lines = np.empty((ny, nz), np.float32), np.empty(ny, np.bool_)
    in_plane = np.empty((ny, nx, nz), np.float32)
    for x in range(nx):
        for y in range(ny):
            source_lines[y] = source[x, y].any()
            if source_lines[y]:
                last = -(10**6)
                for z in range(nz):
                    last = z if source[x, y, z] else last
                    along_z[y, z] = z - last
                last = 10**6
                for z in range(nz - 1, -1, -1):
                    last = z if source[x, y, z] else last
                    along_z[y, z] = (min(along_z[y, z], np.float32(last - z)) * spacing[2]) ** 2
        source_planes[x] = source_lines.any()
        for y in range(ny if source_planes[x] else 0):
            if wanted_columns[y]:
                _lower_envelope(along_z, source_lines, y, spacing[1], in_plane[y, x])
    out = np.empty(source.shape, np.float32)
    for y in range(ny):
        for x in range(nx):
            if wanted_lines[x, y]:
                _lower_envelope(in_plane[y], source_planes, x, spacing[0], out[x, y])
    return out
