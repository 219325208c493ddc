"""The metrics paper: how much of the true error does each common metric explain?"""

from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from regeval.core.grid import Grid
from regeval.core.group import Group, GroupLike, Subject
from regeval.core.labels import integer_labels
from regeval.core.stacks import grid_of, make_stack
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_count
from regeval.measures.field_metrics import field_metrics
from regeval.measures.label_metrics import DISTANCES, OVERLAPS, label_metrics
from regeval.registration.demons import register_demons
from regeval.registration.fluid import register_fluid
from regeval.registration.masks import Aligned
from regeval.registration.piecewise import register_pairwise
from regeval.studies.claims import Claim
from regeval.warps.fields import make_fields, transformed, voxel_map
from regeval.warps.pull import warp
from regeval.warps.regional import regional_field
from regeval.warps.resample import nearest
from regeval.warps.working import working_image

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


def _working_pair(
    image: np.ndarray,
    labels: np.ndarray,
    *,
    own: Subject,
    theirs: Subject,
    voxel_size: float | None,
) -> tuple[xr.DataArray, xr.DataArray]:
    working = working_image(image, grid=own.grid, source=own.source, voxel_size=voxel_size)
    kept = [*range(own.grid.ndim), 3]
    to_original = np.eye(4)
    to_original[np.ix_(kept, kept)] = working.to_original
    grid = Grid(working.values.shape, own.grid.affine @ to_original)
    to_labels = voxel_map(own.grid, theirs.grid, theirs.source) @ working.to_original
    points = transformed(grid.indices(), to_labels)
    regions = nearest(integer_labels(labels, theirs.source), points)
    return make_stack(working.values[None], grid), make_stack(regions[None], grid)


def simulated_case(pair: tuple[xr.DataArray, xr.DataArray], entropy: list[int]) -> xr.Dataset:
    """An image and its labels, a true field, and the target that the field makes of them."""
    image, labels = pair
    grid = grid_of(image)
    field = regional_field(labels.values[0], spacing=grid.spacing, entropy=entropy)
    truth = make_fields(field[None], grid)
    case = {
        "image": image,
        "labels": labels,
        "truth": truth,
        "target": warp(image, truth),
        "target_labels": warp(labels, truth),
    }
    return xr.Dataset(case).compute(scheduler="synchronous")


def _demons(*, fixed: Aligned, moving: Aligned) -> np.ndarray:
    return register_demons(fixed=fixed.image, moving=moving.image, sigma=1, n_steps=15)


def _measure_case(pair: tuple[xr.DataArray, xr.DataArray], *, entropy: list[int]) -> pd.DataFrame:
    case = simulated_case(pair, entropy)
    grid = grid_of(case.image)
    methods: dict[str, Callable[..., np.ndarray]] = {
        "fluid": partial(register_fluid, spacing=grid.spacing, stiffness=1),
        "pairwise": partial(register_pairwise, spacing=grid.spacing, stiffness=1),
        "demons": _demons,
    }
    tables = {}
    for name, method in methods.items():
        found = method(fixed=Aligned(case.target.values[0]), moving=Aligned(case.image.values[0]))
        field = make_fields(found[None], grid)
        by_label = label_metrics(
            warp(case.labels, field),
            case.target_labels,
            images=warp(case.image, field),
            reference_image=case.target,
        )
        by_field = field_metrics(field, case.target_labels, truth=case.truth)
        tables[name] = by_label.merge(by_field).isel(subject=0, drop=True).to_dataframe()
    return pd.concat(tables, names=["registration"])[["true_error", *METRICS]]


def working_pairs(
    images: GroupLike, labels: GroupLike | None, voxel_size: float | None
) -> dict[str, tuple[xr.DataArray, xr.DataArray]]:
    """Each subject's image and labels, cut to the head, at about `voxel_size`."""
    if labels is None:
        raise InputError("the metric study needs labels, since they drive its simulated fields")
    subjects = Group.of(images)
    tasks = [
        task(
            _working_pair,
            own.data,
            theirs.data,
            own=own._replace(data=np.empty(0)),
            theirs=theirs._replace(data=np.empty(0)),
            voxel_size=voxel_size,
        )
        for own, theirs in zip(
            subjects, Group.of(labels, "labels").paired_with(subjects, "labels"), strict=True
        )
    ]
    pairs = compute(tasks, "Reading")
    return dict(zip(subjects.names, pairs, strict=True))


def measure_regions(
    pairs: dict[str, tuple[xr.DataArray, xr.DataArray]], n_simulations: int, seed: int
) -> pd.DataFrame:
    """One row for each subject, simulation, method and region: its true error and every metric."""
    cases = {}
    for index, (name, pair) in enumerate(pairs.items()):
        measure = partial(_measure_case, pair)
        for simulation in range(check_count("n_simulations", n_simulations, 1)):
            cases[name, simulation] = task(measure, entropy=[seed, index, simulation])
    tables = compute(list(cases.values()), "Simulating and registering")
    return pd.concat(tables, keys=list(cases), names=["subject", "simulation"])


def _paired_p_value(gaps: np.ndarray) -> float:
    # Dice and Jaccard rank regions alike, so their ρ² differ by nothing.
    return stats.ttest_1samp(gaps, 0).pvalue if np.ptp(gaps) > 1e-9 else 1.0


def _corrected_p_values(explained: xr.DataArray) -> xr.DataArray:
    """Paired t-tests between all metrics, after Bonferroni: dims (statistic, metric, other)."""
    pairs = list(combinations(METRICS, 2))
    blank = xr.full_like(explained.isel(group=0), np.nan)
    p_values = blank.expand_dims(other=METRICS, axis=2).copy()
    for a, b in pairs:
        gaps = explained.sel(metric=a).values - explained.sel(metric=b).values
        found = np.array([_paired_p_value(row) for row in gaps])
        corrected = np.minimum(found * len(pairs), 1)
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
    usable = regions[np.isfinite(regions).all(axis="columns")]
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
        "seed": seed,
    }
    return xr.Dataset({"explained": explained, "p_value": p_values}, attrs=attrs)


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

    def said(name: object) -> str:
        return str(name).replace("_", " ")

    return [
        Claim(
            "No metric explains half the variance of the true error",
            "all r² and ρ² below 0.5",
            f"at most {top.max():.2f} ({said(top.idxmax())})",
            top.max() < 0.5,
        ),
        Claim(
            "Surface metrics explain about twice what volume metrics do (1.5 to 2.5 times "
            "the mean r²)",
            "about twice",
            f"{ratio:.2f} times",
            1.5 <= ratio <= 2.5,
        ),
        Claim(
            f"Average Hausdorff is the best metric (by r², corrected p < {ALPHA})",
            "r² = 0.40 on the surface",
            f"{r2[champion]:.2f} ({said(champion)}) against {r2[rival]:.2f} ({said(rival)}), "
            f"p = {p_value:.1g}",
            best == champion and p_value < ALPHA,
        ),
    ]
