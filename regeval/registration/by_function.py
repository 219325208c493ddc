"""Registration by a user's own function, which starts from the affines as every method does."""

import inspect
from contextlib import suppress

import numpy as np
import xarray as xr

from regeval.engine.functions import UserFunction
from regeval.engine.tasks import compute, task
from regeval.registration.frame import AlignedFrame, warn_of_losses
from regeval.stack.grid import Grid
from regeval.stack.group import Group
from regeval.warps.fields import identity_field, voxel_map
from regeval.warps.foreground import fill_for
from regeval.warps.pull import pull_image
from regeval.warps.smoothing import blurred


def _on_grid(image: np.ndarray, *, own: Grid, grid: Grid, affine: np.ndarray) -> np.ndarray:
    """With its own intensities. For a coarser grid it is smoothed first, or it would alias."""
    image = np.asarray(image, np.float32)
    steps = grid.spacing.min() / own.spacing
    if steps.max() > 1.5:
        image = blurred(image, np.maximum(steps - 1, 0) / 2)
    matrix = voxel_map(grid, own) @ affine
    return pull_image(image, identity_field(grid), matrix, "linear", fill_for(image))


def _field(
    fixed: np.ndarray, moving: np.ndarray, *, method: UserFunction, grid: Grid, source: str
) -> np.ndarray:
    named = {}
    with suppress(TypeError, ValueError):  # a compiled function may have no signature
        if "spacing" in inspect.signature(method.function).parameters:
            named["spacing"] = grid.spacing.copy()
    images = (np.array(image, order="C") for image in (fixed, moving))  # it may change them
    field = method.array(source, (*grid.shape, grid.ndim), *images, **named)
    if not np.isfinite(field).all():
        raise method.refusal(source, "its field holds NaN or infinity")
    return np.array(field, np.float32, order="C")


def register_by_function(
    frame: AlignedFrame, subjects: Group, method: UserFunction
) -> xr.DataArray:
    images = [
        task(_on_grid, subject.data, own=subject.grid, grid=frame.grid, affine=affine)
        for subject, affine in zip(subjects, frame.reference_points(), strict=True)
    ]
    fixed = images[frame.reference]
    tasks = [
        task(_field, fixed, moving, method=method, grid=frame.grid, source=source)
        for moving, source in zip(images, subjects.sources, strict=True)
        if moving is not fixed
    ]
    deformations = compute(tasks, method.name)
    deformations.insert(frame.reference, None)
    box = tuple(map(slice, frame.corner, frame.corner + frame.box.shape))
    warn_of_losses(frame, [None if field is None else field[box] for field in deformations])
    fields = frame.fields(deformations, as_they_are=True)
    return fields.assign_attrs(method=method.name, reference=frame.names[frame.reference])
