"""What the validation and sensitivity studies share: spoiling a registered group by degrees."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from regeval.core.stacks import grid_of, sources_of, subjects_of
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_count, check_positive
from regeval.models.texture import check_group_size
from regeval.registration.methods import register
from regeval.warps.fields import make_fields
from regeval.warps.perturbation import RandomWarp, random_warp


def checked_levels(displacements: Sequence[float]) -> list[float]:
    """The distinct displacements in order, from the unperturbed group at 0."""
    levels = sorted(
        {0.0, *(check_positive("a displacement", d, or_zero=True) for d in displacements)}
    )
    if len(levels) < 2:
        raise InputError("at least one displacement must be above zero")
    return levels


def instance_warp(
    shape: tuple[int, ...], displacement: float, instance: int, subject: int, seed: int
) -> RandomWarp:
    """Every subject, instance and displacement has a warp of its own."""
    return random_warp(shape, [seed, instance, round(displacement * 1e6), subject], displacement)


def instance_fields(
    frame: xr.DataArray, displacement: float, instance: int, seed: int
) -> xr.DataArray:
    """Pull fields that spoil each subject of `frame`; zero at a displacement of 0."""
    grid = grid_of(frame)
    pulls = np.zeros((len(frame), *grid.shape, grid.ndim), np.float32)
    for subject in range(len(frame) if displacement else 0):
        pulls[subject] = instance_warp(grid.shape, displacement, instance, subject, seed).pull(
            displacement
        )
    return make_fields(pulls, grid, subjects_of(frame))


def over_instances(
    measure: Callable[..., xr.Dataset], levels: list[float], n_instances: int, **settings: Any
) -> xr.Dataset:
    """Run `measure(displacement=, instance=, **settings)` as one task for each combination."""
    instances = range(check_count("n_instances", n_instances, 2))
    tasks = [
        task(measure, displacement=d, instance=i, **settings) for d in levels for i in instances
    ]
    results = iter(compute(tasks, "Perturbing"))
    joined = xr.concat(
        [xr.concat([next(results) for _ in instances], "instance") for _ in levels], "displacement"
    )
    return joined.assign_coords(
        displacement=("displacement", levels, {"units": "voxels"}), instance=list(instances)
    )


def mean_and_error(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over warp instances, and its standard error."""
    spread = values.std("instance", ddof=1)
    return values.mean("instance"), spread / np.sqrt(values.sizes["instance"])


def starting_fields(images: xr.DataArray, registered: bool, cache: Path | None) -> xr.DataArray:
    """A groupwise registration, as the papers start from; or no warp if that is done already."""
    check_group_size(sources_of(images))
    if registered:
        return instance_fields(images, 0, 0, 0)
    return register(images, "groupwise", cache=cache).compute()
