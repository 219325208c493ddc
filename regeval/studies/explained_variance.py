"""How much of the regions' true error each metric explains, and what that depends on."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from regeval.errors import InputError, check_count
from regeval.measures.label_metrics import DISTANCES, OVERLAPS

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


def _usable(regions: pd.DataFrame) -> pd.DataFrame:
    return regions[np.isfinite(regions).all(axis="columns")]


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
