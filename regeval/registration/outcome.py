"""Which subjects a registration has left worse off than their headers had them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from regeval.core.grid import Grid
from regeval.engine.tasks import compute, task
from regeval.errors import warn
from regeval.registration.affine import DETAIL_LEVELS, by_headers
from regeval.registration.frame import Frame, on_points
from regeval.registration.masks import Aligned, shared_weights
from regeval.warps.fields import endpoints, transformed
from regeval.warps.working import WorkingImage, level_steps, local_detail

NOTICEABLE = 0.02  # a fall in correlation


def _detail_correlation(first: Aligned, second: Aligned, spacing: np.ndarray) -> float:
    """Much as the affine stage judges a pose."""
    n_across, n_patches = DETAIL_LEVELS[-1 if len(spacing) == 2 else -2]
    weights = shared_weights(first.mask, second.mask)
    n_voxels = first.image.size if weights is None else weights.sum()
    if not n_voxels > 1:
        return 0.0
    size = (n_voxels * spacing.prod()) ** (1 / len(spacing))
    steps = level_steps(first.image.shape, spacing, size / n_across / spacing.min())
    details = []
    for subject in (first, second):
        coarse = Aligned(subject.image, weights).shrunk(steps)
        details.append(
            local_detail(coarse.image, size / n_patches / (spacing * steps), coarse.mask)
        )
    sizes = np.linalg.norm(details[0]) * np.linalg.norm(details[1])
    return float(np.vdot(*details) / sizes) if sizes else 0.0


def _match(
    reference: Aligned,
    *,
    image: WorkingImage,
    matrix: np.ndarray,
    deformation: np.ndarray | None,
    spacing: np.ndarray,
) -> float:
    warped = _on_the_box(image, matrix, deformation, reference.image.shape)
    return _detail_correlation(reference, warped, spacing)


def _on_the_box(
    image: WorkingImage, matrix: np.ndarray, deformation: np.ndarray | None, shape: tuple[int, ...]
) -> Aligned:
    points = Grid.unplaced(shape).indices() if deformation is None else endpoints(deformation)
    return on_points(image, transformed(points, matrix))


def _matches(
    frame: Frame, matrices: list[np.ndarray], deformations: Sequence[np.ndarray | None]
) -> list[float]:
    """Each subject's correlation with the reference, when all are moved so."""
    moves = list(zip(frame.images, matrices, deformations, strict=True))
    reference = _on_the_box(*moves[frame.reference], frame.box.shape)
    work = partial(_match, reference, spacing=frame.grid.spacing)
    return compute([task(work, image=i, matrix=m, deformation=d) for i, m, d in moves])


def warn_of_losses(frame: Frame, deformations: Sequence[np.ndarray | None]) -> None:
    fixed = frame.images[frame.reference]
    as_supplied = [
        by_headers(fixed, image) @ frame.matrices[frame.reference] for image in frame.images
    ]
    before = _matches(frame, as_supplied, [None] * len(as_supplied))
    after = _matches(frame, frame.matrices, deformations)
    losses = [
        f"{name} ({start:.2f} to {end:.2f})"
        for name, start, end in zip(frame.names, before, after, strict=True)
        if end < start - NOTICEABLE
    ]
    if losses:
        warn(
            f"the registration ended worse than it began, by correlation of local detail with "
            f"{frame.names[frame.reference]}, for {', '.join(losses)}. Look at the result, and try "
            "a mask or another method"
        )
