"""What the validation and sensitivity studies share: perturbing a registered group by degrees."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from regeval.api.registration import register
from regeval.core.texture import check_group_size
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_count, check_positive, check_switch
from regeval.stack.stacks import grid_of, sources_of, subjects_of
from regeval.studies import PAPERS_ALIGN
from regeval.studies.claims import Claim, steps_claim
from regeval.warps.fields import make_fields
from regeval.warps.perturbation import RandomWarp, random_warp


def checked_levels(displacements: Sequence[float]) -> list[float]:
    """The distinct displacements in order, from the unperturbed group at 0."""
    checked = [check_positive("a displacement", level, or_zero=True) for level in displacements]
    levels = sorted({0.0, *checked})
    if len(levels) < 2:
        raise InputError("at least one displacement must be above zero")
    return levels


def instance_warp(
    shape: tuple[int, ...], displacement: float, instance: int, subject: int, seed: int
) -> RandomWarp:
    """Every subject, instance and displacement has a warp of its own."""
    entropy = [seed, instance, round(displacement * 1e6), subject]
    return random_warp(shape, entropy, displacement)


def instance_fields(
    stack: xr.DataArray, displacement: float, instance: int, seed: int, *, undoing: bool = False
) -> xr.DataArray:
    """Pull fields that perturb each subject of `stack`, or undo that; zero for no displacement."""
    grid = grid_of(stack)
    pulls = np.zeros((len(stack), *grid.shape, grid.ndim), np.float32)
    if displacement:
        for subject in range(len(stack)):
            drawn = instance_warp(grid.shape, displacement, instance, subject, seed)
            pulls[subject] = (drawn.push if undoing else drawn.pull)(displacement)
    return make_fields(pulls, grid, subjects_of(stack))


def over_instances(
    measure: Callable[[float, int], xr.Dataset], levels: list[float], n_instances: int
) -> xr.Dataset:
    """Run `measure(displacement, instance)` as one task for each combination."""
    instances = range(check_count("n_instances", n_instances, 2))
    tasks = [task(measure, level, instance) for level in levels for instance in instances]
    results = iter(compute(tasks, "Perturbing"))
    rows = [xr.concat([next(results) for _ in instances], "instance") for _ in levels]
    joined = xr.concat(rows, "displacement")
    displacement = ("displacement", levels, {"units": "voxels"})
    return joined.assign_coords(displacement=displacement, instance=list(instances))


def mean_and_error(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over warp instances, and its standard error."""
    spread = values.std("instance", ddof=1)
    return values.mean("instance"), spread / np.sqrt(values.sizes["instance"])


def overlap_claim(results: xr.Dataset) -> Claim:
    claim = "Overlap falls with displacement, under every weighting"
    if "overlap" not in results:
        return Claim(claim, "every step", "needs labels", None)
    return steps_claim(claim, results.overlap, "displacement", rising=False)


def is_registered(registered: object) -> bool:
    """Plain papermill passes `false` on as a text, which would count as true."""
    return (
        check_switch("registered", registered) if isinstance(registered, str) else bool(registered)
    )


def starting_fields(
    images: xr.DataArray, registered: bool, cache: Path | None, method: str = "groupwise"
) -> xr.DataArray:
    """The registration that an experiment starts from; or no warp if that is done already."""
    check_group_size(sources_of(images))
    if is_registered(registered):
        return instance_fields(images, 0, 0, 0)
    return register(images, method, cache=cache, align=PAPERS_ALIGN).compute()
