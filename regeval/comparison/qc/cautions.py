"""Signs that a ranking is not to be trusted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from regeval.comparison.evaluate.results import Evaluation
from regeval.comparison.qc.flags import template_warnings
from regeval.comparison.request import MethodInput
from regeval.errors import listed
from regeval.measures.convention_check import Samples, convention_warnings, warped_image_warnings

# Shares of the median method's.
BLURRIER = 0.9
SMALLER = 0.93
LESS_COVERED = 0.95

FOLDED = 1e-4  # share of the voxels
AGREEMENT = 0.8  # rank correlation


def _lagging(values: xr.DataArray, threshold: float) -> list[tuple[Any, float, Any]]:
    """Methods under `threshold` of the median one: name, shortfall, and that median method."""
    ordered = values.to_series().dropna().sort_values()
    if ordered.empty or not ordered.iloc[len(ordered) // 2] > 0:
        return []
    usual = ordered.index[len(ordered) // 2]
    shares = ordered / ordered[usual]
    return [(name, 1 - share, usual) for name, share in shares.items() if share < threshold]


def _disagreement(result: xr.Dataset) -> list[str]:
    plain = result.specificity.to_series()
    misfit = result.misfit.to_series()
    if min(plain.nunique(), misfit.nunique()) < 2:
        return []
    correlation = round(plain.rank().corr(misfit.rank()), 2)  # as the warning prints it
    could_be_best = result.standing.sel(registration=plain.idxmin()) == 1
    all_are_tied = result.standing.max() == 1
    if could_be_best and (correlation >= AGREEMENT or all_are_tied):
        return []
    return [
        f"plain specificity and misfit disagree (rank correlation {correlation:.2f}): specificity "
        f"prefers {plain.idxmin()} and misfit {misfit.idxmin()}. Specificity rewards over-fitting"
    ]


def _score_warnings(result: xr.Dataset) -> list[str]:
    """Of a group: what its methods do that changes plain specificity, or that misfit charges."""
    messages = [
        f"the images of {name} are blurrier than those of {usual} (gradients {gap:.0%} "
        "weaker), and blur lowers plain specificity"
        for name, gap, usual in _lagging(result.sharpness, BLURRIER)
    ]
    messages += [
        f"the foreground is {gap:.0%} smaller in the frame for {name} than for {usual}, which "
        "changes plain specificity"
        for name, gap, usual in _lagging(result.foreground_share, SMALLER)
    ]
    if result.ranked_by == "misfit":
        messages += [
            f"the fields of {name} reach {gap:.0%} less of the originals than those of {usual}"
            for name, gap, usual in _lagging(result.coverage, LESS_COVERED)
        ]
        messages += _disagreement(result)
    elif result.folded_share.notnull().any():
        messages.append("not every method has fields, so the ranking is by plain specificity")
    return messages


def _lost_labels(evaluation: Evaluation) -> list[str]:
    parts = {name: method.overlap for name, method in evaluation.methods.items()}
    kept = {name: set(part.label_names.tolist()) for name, part in parts.items() if part}
    everyone = set().union(*kept.values())
    return [
        f"{name} has lost labels that other methods have ({listed(sorted(everyone - labels))}), "
        "which can flatter its overlap"
        for name, labels in kept.items()
        if everyone - labels
    ]


def convention_messages(
    method: str, inputs: Sequence[MethodInput], samples: Sequence[Samples | None]
) -> list[str]:
    """If there are any, the tool's own warped images are the test of how its fields were read."""
    what = f"the transforms of {method}"
    pairs = zip(inputs, samples, strict=True)
    if of_warped := [found for given, found in pairs if found and given.warped]:
        return warped_image_warnings(of_warped, what)
    return convention_warnings(list(filter(None, samples)), what) if any(samples) else []


def convention_check(evaluation: Evaluation) -> list[str]:
    request = evaluation.request
    by_method = zip(request.methods, evaluation.by_case(lambda case: case.samples), strict=True)
    return [
        message
        for method, samples in by_method
        for message in convention_messages(method, request.inputs_of(method), samples)
    ]


def cautions_for(evaluation: Evaluation, result: xr.Dataset) -> list[str]:
    request = evaluation.request
    messages = [
        f"{method} failed on {case}, which is left out for all methods: {cause}"
        for method, causes in request.failures.items()
        for case, cause in causes.items()
    ]
    messages += convention_check(evaluation) + template_warnings(evaluation)
    if names := evaluation.pairs_with_nan:
        messages.append(f"voxels that are NaN for any method are left out for all: {listed(names)}")
    lacking = [name for name, given in request.cases[0].inputs.items() if not given.field]
    if not request.space and 0 < len(lacking) < len(request.methods):
        messages.append(f"without fields of {listed(lacking)}, all are ranked by warped images")
    if "labels" in request.provides and "dice" not in result:
        messages.append("no label is in both a fixed and a moving image, so there is no Dice")
    if not request.options.diagnose:
        return messages
    folded_shares = np.mean(evaluation.by_case(lambda case: case.folded_share), axis=1)
    messages += [
        f"the fields of {method} fold in {share:.2%} of their voxels"
        for method, share in zip(request.methods, folded_shares, strict=True)
        if share > FOLDED
    ]
    return (
        messages + _score_warnings(result) + _lost_labels(evaluation) if request.space else messages
    )
