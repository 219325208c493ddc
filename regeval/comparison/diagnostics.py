"""Signs that a ranking is not to be trusted."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import spearmanr

from regeval.core.stacks import grid_of
from regeval.engine.tasks import compute, each_subject, task
from regeval.errors import listed
from regeval.measures.subjects import OUTLIER_Z
from regeval.warps.jacobian import central_determinant
from regeval.warps.working import FOREGROUND, intensity_range

BLURRIER, SMALLER, LESS_COVERED = 0.9, 0.93, 0.95  # shares of the median method's
FOLDED = 1e-4  # share of the voxels
AGREEMENT = 0.8  # rank correlation


def _look(image: np.ndarray, *, voxels: np.ndarray, spacing: np.ndarray) -> tuple[float, float]:
    """The root mean square gradient over the deviation, and the foreground's share."""
    image = np.where(voxels, image, np.nan).astype(np.float32)
    values = image[voxels]
    if values.min() == values.max():
        return np.nan, np.nan
    steps = [(np.diff(image, axis=axis) / size) ** 2 for axis, size in enumerate(spacing)]
    gradient = np.sqrt(sum(np.nansum(step, dtype=float) for step in steps) / len(values))
    low, bright = intensity_range(values, "an image")
    # Well above the background, so that blur does not pass for growth.
    return gradient / values.std(dtype=float), np.mean(
        values > low + 3 * FOREGROUND * (bright - low)
    )


def _folded_share(field: np.ndarray) -> float:
    return float(np.mean(central_determinant(field) <= 0))


def method_signs(
    stack: xr.DataArray, fields: xr.DataArray | None, voxels: np.ndarray
) -> dict[str, float]:
    spacing = grid_of(stack).spacing
    looks = [
        task(_look, image, voxels=voxels, spacing=spacing) for image in each_subject(stack.data)
    ]
    folds = (
        [np.nan]
        if fields is None
        else [task(_folded_share, field) for field in each_subject(fields.data)]
    )
    looks, folds = compute([looks, folds])
    sharpness, size = np.mean(looks, axis=0)
    return {"sharpness": sharpness, "foreground_share": size, "folded_share": float(np.mean(folds))}


def _lagging(values: xr.DataArray, threshold: float) -> list[tuple[Any, float, Any]]:
    """Methods under `threshold` of the median one: name, shortfall, and that median method."""
    ordered = values.to_series().dropna().sort_values()
    if ordered.empty or not ordered.iloc[len(ordered) // 2] > 0:
        return []
    usual = ordered.index[len(ordered) // 2]
    shares = ordered / ordered[usual]
    return [(name, 1 - share, usual) for name, share in shares.items() if share < threshold]


def _disagreement(result: xr.Dataset) -> list[str]:
    plain, robust = (result[name].to_series() for name in ("specificity", "robust_specificity"))
    if min(plain.nunique(), robust.nunique()) < 2:
        return []
    correlation = spearmanr(plain, robust).statistic
    if result.standing.sel(registration=plain.idxmin()) == 1 and (
        correlation >= AGREEMENT or result.standing.max() == 1
    ):
        return []
    return [
        f"plain and robust specificity disagree (rank correlation {correlation:.2f}): the "
        "plain score "
        f"prefers {plain.idxmin()} and the robust one {robust.idxmin()}. The plain one "
        "rewards over-fitting"
    ]


def trust_warnings(result: xr.Dataset, label_ids: dict[str, set]) -> list[str]:
    found = [
        f"the images of {name} are blurrier than those of {usual} (gradients {gap:.0%} "
        "weaker), and blur lowers plain specificity"
        for name, gap, usual in _lagging(result.sharpness, BLURRIER)
    ]
    found += [
        f"the brain is {gap:.0%} smaller in the frame for {name} than for {usual}, which "
        "changes plain specificity"
        for name, gap, usual in _lagging(result.foreground_share, SMALLER)
    ]
    found += [
        f"the fields of {name} fold in {share:.2%} of their voxels"
        for name, share in result.folded_share.to_series().items()
        if share > FOLDED
    ]
    if result.ranked_by == "robust_specificity":
        found += [
            f"the fields of {name} reach {gap:.0%} less of the originals than those of {usual}"
            for name, gap, usual in _lagging(result.coverage, LESS_COVERED)
        ]
        found += _disagreement(result)
    elif result.folded_share.notnull().any():
        found.append("not every method has fields, so the ranking is by plain specificity")
    everyone = set().union(*label_ids.values())
    found += [
        f"{name} has lost labels that other methods have ({listed(sorted(everyone - own))}), "
        "which can flatter its overlap"
        for name, own in label_ids.items()
        if everyone - own
    ]
    return found


def outliers(result: xr.Dataset) -> xr.DataArray:
    """`outlier_z` along one `case` dim of method and subject, for those that stand out."""
    cases = result.outlier_z.stack(case=("registration", "subject"))
    return cases[cases > OUTLIER_Z].sortby(-cases[cases > OUTLIER_Z])
