"""DICOM's spatial registrations, rigid and deformable.

The file's own frame of reference, the registered one, is taken for the fixed image's, unless the
images' own frames of reference say otherwise.
"""

from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from regeval.errors import InputError
from regeval.io.dicom.files import dataset_of, entry_of, refusal_as
from regeval.io.dicom.volumes import normal_of, slice_affine
from regeval.io.header import check_size
from regeval.io.transforms.steps import Affine, Dense, Transform, affine_transform, checked_affine
from regeval.stack.grid import Grid
from regeval.warps.spaces import RAS_TO_LPS


def _matrix(items: Any) -> np.ndarray:
    """In RAS, of a sequence that is applied in its order."""
    stored = [np.array(one.FrameOfReferenceTransformationMatrix, float) for one in items or ()]
    total = reduce(lambda total, one: one.reshape(4, 4) @ total, stored, np.eye(4))
    return RAS_TO_LPS @ total @ RAS_TO_LPS


def _only(path: Path, sources: list) -> Any:
    if len(sources) != 1:
        raise InputError(
            f"{path}: registers {len(sources)} sets of images to its own, and one is needed"
        )
    return sources[0]


def _rigid(path: Path, dataset: Any) -> Transform:
    """Each item's matrix leads from its images to the registered frame."""
    items = dataset.RegistrationSequence
    matrices = [_matrix(item.MatrixRegistrationSequence[0].MatrixSequence) for item in items]
    frame = dataset.get("FrameOfReferenceUID")
    is_own = [item.get("FrameOfReferenceUID") == frame for item in items]
    if sum(is_own) != 1 or len(items) == 1:  # then the fixed images are those that stay in place
        is_own = [np.allclose(matrix, np.eye(4)) for matrix in matrices]
    pairs = list(zip(matrices, is_own, strict=True))
    own = next((matrix for matrix, is_so in pairs if is_so), np.eye(4))
    source = _only(path, [matrix for matrix, is_so in pairs if not is_so] or [own])
    return affine_transform(path, np.linalg.solve(source, own), "ras", "a DICOM registration")


def _item_with_a_grid(path: Path, dataset: Any) -> Any:
    items = dataset.DeformableRegistrationSequence
    return _only(path, [item for item in items if item.get("DeformableRegistrationGridSequence")])


def _vectors(path: Path) -> np.ndarray:
    with dataset_of(path) as dataset:
        grid = _item_with_a_grid(path, dataset).DeformableRegistrationGridSequence[0]
        order = "<" if dataset.file_meta.TransferSyntaxUID.is_little_endian else ">"
        values = np.frombuffer(grid.VectorGridData, f"{order}f4").astype(np.float32)
        return values.reshape(*grid.GridDimensions[::-1], 3).transpose(2, 1, 0, 3)


def _deformable(path: Path, dataset: Any) -> Transform:
    """A point x of the registered frame is post(pre(x) + vector(x)) in the source's."""
    item = _item_with_a_grid(path, dataset)
    grid = item.DeformableRegistrationGridSequence[0]
    shape = tuple(map(int, grid.GridDimensions))
    check_size(path, shape)
    if len(grid.VectorGridData) != 12 * np.prod(shape):
        raise InputError(
            f"{path}: the file is truncated or damaged: its vectors do not fill its grid"
        )
    axes = list(map(float, grid.ImageOrientationPatient))
    across, down, between = map(float, grid.GridResolution)
    position = list(map(float, grid.ImagePositionPatient))
    lattice = Grid(shape, slice_affine(position, axes, (down, across), between * normal_of(axes)))
    before, after = (
        checked_affine(path, _matrix(item.get(f"{when}DeformationMatrixRegistrationSequence")))
        for when in ("Pre", "Post")
    )
    by_vector = np.linalg.solve(before.matrix[:3, :3], RAS_TO_LPS[:3, :3])
    load = partial(_vectors, path.absolute())
    field = Dense(path, lattice, load, by_vector, lattice.affine[:3].copy(), extends=False)
    steps = field, Affine(after.matrix @ before.matrix)
    return Transform((path,), steps, "ras", "a deformable DICOM registration")


def read_registration(path: Path) -> Transform:
    kind = entry_of(path).kind
    if kind not in ("rigid", "deformable"):
        raise refusal_as(path, "a registration")
    with dataset_of(path) as dataset:
        transform = (_rigid if kind == "rigid" else _deformable)(path, dataset)
        registered = str(dataset.get("FrameOfReferenceUID", ""))
        items = dataset.get("RegistrationSequence") or dataset.DeformableRegistrationSequence
        keys = "FrameOfReferenceUID", "SourceFrameOfReferenceUID"
        sources = {str(item.get(key, "")) for item in items for key in keys} - {"", registered}
    is_stated = registered and len(sources) == 1
    return replace(transform, frames=(registered, *sources)) if is_stated else transform
