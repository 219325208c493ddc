"""From the places of slices to a volume's grid."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from regeval.errors import InputError
from regeval.io.dicom.files import Slice
from regeval.io.orientation import RAS_TO_LPS

UNEVEN = 0.05  # of the usual step between slices
SAME_PLACE = 1e-3  # mm
SPLIT = "dcm2niix can split them"


def normal_of(axes: Sequence[float]) -> np.ndarray:
    return np.cross(axes[:3], axes[3:])


def affine_of(
    position: Sequence[float], axes: Sequence[float], spacing: Sequence[float], step: np.ndarray
) -> np.ndarray:
    """From (column, row, slice) to RAS. DICOM's `spacing` is between rows, and then columns."""
    columns = np.multiply(axes[:3], spacing[1]), np.multiply(axes[3:], spacing[0]), step, position
    return RAS_TO_LPS @ np.vstack([np.column_stack(columns), [0, 0, 0, 1]])


def _why_repeated(slices: Sequence[Slice]) -> str:
    if len({one.echo for one in slices}) > 1:
        return "several echoes"
    if len({one.part for one in slices}) > 1:
        return "several kinds of image, such as magnitude and phase"
    return "several time points or directions"


def stacked(
    path: Path, slices: Sequence[Slice], names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The order of two or more slices along their normal, and the step between them in LPS.

    The step comes from the positions, so a tilted gantry gives a sheared grid, as it should.
    """
    first = slices[0]
    for name, one in zip(names, slices, strict=True):
        if one.position is None or one.axes is None or first.axes is None:
            raise InputError(f"{path}: {name} does not say where it lies, so it cannot be stacked")
        if one.size != first.size or not np.allclose(one.axes, first.axes, atol=1e-3):
            raise InputError(
                f"{path}: {name} and {names[0]} differ in size or orientation; {SPLIT}"
            )
    positions = np.array([one.position for one in slices])
    heights = positions @ normal_of(first.axes or ())
    order = np.argsort(heights, kind="stable")
    steps = np.diff(positions[order], axis=0)

    def two_at(index: np.intp) -> str:
        return f"{names[order[index]]} and {names[order[index + 1]]}"

    rises = np.diff(heights[order])
    if rises.min() < SAME_PLACE:
        raise InputError(
            f"{path}: its DICOM slices are not evenly spaced: {two_at(rises.argmin())} lie in one "
            f"place, as it holds {_why_repeated(slices)}; {SPLIT}"
        )
    usual = steps[np.argsort(rises)[(len(rises) - 1) // 2]]
    strays = np.linalg.norm(steps - usual, axis=1)
    if strays.max() > UNEVEN * np.linalg.norm(usual):
        gap = strays.argmax()
        raise InputError(
            f"{path}: its DICOM slices are not evenly spaced: {two_at(gap)} are "
            f"{np.linalg.norm(steps[gap]):.3g} mm apart, and others {np.linalg.norm(usual):.3g} "
            "mm. Some may be missing; if not, dcm2niix can resample them"
        )
    return order, steps.mean(axis=0)
