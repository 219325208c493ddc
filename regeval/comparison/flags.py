"""Quality control: which cases to look at, and the signs that a ranking is not to be trusted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from regeval.comparison.evaluation import CaseResult, Evaluation, Variables
from regeval.comparison.request import MethodInput
from regeval.comparison.stats.ranking import DIM
from regeval.errors import listed
from regeval.scores import outcome
from regeval.scores.convention_check import ProbeSamples, convention_warnings, warped_image_warnings
from regeval.scores.residual import Agreement, Residual

# In the order of how sure they are, which is that of the table.
LOST = "has lost most of its anatomy"
MIRRORED = "matches better mirrored"
SHIFTED = "matches better shifted as a whole"
UNMOVED = "was not moved, unlike the others"
OFF_ITS_LANDMARKS = "its TRE exceeds the tolerance"
EXCEEDS = "its estimated error exceeds the tolerance"
FAR_SOMEWHERE = "one place is far over the tolerance"
UNMATCHED = "no match was found within the search's reach"
MISALIGNED = "large residual misalignment"
UNLIKE = "matches far worse than the others"
FOLDED = "folds far more than the others"
GROSS = (LOST, MIRRORED, SHIFTED, UNMOVED)
_OVER = (OFF_ITS_LANDMARKS, EXCEEDS, FAR_SOMEWHERE)
REASONS = (*GROSS, *_OVER, UNMATCHED, MISALIGNED, UNLIKE, FOLDED)
STORED_WORDINGS = {"much of it would match better elsewhere": MISALIGNED}  # of release 0.1
# Programs compare a result's reasons, so those stay as they were released.
SHOWN_WORDINGS = dict.fromkeys([MISALIGNED, *STORED_WORDINGS], "large estimated error")

BETTER = 1.15  # times the match as it is
MOST_OF_THE_GAIN = 0.6  # of the attainable match, which a move of the whole must reach
HOPELESS = 0.6  # a share of the attainable match that is missed
FAR = 3.5  # robust standard deviations
# The least excess over the median that can be far. Even cases would else flag any difference.
LEAST_MISSED = 0.15
LEAST_LOG_SCORE = 0.4
LEAST_FOLDED = 0.01
SLIGHTLY_MISSED = 0.05
LEAST_SHARED = 1 / 3  # of the smaller foreground
# Estimated errors, in resolutions, which are about a quarter of a voxel.
EXACT = 6  # no mirror image can match better
NEAR = 20  # little overlap is no fault, as for the tiles of a mosaic
FAR_OFF = 48
LEAST_CASES = 5  # to say what is usual

# Shares of the median method's.
BLURRIER = 0.9
SMALLER = 0.93
LESS_COVERED = 0.95

FOLDED_METHOD = 1e-4  # share of the voxels
AGREEMENT = 0.8  # rank correlation


def _far_above(values: np.ndarray, least_excess: float) -> np.ndarray:
    """Which values lie far above the median. Among a few, that takes twice the least excess."""
    excess = values - np.median(values)
    if len(values) < LEAST_CASES:
        return excess > 2 * least_excess
    return excess > max(FAR * 1.4826 * np.median(np.abs(excess)), least_excess)


def _gross_fault(residual: Residual) -> str:
    """A fault that shows without any other case to compare with, or an empty reason."""
    enough = max(BETTER * residual.match, MOST_OF_THE_GAIN * residual.attainable)
    if residual.mirrored.max() > max(enough, residual.shifted.max()):
        return MIRRORED
    return SHIFTED if residual.shifted.max() > enough else ""


def reasons_for(cases: Sequence[CaseResult], scores: np.ndarray, tolerance: float) -> list[str]:
    """The surest reason for each case, or an empty one. The `tolerance` is 0 if there is none."""
    residuals = [case.residual for case in cases if case.residual]
    missed = np.array([residual.missed for residual in residuals])
    are_identity = np.array([case.is_identity for case in cases])
    gross = np.array(list(map(_gross_fault, residuals)))
    log_scores = np.log(np.maximum(scores, np.finfo(float).tiny))
    folded = np.nan_to_num([case.folded_share for case in cases])
    # The subject that served as the template has not moved either, but it matches.
    is_left_behind = (are_identity.mean() < 0.5) & (missed > np.median(missed) + SLIGHTLY_MISSED)
    is_misplaced = _far_above(missed, LEAST_MISSED) | (missed > HOPELESS)
    # Noise matches a little better elsewhere too, but nowhere well.
    attainable = np.array([residual.attainable for residual in residuals])
    could_match = attainable >= np.median(attainable) / 2
    estimates = [case.error for case in cases]
    errors = np.array([one.summary.error / one.resolution if one else np.nan for one in estimates])
    shared = np.array([case.shared_anatomy for case in cases])
    judged = [one.summary if one and tolerance else outcome.ErrorSummary() for one in estimates]
    is_mirrored = np.array([one.doubt == outcome.MIRRORED for one in judged])
    applies = {
        LOST: (shared < LEAST_SHARED) & ~(errors < NEAR),
        MIRRORED: is_mirrored | ((gross == MIRRORED) & ~(errors < EXACT)),
        UNMOVED: are_identity & is_left_behind,
        SHIFTED: gross == SHIFTED,
        OFF_ITS_LANDMARKS: [one.landmarks.within > tolerance for one in judged],
        EXCEEDS: [outcome.judge(one, tolerance).word == "fail" for one in judged],
        FAR_SOMEWHERE: [outcome.is_far_off_somewhere(one, tolerance) for one in judged],
        UNMATCHED: [one.reason == outcome.NO_MATCH for one in judged],
        MISALIGNED: (is_misplaced & could_match) | (errors > FAR_OFF),
        UNLIKE: _far_above(log_scores, LEAST_LOG_SCORE) | is_misplaced,
        FOLDED: _far_above(folded, max(LEAST_FOLDED, 2 * np.median(folded))),
    }
    return np.select(list(applies.values()), list(applies), "").tolist()


def _is_off_the_template(agreement: Agreement) -> bool:
    """Whether the group's mean is further from the template than its subjects are from it."""
    residual = agreement.with_template
    assert residual is not None
    usual = np.median([subject.missed for subject in agreement.subjects])
    return bool(_gross_fault(residual) or residual.missed > usual + 2 * SLIGHTLY_MISSED)


