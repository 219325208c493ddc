"""The metrics paper: how much of the true error does each common metric explain?"""

from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.group import Group, GroupLike, Subject
from regeval.core.labels import integer_labels
from regeval.core.stacks import grid_of, make_stack
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_count, check_positive
from regeval.io.label_tables import read_label_groups
from regeval.measures.field_metrics import region_table
from regeval.measures.label_metrics import label_metrics
from regeval.registration.demons import register_demons
from regeval.registration.fluid import register_fluid
from regeval.registration.masks import Aligned
from regeval.registration.piecewise import register_pairwise
from regeval.studies.classes import WHITE_MATTER, sided_classes
from regeval.studies.cohort import Cohort
from regeval.studies.explained_variance import ALPHA, METRICS, by_error_size, explained_variance
from regeval.studies.metric_claims import metric_claims
from regeval.warps.fields import make_fields, transformed, voxel_map
from regeval.warps.pull import warp
from regeval.warps.regional import PAPERS_VARIANCES, Variances, regional_field
from regeval.warps.resample import nearest
from regeval.warps.working import level_steps, working_image

__all__ = [
    "ALPHA",
    "by_error_size",
    "explained_variance",
    "measure_regions",
    "metric_claims",
    "simulated_case",
    "white_matter",
    "working_pairs",
]

LEFT_OUT = -1  # the label of what is brain, but no region


def _working_pair(
    image: np.ndarray,
    labels: np.ndarray,
    *,
    subject: Subject,
    label_map: Subject,
    voxel_size: float | None,
    left_out: Collection[int],
) -> tuple[xr.DataArray, xr.DataArray]:
    working = working_image(image, grid=subject.grid, source=subject.source, voxel_size=voxel_size)
    kept = [*range(subject.grid.ndim), 3]
    to_original = np.eye(4)
    to_original[np.ix_(kept, kept)] = working.to_original
    grid = Grid(working.values.shape, subject.grid.affine @ to_original)
    to_labels = voxel_map(subject.grid, label_map.grid, label_map.source) @ working.to_original
    points = transformed(grid.indices(), to_labels)
    regions = nearest(integer_labels(labels, label_map.source), points)
    regions = np.where(np.isin(regions, list(left_out)), LEFT_OUT, regions.astype(np.int32))
    return make_stack(working.values[None], grid), make_stack(regions[None], grid)


def _steps(grid: Grid, working_size: float | None) -> np.ndarray:
    factor = check_positive("a working size", working_size or 1e-9) / grid.spacing.min()
    return level_steps(grid.shape, grid.spacing, factor)


