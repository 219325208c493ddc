"""Which of one method's cases to look at, and why."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from regeval.comparison.agreement import Agreement
from regeval.measures.residual import Residual

# In the order of how sure they are, which is that of the table.
MIRRORED = "matches better mirrored"
SHIFTED = "matches better shifted as a whole"
UNMOVED = "was not moved, unlike the others"
MISALIGNED = "much of it would match better elsewhere"
UNLIKE = "matches far worse than the others"
FOLDED = "folds far more than the others"
REASONS = (MIRRORED, SHIFTED, UNMOVED, MISALIGNED, UNLIKE, FOLDED)

BETTER = 1.15  # times the match as it is
MOST_OF_THE_GAIN = 0.6  # of the attainable match, which a move of the whole must reach
HOPELESS = 0.6  # a share of the attainable match that is missed
FAR = 3.5  # robust standard deviations
# The least excess over the median that can be far. Even cases would else flag any difference.
LEAST_MISSED = 0.15
LEAST_LOG_SCORE = 0.4
LEAST_FOLDED = 0.01
SLIGHTLY_MISSED = 0.05
LEAST_CASES = 5  # to say what is usual


class Case(NamedTuple):
    residual: Residual
    score: float
    folded_share: float
    is_still: bool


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


def reasons_for(cases: Sequence[Case]) -> list[str]:
    """The surest reason for each case, or an empty one."""
    missed = np.array([own.residual.missed for own in cases])
    are_still = np.array([own.is_still for own in cases])
    gross = np.array([_gross_fault(own.residual) for own in cases])
    log_scores = np.log([max(own.score, np.finfo(float).tiny) for own in cases])
    folded = np.nan_to_num([own.folded_share for own in cases])
    # The subject that served as the template has not moved either, but it matches.
    is_left_behind = (are_still.mean() < 0.5) & (missed > np.median(missed) + SLIGHTLY_MISSED)
    is_misplaced = _far_above(missed, LEAST_MISSED) | (missed > HOPELESS)
    # Noise matches a little better elsewhere too, but nowhere well.
    attainable = np.array([own.residual.attainable for own in cases])
    could_match = attainable >= np.median(attainable) / 2
    applies = {
        MIRRORED: gross == MIRRORED,
        UNMOVED: are_still & is_left_behind,
        SHIFTED: gross == SHIFTED,
        MISALIGNED: is_misplaced & could_match,
        UNLIKE: _far_above(log_scores, LEAST_LOG_SCORE) | is_misplaced,
        FOLDED: _far_above(folded, max(LEAST_FOLDED, 2 * np.median(folded))),
    }
    return np.select(list(applies.values()), list(applies), "").tolist()


def case_variables(by_method: Sequence[Sequence[Case]], dims: tuple[str, str], unit: str) -> dict:
    reasons = np.array([reasons_for(cases) for cases in by_method], dtype=str)
    distances = [[own.residual.distance for own in cases] for cases in by_method]
    return {
        "flagged": (dims, reasons != ""),
        "reason": (dims, reasons),
        "residual": (dims, distances, {"units": unit}),
    }


def is_off_the_template(agreement: Agreement) -> bool:
    """Whether the group's mean is further from the template than its subjects are from it."""
    residual = agreement.with_template
    assert residual is not None
    usual = np.median([own.missed for own in agreement.subjects])
    return bool(_gross_fault(residual) or residual.missed > usual + 2 * SLIGHTLY_MISSED)


def template_variables(agreements: Sequence[Agreement], dim: str, unit: str) -> dict:
    distances = [own.with_template.distance for own in agreements if own.with_template]
    return {
        "template_residual": (dim, distances, {"units": unit}),
        "off_template": (dim, [is_off_the_template(own) for own in agreements]),
    }


def template_warnings(agreements: dict[str, Agreement], unit: str) -> list[str]:
    said = []
    for name, own in agreements.items():
        if own.with_template is None or not is_off_the_template(own):
            continue
        residual = own.with_template
        fault = _gross_fault(residual)
        how = f"its parts lie {residual.distance:.2g} {unit} or more from the template's"
        if fault == MIRRORED:
            how = "it matches better mirrored"
        elif fault == SHIFTED:
            length = own.patches.lengths[residual.shifted.argmax()]
            how = f"it matches better shifted by about {length:.2g} {unit}"
        said.append(
            f"the images of {name} agree with each other better than their mean does with the "
            f"template, so the group is off the template: {how}"
        )
    return said
