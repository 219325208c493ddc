"""`register`: the registration methods behind one call."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from regeval.core.group import Group, GroupLike
from regeval.engine.cache import cached_task
from regeval.engine.tasks import compute
from regeval.errors import InputError, check_choice, check_positive
from regeval.io.atomic import make_folder
from regeval.io.images import is_source, open_subjects
from regeval.io.paths import Source
from regeval.registration.fluid import register_fluid
from regeval.registration.frame import aligned_frame, mean_frame
from regeval.registration.mdl.api import register_mdl
from regeval.registration.piecewise import register_groupwise, register_pairwise

TO_REFERENCE = {"fluid": register_fluid, "pairwise": register_pairwise}
TO_MEAN: dict[str, Callable[..., list[np.ndarray]]] = {
    "groupwise": register_groupwise,
    "mdl": partial(register_mdl, constrained=False),
    "mdl-constrained": partial(register_mdl, constrained=True),
}
METHODS = ("affine", *TO_REFERENCE, *TO_MEAN)


def register(
    stack: GroupLike | Source,
    method: str = "fluid",
    *,
    reference: str = "nearest",
    voxel_size: float | None = None,
    stiffness: float = 1.0,
    cache: str | Path | None = None,
) -> xr.DataArray:
    """Register a group of images. Every method starts from the affine one, and none folds.

    Parameters
    ----------
    stack
        A stack; or, for images on different grids, their files or what `open_subjects` returns.
    method
        "affine", "fluid" or "pairwise", to a reference; "groupwise", to the evolving mean; or
        "mdl" or "mdl-constrained", by description length.
    reference
        A subject's name, or "nearest" to or "farthest" from the mean image. Its grid is the
        grid of the fields.
    voxel_size
        Work and answer on voxels of this many millimetres, in place of the reference's own.
    stiffness
        Above 1 the deformable methods are smoother; below 1 they follow the images more closely.
    cache
        A folder that keeps each finished step, so that a second call goes on from there.

    Returns
    -------
    xarray.DataArray
        Pull fields for `warp`. `attrs["reference"]` names the reference.

    References
    ----------
    Twining et al., Evaluating Registration Without Ground Truth, section V-B.

    Examples
    --------
    >>> x, y = np.indices((40, 40))
    >>> blobs = np.array([np.exp(-((x - c) ** 2 + (y - 20) ** 2) / 50) for c in (20, 23)])
    >>> round(float(register(blobs, "affine", reference="0")[1, 20, 20, 0]), 1)
    3.0
    """
    check_choice("method", method, METHODS)
    stiffness = check_positive("stiffness", stiffness)
    if voxel_size is not None:
        voxel_size = check_positive("voxel_size", voxel_size)
    given: Any = stack
    subjects = Group.of(open_subjects(given) if is_source(given) else given)
    if len(subjects) < 2:
        raise InputError(
            f"registration needs at least two images, but got only {subjects[0].source}"
        )
    folder = None if cache is None else make_folder(Path(cache))
    frame = aligned_frame(subjects, str(reference), voxel_size, folder)
    deformations: list[np.ndarray | None] = [None] * len(subjects)
    if method in TO_MEAN:
        frame = mean_frame(frame)
        deformations[:] = TO_MEAN[method](frame.aligned(), frame.grid.spacing, stiffness, folder)
    elif method in TO_REFERENCE:
        images = frame.aligned()
        settings = {
            "fixed": images[frame.reference],
            "spacing": frame.grid.spacing,
            "stiffness": stiffness,
        }
        tasks = [
            None
            if i == frame.reference
            else cached_task(folder, TO_REFERENCE[method], moving=image, **settings)
            for i, image in enumerate(images)
        ]
        deformations = compute(tasks, method.capitalize())
    return frame.fields(deformations).assign_attrs(
        method=method, reference=frame.names[frame.reference]
    )