def _enlarged(field: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray:
    """A field on every `steps`-th voxel, by linear interpolation along each axis in turn."""
    field = field * np.float32(steps)
    for axis, (step, size) in enumerate(zip(steps, grid.shape, strict=True)):
        lower, past = np.divmod(np.arange(size), step)
        upper = np.minimum(lower + 1, field.shape[axis] - 1)
        shares = np.expand_dims(np.float32(past / step), tuple(range(1, field.ndim - axis)))
        below = field.take(lower, axis)
        field = below + shares * (field.take(upper, axis) - below)
    return field


def simulated_case(
    pair: tuple[xr.DataArray, xr.DataArray],
    entropy: list[int],
    *,
    working_size: float | None = None,
    variances: Sequence[float] = PAPERS_VARIANCES,
) -> xr.Dataset:
    """An image and its labels, a true field, and the target that the field makes of them.

    The field is smoothed on voxels of the `working_size`. On coarser ones it stays larger.
    """
    image, labels = pair
    grid = grid_of(image)
    steps = _steps(grid, working_size)
    coarse = labels.values[0][tuple(slice(None, None, step) for step in steps)]
    field = regional_field(
        np.where(coarse == LEFT_OUT, 0, coarse),
        spacing=grid.spacing * steps,
        entropy=entropy,
        variances=Variances.of(variances),
        brain=coarse != 0,
    )
    truth = make_fields(_enlarged(field, steps, grid)[None], grid)
    regions = labels.where(labels != LEFT_OUT, 0)
    case = {
        "image": image,
        "labels": regions,
        "truth": truth,
        "target": warp(image, truth),
        "target_labels": warp(regions, truth),
    }
    return xr.Dataset(case).compute(scheduler="synchronous")


def _demons(*, fixed: Aligned, moving: Aligned) -> np.ndarray:
    return register_demons(fixed=fixed.image, moving=moving.image, sigma=1, n_steps=15)


def _measure_case(
    pair: tuple[xr.DataArray, xr.DataArray],
    *,
    entropy: list[int],
    working_size: float | None,
    variances: Sequence[float],
) -> pd.DataFrame:
    case = simulated_case(pair, entropy, working_size=working_size, variances=variances)
    grid = grid_of(case.image)
    steps = _steps(grid, working_size)
    fixed, moving = (Aligned(stack.values[0]).shrunk(steps) for stack in (case.target, case.image))
    methods: dict[str, Callable[..., np.ndarray]] = {
        "fluid": partial(register_fluid, spacing=grid.spacing * steps, stiffness=1),
        "pairwise": partial(register_pairwise, spacing=grid.spacing * steps, stiffness=1),
        "demons": _demons,
    }
    tables = {}
    for name, method in methods.items():
        found = _enlarged(method(fixed=fixed, moving=moving), steps, grid)
        field = make_fields(found[None], grid)
        by_label = label_metrics(
            warp(case.labels, field),
            case.target_labels,
            images=warp(case.image, field),
            reference_image=case.target,
        )
        errors = {"true_error": found - case.truth.values[0]}
        regions = case.target_labels.values[0]
        by_field = region_table(
            found, regions, errors, grid=grid, mask=None, with_folded_volume=False
        )
        tables[name] = by_label.isel(subject=0, drop=True).to_dataframe().join(by_field)
    return pd.concat(tables, names=["registration"])[["true_error", *METRICS]]


def white_matter(cohort: Cohort, grouping: str) -> list[int]:
    """The labels of the cerebral white matter, by a table of classes or else by their names."""
    if grouping:
        return [
            label for label, group in read_label_groups(grouping).items() if group == WHITE_MATTER
        ]
    return list(sided_classes(cohort.label_names, [WHITE_MATTER]))


def working_pairs(
    images: GroupLike,
    labels: GroupLike | None,
    voxel_size: float | None,
    *,
    left_out: Collection[int] = (),
) -> dict[str, tuple[xr.DataArray, xr.DataArray]]:
    """Each subject's image and labels, cut to the head, at about `voxel_size`.

    The labels that are `left_out` get no transform of their own, and are not measured.
    """
    if labels is None:
        raise InputError("the metric study needs labels, since they drive its simulated fields")
    subjects = Group.of(images)
    tasks = [
        task(
            _working_pair,
            subject.data,
            label_map.data,
            subject=subject._replace(data=np.empty(0)),
            label_map=label_map._replace(data=np.empty(0)),
            voxel_size=voxel_size,
            left_out=left_out,
        )
        for subject, label_map in zip(
            subjects, Group.of(labels, "labels").paired_with(subjects, "labels"), strict=True
        )
    ]
    pairs = compute(tasks, "Reading")
    return dict(zip(subjects.names, pairs, strict=True))


def measure_regions(
    pairs: dict[str, tuple[xr.DataArray, xr.DataArray]],
    n_simulations: int,
    seed: int,
    *,
    working_size: float | None = None,
    variances: Sequence[float] = PAPERS_VARIANCES,
) -> pd.DataFrame:
    """One row for each subject, simulation, method and region: its true error and every metric.

    The fields are simulated and estimated on voxels of the `working_size`, which so sets the size
    of the errors. They are measured on the images' own voxels.
    """
    Variances.of(variances)
    cases = {}
    for index, (name, pair) in enumerate(pairs.items()):
        measure = partial(_measure_case, pair, working_size=working_size, variances=variances)
        for simulation in range(check_count("n_simulations", n_simulations, 1)):
            cases[name, simulation] = task(measure, entropy=[seed, index, simulation])
    tables = compute(list(cases.values()), "Simulating and registering")
    return pd.concat(tables, keys=list(cases), names=["subject", "simulation"])
