"""Which of one method's cases to look at, and why."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from regeval.comparison.evaluate.results import CaseResult, Evaluation
from regeval.comparison.measure import Variables
from regeval.comparison.stats.ranking import DIM
from regeval.measures.agreement import Agreement
from regeval.measures.residual import Residual

# In the order of how sure they are, which is that of the table.
LOST = "has lost most of its anatomy"
MIRRORED = "matches better mirrored"
SHIFTED = "matches better shifted as a whole"
UNMOVED = "was not moved, unlike the others"
UNMATCHED = "no match was found within the search's reach"
EXCEEDS = "its estimated error exceeds the tolerance"
MISALIGNED = "large residual misalignment"
UNLIKE = "matches far worse than the others"
FOLDED = "folds far more than the others"
REASONS = (LOST, MIRRORED, SHIFTED, UNMOVED, UNMATCHED, EXCEEDS, MISALIGNED, UNLIKE, FOLDED)
STORED_WORDINGS = {"much of it would match better elsewhere": MISALIGNED}  # of release 0.1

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


def _far_above(values: np.ndarray, least_excess: float) -> np.ndarray:
    """Among a few cases, only by twice the least excess."""
    excess = values - np.median(values)
    if len(values) < LEAST_CASES:
        return excess > 2 * least_excess
    return excess > max(FAR * 1.4826 * np.median(np.abs(excess)), least_excess)


def _gross_fault(residual: Residual) -> str:
    """One that needs no other case to be seen."""
    enough = max(BETTER * residual.match, MOST_OF_THE_GAIN * residual.attainable)
    if residual.mirrored.max() > max(enough, residual.shifted.max()):
        return MIRRORED
    return SHIFTED if residual.shifted.max() > enough else ""


def reasons_for(cases: Sequence[CaseResult], scores: np.ndarray) -> list[str]:
    """The surest reason for each case, or an empty one."""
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
    errors = np.array([case.error.in_resolutions if case.error else np.nan for case in cases])
    shared = np.array([case.shared_anatomy for case in cases])
    applies = {
        LOST: (shared < LEAST_SHARED) & ~(errors < NEAR),
        MIRRORED: (gross == MIRRORED) & ~(errors < EXACT),
        UNMOVED: are_identity & is_left_behind,
        SHIFTED: gross == SHIFTED,
        MISALIGNED: (is_misplaced & could_match) | (errors > FAR_OFF),
        UNLIKE: _far_above(log_scores, LEAST_LOG_SCORE) | is_misplaced,
        FOLDED: _far_above(folded, max(LEAST_FOLDED, 2 * np.median(folded))),
    }
    return np.select(list(applies.values()), list(applies), "").tolist()


def is_off_the_template(agreement: Agreement) -> bool:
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
    reasons = np.array(list(map(reasons_for, (method.cases for method in methods), by_case)), str)
    if "outcome" in scores:
        is_unexplained = ~np.isin(reasons, REASONS[: REASONS.index(UNMATCHED)])
        failures = np.where(scores.error.isnull(), UNMATCHED, EXCEEDS)
        reasons = np.where((scores.outcome == "fail") & is_unexplained, failures, reasons)
    variables: Variables = {"flagged": ((DIM, dim), reasons != ""), "reason": ((DIM, dim), reasons)}
    agreements = [method.agreement for method in methods if method.agreement]
    if residuals := [one.with_template for one in agreements if one.with_template]:
        variables["template_residual"] = DIM, [residual.distance for residual in residuals]
        variables["off_template"] = DIM, list(map(is_off_the_template, agreements))
    return variables


def template_warnings(evaluation: Evaluation) -> list[str]:
    unit = evaluation.request.reference.grid.unit
    messages = []
    for name, method in evaluation.methods.items():
        agreement = method.agreement
        if not (agreement and agreement.with_template and is_off_the_template(agreement)):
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
