"""The metrics paper: how much of the true error does each common metric explain?"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from regeval.api.metrics import label_metrics
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_count, check_positive
from regeval.io.tables import read_label_groups
from regeval.metrics.fields import region_table
from regeval.metrics.labels import DISTANCES, OVERLAPS
from regeval.output.figures import spoken
from regeval.registration.fluid import register_fluid
from regeval.registration.piecewise import register_pairwise
from regeval.stack.grid import Grid
from regeval.stack.group import Group, GroupLike, Subject
from regeval.stack.labels import integer_labels
from regeval.stack.stacks import grid_of, make_stack
from regeval.studies.claims import Claim, if_enough, is_enough
from regeval.studies.classes import WHITE_MATTER, sided_classes
from regeval.studies.cohort import Cohort
from regeval.warps.fields import make_fields, transformed, voxel_map
from regeval.warps.perturbation import PAPERS_VARIANCES, Variances, regional_field
from regeval.warps.pull import warp
from regeval.warps.resample import nearest
from regeval.warps.smoothing import shrunk
from regeval.warps.working import Aligned, WorkingImage, level_steps, rescaled, working_image

DEMONS_STRIDES = (4, 2, 1)
LEFT_OUT = -1  # the label of what is brain, but no region

PAIRED = OVERLAPS + DISTANCES
FAMILIES = {
    "volume": [*(f"volume_{name}" for name in PAIRED), "pearson"],
    "boundary": [f"boundary_{name}" for name in PAIRED],
    "field": ["field_sd", "field_laplacian", "jacobian_sd", "jacobian_laplacian"],
}
METRICS = [name for names in FAMILIES.values() for name in names]
PAPER_R2 = {
    "volume_jaccard": 0.17,
    "boundary_jaccard": 0.32,
    "volume_average_hausdorff": 0.29,
    "boundary_average_hausdorff": 0.40,
    "volume_hausdorff": 0.11,
    "boundary_hausdorff": 0.11,
    "field_sd": 0.08,
}
ALPHA = 0.05
WORST = 0.01  # a share of the regions
POOLS = ("all regions", "without the worst 1%")
PAPERS_GROUP_SIZE = 2000

ImageAndLabels = tuple[xr.DataArray, xr.DataArray]


def register_demons(
    fixed: np.ndarray, moving: np.ndarray, sigma: float, n_steps: int
) -> np.ndarray:
    """The field in voxels that pulls `moving` onto `fixed`; `sigma` smooths it at each step."""
    import SimpleITK as sitk

    demons = sitk.DiffeomorphicDemonsRegistrationFilter()
    demons.SetNumberOfThreads(1)
    demons.SetNumberOfWorkUnits(1)
    demons.SetNumberOfIterations(n_steps)
    demons.SetStandardDeviations(sigma)
    smallest_grid = (2,) * fixed.ndim
    field = np.zeros((*smallest_grid, fixed.ndim), np.float32)
    for stride in DEMONS_STRIDES:
        steps = np.full(fixed.ndim, stride)
        small_fixed = shrunk(fixed, steps)
        small_moving = shrunk(moving, steps)
        field = rescaled(field, 0.5, small_fixed.shape)
        # ITK's axes are NumPy's in reverse.
        start = sitk.GetImageFromArray(field[..., ::-1].astype(float), isVector=True)
        itk_fixed = sitk.GetImageFromArray(small_fixed)
        itk_moving = sitk.GetImageFromArray(small_moving)
        found = demons.Execute(itk_fixed, itk_moving, start)
        field = sitk.GetArrayFromImage(found)[..., ::-1].astype(np.float32)
    return field


def _working_pair(
    working: WorkingImage, labels: np.ndarray, *, label_map: Subject, left_out: Collection[int]
) -> ImageAndLabels:
    kept = [*range(working.grid.ndim), 3]
    to_original = np.eye(4)
    to_original[np.ix_(kept, kept)] = working.to_original
    grid = Grid(working.values.shape, working.grid.affine @ to_original)
    to_labels = voxel_map(working.grid, label_map.grid, label_map.source) @ working.to_original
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
    pair: ImageAndLabels,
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


def _measure_case(case: xr.Dataset, working_size: float | None) -> pd.DataFrame:
    grid = grid_of(case.image)
    steps = _steps(grid, working_size)
    fixed, moving = (Aligned(stack.values[0]).shrunk(steps) for stack in (case.target, case.image))
    demons = partial(register_demons, sigma=1, n_steps=15)
    methods: dict[str, Callable[..., np.ndarray]] = {
        "fluid": partial(register_fluid, spacing=grid.spacing * steps, stiffness=1),
        "pairwise": partial(register_pairwise, spacing=grid.spacing * steps, stiffness=1),
        "demons": lambda fixed, moving: demons(fixed.image, moving.image),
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
        groups = read_label_groups(grouping)
        return [label for label, group in groups.items() if group == WHITE_MATTER]
    return list(sided_classes(cohort.label_names, [WHITE_MATTER]))


def working_pairs(
    images: GroupLike,
    labels: GroupLike | None,
    voxel_size: float | None,
    *,
    left_out: Collection[int] = (),
) -> dict[str, ImageAndLabels]:
    """Each subject's image and labels, cut to the head, at about `voxel_size`.

    The labels that are `left_out` get no transform of their own, and are not measured.
    """
    if labels is None:
        raise InputError("the metric study needs labels, since they drive its simulated fields")
    subjects = Group.of(images)
    label_maps = Group.of(labels, "labels").paired_with(subjects, "labels")
    read = partial(task, working_image, voxel_size=voxel_size)
    tasks = []
    for subject, label_map in zip(subjects, label_maps, strict=True):
        image = read(subject.data, grid=subject.grid, source=subject.source)
        bare = label_map._replace(data=np.empty(0))
        tasks.append(task(_working_pair, image, label_map.data, label_map=bare, left_out=left_out))
    pairs = compute(tasks, "Reading")
    return dict(zip(subjects.names, pairs, strict=True))


def measure_regions(
    pairs: dict[str, ImageAndLabels],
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

    def measure(pair: ImageAndLabels, entropy: list[int]) -> pd.DataFrame:
        case = simulated_case(pair, entropy, working_size=working_size, variances=variances)
        return _measure_case(case, working_size)

    cases = {}
    for index, (name, pair) in enumerate(pairs.items()):
        for simulation in range(check_count("n_simulations", n_simulations, 1)):
            cases[name, simulation] = task(measure, pair=pair, entropy=[seed, index, simulation])
    tables = compute(list(cases.values()), "Simulating and registering")
    return pd.concat(tables, keys=list(cases), names=["subject", "simulation"])


def _usable(regions: pd.DataFrame) -> pd.DataFrame:
    return regions[np.isfinite(regions).all(axis="columns")]


def _corrected_p_values(explained: xr.DataArray) -> xr.DataArray:
    """Paired t-tests between all metrics, after Bonferroni: dims (statistic, metric, other)."""
    pairs = list(combinations(METRICS, 2))
    blank = xr.full_like(explained.isel(group=0), np.nan)
    p_values = blank.expand_dims(other=METRICS, axis=2).copy()
    for a, b in pairs:
        gaps = explained.sel(metric=a).values - explained.sel(metric=b).values
        # Dice and Jaccard rank regions alike, so their ρ² differ by nothing.
        found = [stats.ttest_1samp(row, 0).pvalue if np.ptp(row) > 1e-9 else 1.0 for row in gaps]
        corrected = np.minimum(np.multiply(found, len(pairs)), 1)
        p_values.loc[:, a, b] = corrected
        p_values.loc[:, b, a] = corrected
    return p_values


def explained_variance(
    regions: pd.DataFrame, n_groups: int, group_size: int, seed: int
) -> xr.Dataset:
    """r² and ρ² of each metric against the true error, in random groups of regions.

    Regions where a metric is undefined or infinite, such as a lost label, are counted and left
    out. A group holds at most half of the rest.
    """
    usable = _usable(regions)
    size = min(check_count("group_size", group_size, 3), len(usable) // 2)
    if size < 3:
        raise InputError(
            f"only {len(usable)} regions could be measured; use more subjects or labels"
        )
    rng = np.random.default_rng(seed)
    n_groups = check_count("n_groups", n_groups, 2)
    groups = [usable.iloc[rng.choice(len(usable), size, replace=False)] for _ in range(n_groups)]
    squares = [
        [group.corr(kind).true_error[METRICS] ** 2 for group in groups]
        for kind in ("pearson", "spearman")
    ]
    explained = xr.DataArray(
        np.array(squares),
        dims=("statistic", "group", "metric"),
        coords={"statistic": ["r²", "ρ²"], "metric": METRICS},
    )
    p_values = _corrected_p_values(explained)
    attrs = {
        "n_regions": len(usable),
        "n_left_out": len(regions) - len(usable),
        "group_size": size,
        "median_error": float(usable.true_error.median()),
        "seed": seed,
    }
    return xr.Dataset({"explained": explained, "p_value": p_values}, attrs=attrs)


def by_error_size(pools: Mapping[float, pd.DataFrame]) -> xr.Dataset:
    """Each metric's r² over all the regions of each working size, and without the worst of them."""
    rows = []
    for regions in map(_usable, pools.values()):
        rest = regions[regions.true_error <= regions.true_error.quantile(1 - WORST)]
        squares = [part[METRICS].corrwith(part.true_error) ** 2 for part in (regions, rest)]
        row = {"pooled_r2": (("pool", "metric"), squares), "size_n_regions": len(regions)}
        rows.append(xr.Dataset(row | {"size_median_error": regions.true_error.median()}))
    coords = {"working_size": list(pools), "pool": list(POOLS), "metric": METRICS}
    return xr.concat(rows, "working_size").assign_coords(coords).sortby("working_size")


