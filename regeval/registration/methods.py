"""The registration methods, by their names."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from regeval.engine.cache import cached_task
from regeval.engine.tasks import compute
from regeval.registration.fluid import register_block_matching, register_fluid, register_with_search
from regeval.registration.frame import AlignedFrame, mean_frame, warn_of_losses
from regeval.registration.mdl.fit import register_mdl
from regeval.registration.piecewise import register_groupwise, register_pairwise
from regeval.stack.origins import BY_OWN_SEARCH, marked_as_own
from regeval.warps.working import Aligned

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
    frame: AlignedFrame, method: str, stiffness: float, cache: Path | None
) -> list[np.ndarray | None]:
    subjects = frame.aligned()
    fixed = subjects[frame.reference]
    work = TO_REFERENCE[method]
    fit = partial(cached_task, cache, work, spacing=frame.grid.spacing, stiffness=stiffness)
    tasks = [None if moving is fixed else fit(fixed=fixed, moving=moving) for moving in subjects]
    return compute(tasks, method.capitalize())


def _all_masked(frame: AlignedFrame) -> list[Aligned]:
    """Where all subjects are fitted together, the reference's mask serves those without one."""
    subjects = frame.aligned()
    shared = subjects[frame.reference].mask
    return [
        subject._replace(mask=shared) if subject.mask is None else subject for subject in subjects
    ]


def register_in_frame(
    frame: AlignedFrame, method: str, stiffness: float, cache: Path | None
) -> xr.DataArray:
    """The fields of one method, which starts from the affines of the `frame`."""
    deformations: Sequence[np.ndarray | None] = [None] * len(frame.names)
    if method in TO_MEAN:
        frame = mean_frame(frame)
        deformations = TO_MEAN[method](_all_masked(frame), frame.grid.spacing, stiffness, cache)
    elif method == "mdl-pairwise":
        how = (frame.grid.spacing, stiffness, cache)
        deformations = register_mdl(_all_masked(frame), *how, average=frame.reference)
    elif method in TO_REFERENCE:
        deformations = _to_the_reference(frame, method, stiffness, cache)
    warn_of_losses(frame, deformations)
    fields = marked_as_own(frame.fields(deformations), method in BY_OWN_SEARCH)
    return fields.assign_attrs(method=method, reference=frame.names[frame.reference])
