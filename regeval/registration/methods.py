"""`register`: the registration methods behind one call."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from regeval.engine.cache import cached_task
from regeval.engine.tasks import compute
from regeval.errors import InputError, check_choice, check_positive
from regeval.io.atomic import make_folder
from regeval.io.convert import Images, to_group
from regeval.registration.block_matching import register_block_matching
from regeval.registration.fluid import register_fluid, register_with_search
from regeval.registration.frame import ALIGNMENTS, Frame, aligned_frame, mean_frame
from regeval.registration.masks import Aligned, masks_for
from regeval.registration.mdl.method import register_mdl
from regeval.registration.outcome import warn_of_losses
from regeval.registration.piecewise import register_groupwise, register_pairwise

TO_REFERENCE: dict[str, Callable[..., np.ndarray]] = {
    "fluid": register_with_search,
    "plain-fluid": register_fluid,
    "pairwise": register_pairwise,
    "block-matching": register_block_matching,
}
TO_MEAN: dict[str, Callable[..., list[np.ndarray]]] = {
    "groupwise": register_groupwise,
    "mdl": register_mdl,
    "mdl-constrained": partial(register_mdl, constrained=True),
}
METHODS = ("affine", *TO_REFERENCE, *TO_MEAN, "mdl-pairwise")


def _to_the_reference(
    frame: Frame, method: str, stiffness: float, cache: Path | None
) -> list[np.ndarray | None]:
    subjects = frame.aligned()
    fixed = subjects[frame.reference]
    how = {"fixed": fixed, "spacing": frame.grid.spacing, "stiffness": stiffness}
    tasks = [
        None
        if subject is fixed
        else cached_task(cache, TO_REFERENCE[method], moving=subject, **how)
        for subject in subjects
    ]
    return compute(tasks, method.capitalize())


def _all_masked(frame: Frame) -> list[Aligned]:
    """Where all subjects are fitted together, the reference's mask serves those without one."""
    subjects = frame.aligned()
    shared = subjects[frame.reference].mask
    return [
        subject._replace(mask=shared) if subject.mask is None else subject for subject in subjects
    ]


def register(
    stack: Images,
    method: str = "fluid",
    *,
    reference: str = "nearest",
    voxel_size: float | None = None,
    stiffness: float = 1.0,
    cache: str | Path | None = None,
    align: str = "affine",
    mask: Images | None = None,
) -> xr.DataArray:
    """Register a group of images. Every method starts from the affine one, and none folds.

    A warning names each subject that ends less like the reference than it began.

    Parameters
    ----------
    stack
        A stack; or, for images on different grids, their files or what `open_subjects` returns.
    method
        "affine", "fluid", "plain-fluid" (without its search for large moves), "pairwise" or
        "block-matching", to a reference; "groupwise", to the evolving mean; or by description
        length, "mdl" or "mdl-constrained" to the mean, or "mdl-pairwise". Only
        "block-matching" suits images of different contrasts.
    reference
        A subject's name, or "nearest" to or "farthest" from the mean image. Its grid is the
        grid of the fields.
    voxel_size
        Work and answer on voxels of this many millimetres, in place of the reference's own.
    stiffness
        Above 1 the deformable methods are smoother; below 1 they follow the images more closely.
    cache
        A folder that keeps each finished step, so that a second call goes on from there.
    align
        The first stage. "affine" and "rigid" leave the headers' alignment only on good evidence;
        "always" takes the affine of best correlation, however slight the gain; "none" skips it.
    mask
        Only where this is not zero do the images count. One image is the reference's; a stack,
        files or a mapping give one for each subject.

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
    check_choice("alignment", align, ALIGNMENTS)
    stiffness = check_positive("stiffness", stiffness)
    if voxel_size is not None:
        voxel_size = check_positive("voxel_size", voxel_size)
    subjects = to_group(stack)
    if len(subjects) < 2:
        raise InputError(
            f"registration needs at least two images, but got only {subjects[0].source}"
        )
    masks = None if mask is None else masks_for(subjects, mask)
    folder = None if cache is None else make_folder(Path(cache))
    frame = aligned_frame(subjects, str(reference), voxel_size, folder, align=align, masks=masks)
    deformations: Sequence[np.ndarray | None] = [None] * len(subjects)
    if method in TO_MEAN:
        frame = mean_frame(frame)
        deformations = TO_MEAN[method](_all_masked(frame), frame.grid.spacing, stiffness, folder)
    elif method == "mdl-pairwise":
        how = (frame.grid.spacing, stiffness, folder)
        deformations = register_mdl(_all_masked(frame), *how, average=frame.reference)
    elif method in TO_REFERENCE:
        deformations = _to_the_reference(frame, method, stiffness, folder)
    warn_of_losses(frame, deformations)
    fields = frame.fields(deformations)
    return fields.assign_attrs(method=method, reference=frame.names[frame.reference])