def metric_claims(results: xr.Dataset) -> list[Claim]:
    means = results.explained.mean("group")
    r2 = means.sel(statistic="r²").to_series()
    boundary_r2 = r2[FAMILIES["boundary"]].mean()
    volume_r2 = r2[[f"volume_{name}" for name in PAIRED]].mean()
    ratio = boundary_r2 / volume_r2
    best = str(r2.idxmax())
    top = means.max("statistic").to_series()
    rival = r2[[name for name in METRICS if "average_hausdorff" not in name]].idxmax()
    champion = r2[[name for name in METRICS if "average_hausdorff" in name]].idxmax()
    p_value = float(results.p_value.sel(statistic="r²", metric=champion, other=rival))
    smoothness = r2[FAMILIES["field"]]
    overlaps = r2[[f"{part}_{name}" for part in ("volume", "boundary") for name in OVERLAPS]]
    has_enough = is_enough(results.group_size, PAPERS_GROUP_SIZE)
    return [
        Claim(
            "No metric explains half the variance of the true error",
            "all r² and ρ² below 0.5",
            f"at most {top.max():.2f} ({spoken(top.idxmax())})",
            if_enough(top.max() < 0.5, has_enough),
        ),
        Claim(
            "Surface metrics explain about twice what volume metrics do (1.5 to 2.5 times "
            "the mean r²)",
            "about twice",
            f"{ratio:.2f} times",
            if_enough(1.5 <= ratio <= 2.5, has_enough),
        ),
        Claim(
            f"Average Hausdorff is the best metric (by r², corrected p < {ALPHA})",
            "r² = 0.40 on the surface",
            f"{r2[champion]:.2f} ({spoken(champion)}) against {r2[rival]:.2f} ({spoken(rival)}), "
            + ("p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"),
            if_enough(best == champion and p_value < ALPHA, has_enough),
        ),
        Claim(
            "The field's smoothness explains little (r² below that of every overlap)",
            "r² at most 0.08",
            f"at most {smoothness.max():.2f} ({spoken(smoothness.idxmax())}), against "
            f"{overlaps.min():.2f} ({spoken(overlaps.idxmin())})",
            if_enough(smoothness.max() < overlaps.min(), has_enough),
        ),
    ]