def flag_variables(evaluation: Evaluation, scores: xr.Dataset) -> Variables:
    dim = evaluation.request.case_dim
    name = next(one for one in ("subject_score", "pair_misfit", "score") if one in scores)
    by_case = scores[name].to_numpy()
    methods = evaluation.methods.values()
    tolerance = evaluation.request.options.tolerance or 0
    by_method = zip(methods, by_case, strict=True)
    reasons = np.array([reasons_for(one.cases, row, tolerance) for one, row in by_method], str)
    variables: Variables = {"flagged": ((DIM, dim), reasons != ""), "reason": ((DIM, dim), reasons)}
    agreements = [method.agreement for method in methods if method.agreement]
    if residuals := [one.with_template for one in agreements if one.with_template]:
        variables["template_residual"] = DIM, [residual.distance for residual in residuals]
        variables["off_template"] = DIM, list(map(_is_off_the_template, agreements))
    return variables


def _template_warnings(evaluation: Evaluation) -> list[str]:
    unit = evaluation.request.reference.grid.unit
    messages = []
    for name, method in evaluation.methods.items():
        agreement = method.agreement
        if not (agreement and agreement.with_template and _is_off_the_template(agreement)):
            continue
        residual = agreement.with_template
        fault = _gross_fault(residual)
        how = f"its parts lie {residual.distance:.2g} {unit} or more from the template's"
        if fault == MIRRORED:
            how = "it matches better mirrored"
        elif fault == SHIFTED:
            length = agreement.patches.lengths[residual.shifted.argmax()]
            how = f"it matches better shifted by about {length:.2g} {unit}"
        messages.append(
            f"the images of {name} agree with each other better than their mean does with the "
            f"template, so the group is off the template: {how}"
        )
    return messages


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
        f"plain specificity and the label-free score disagree (rank correlation "
        f"{correlation:.2f}): specificity prefers {plain.idxmin()}, and the score "
        f"{misfit.idxmin()}. Specificity rewards over-fitting"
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
    method: str, inputs: Sequence[MethodInput], samples: Sequence[ProbeSamples | None]
) -> list[str]:
    """Warnings of misread fields. The tool's own warped images are the test, if there are any."""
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


def _overruled(evaluation: Evaluation) -> list[str]:
    """Where the images and the landmarks are each sure, and of opposite outcomes."""
    request = evaluation.request
    tolerance = request.options.tolerance
    if not tolerance or "landmarks" not in request.provides:
        return []
    messages = []
    summaries = evaluation.by_case(lambda case: case.error.summary)
    for method, cases in zip(request.methods, summaries, strict=True):
        names = [
            name
            for name, one in zip(request.case_names, cases, strict=True)
            if {outcome.judge(one, tolerance).word, outcome.by_the_images(one, tolerance).word}
            == {"pass", "fail"}
        ]
        if names:
            messages.append(
                f"the landmarks overrule the estimated error of {method} in {listed(names)}. Check "
                "that they were placed and read rightly"
            )
    return messages


def cautions_for(evaluation: Evaluation, result: xr.Dataset) -> list[str]:
    request = evaluation.request
    messages = [
        f"{method} failed on {case}, which is left out for all methods: {cause}"
        for method, causes in request.failures.items()
        for case, cause in causes.items()
    ]
    messages += convention_check(evaluation) + _template_warnings(evaluation)
    messages += _overruled(evaluation)
    if names := evaluation.pairs_with_nan:
        messages.append(f"voxels that are NaN for any method are left out for all: {listed(names)}")
    lacking = [name for name, given in request.cases[0].inputs.items() if not given.field]
    if not request.space and 0 < len(lacking) < len(request.methods):
        messages.append(f"without fields of {listed(lacking)}, all are ranked by warped images")
    if "labels" in request.provides and "dice" not in result:
        messages.append("no label is in both a fixed and a moving image, so there is no Dice")
    if not request.options.diagnose:
        return messages
    if "structures" in request.provides and "structure_error" not in result:
        messages.append("the fixed labels hold no structure")
    folded_shares = np.mean(evaluation.by_case(lambda case: case.folded_share), axis=1)
    messages += [
        f"the fields of {method} fold in {share:.2%} of their voxels"
        for method, share in zip(request.methods, folded_shares, strict=True)
        if share > FOLDED_METHOD
    ]
    if request.space:
        messages += _score_warnings(result) + _lost_labels(evaluation)
    return messages
