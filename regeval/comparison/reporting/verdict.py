"""The verdict of `compare` in plain words, and what would make it surer."""

import numpy as np
import pandas as pd
import xarray as xr

from regeval.comparison.evaluation import Measure
from regeval.comparison.record import record_of
from regeval.comparison.registry import decided_by, length_unit, ranked_by, truths_in
from regeval.comparison.reporting.tables import commonest, error_text, interval_name, position_text
from regeval.comparison.stats.ranking import (
    ENDS,
    case_dim,
    in_order,
    is_better,
    leaders,
    n_annotated,
    n_cases,
    winner_by,
)

MOST_NAMES = 8  # in a sentence
MOST_METHODS = 4  # whose error gets a sentence; the table has them all
BLURRIER = 0.9  # of the other originals' fineness
SMOOTHER = 0.001  # a gap in distortion; two affines differ by rounding alone
SPLIT = 0.15  # a share of the image: a method that is ahead on this much has a region of its own
WORDS = ("pass", "fail", "undecided")
WITHOUT_FIELDS = (
    "Only the warped images were scored: folds cannot be seen without the fields, and a warp that "
    "bends to fit looks perfect."
)
BY_CLICKING = (
    "A few minutes of clicking may settle it: match 60 points in the page or in Slicer, and give "
    "them to regeval settle; in Python, use suggest_points and settle."
)
CAVEAT = (
    "The estimates assume one anatomy in both images. They are for research, not for clinical "
    "decisions."
)
OWN_SEARCH = (
    "The search that judges also made the fields of {}, so they neither pass nor win on its word "
    "alone; the method plain-fluid does not use it."
)
FUSED = (
    "The label-free score chose and fused the fields of {}, so it favours them; only labels or "
    "landmarks can judge them fairly."
)


def in_words(names: list[str]) -> str:
    if len(names) > MOST_NAMES:
        return f"{', '.join(names[: MOST_NAMES - 1])} and {len(names) - MOST_NAMES + 1} others"
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def _lead(result: xr.Dataset, measure: Measure) -> str:
    """By how much the best method is ahead of the second."""
    best, second = in_order(result, measure)[:2]
    pair = result.sel(registration=best, against=second)
    gap, *interval = (abs(float(pair[measure.prefix + end])) for end in ENDS)
    low, high = sorted(interval)
    level = interval_name(result)
    if measure.higher_is_better:
        size = f"overlap is {gap:.3f} higher"
        return f"its {size} than that of {second} ({level} {low:.3f} to {high:.3f})"
    if measure.truth:
        size = f"error is {gap:.3g} {length_unit(result)} lower"
        return f"its {size} than that of {second} ({level} {low:.2g} to {high:.2g})"
    covers = "with the score's own error" if "share_ahead" in pair else "for the choice of subjects"
    size = f"score is {gap:.1f}% lower"
    return f"its {size} than that of {second} ({level} {low:.1f}% to {high:.1f}%, {covers})"


def _evidence(result: xr.Dataset, measure: Measure) -> str:
    everyone = f"{n_cases(result)} {case_dim(result)}s"
    if not measure.truth:
        return f"these {everyone}"
    if n_cases(result) == 1:
        return f"the {measure.truth} of this pair"
    count = n_annotated(result, measure)
    among = "all" if count == n_cases(result) else f"{count} of the"
    return f"the {measure.truth} of {among} {everyone}"


def _is_split(pair: xr.Dataset) -> bool:
    return SPLIT <= float(pair.share_ahead) <= 1 - SPLIT


def _why_it_is_open(result: xr.Dataset, best: str, rival: str) -> str:
    parts = result.keys() & {"mismatch", "distortion", "fineness"}
    table = pd.DataFrame({name: result[name].to_series()[[best, rival]] for name in parts})
    pair = result.sel(registration=rival, against=best)
    unsettled = "without labels this cannot be settled"
    if "fineness" in table and table.fineness.min() < BLURRIER * table.fineness.max():
        blurrier = table.fineness.idxmin()
        return f"{blurrier} was given blurrier originals, which are easier to match; {unsettled}"
    if "mismatch" in table and table.mismatch.max() > 1.02 * table.mismatch.min():
        closer, smoother = table.mismatch.idxmin(), table.distortion.idxmin()
        trade = f"{closer} matches the images more closely and {smoother} is smoother"
        if closer != smoother and np.ptp(table.distortion) > SMOOTHER:
            return f"{trade}; {unsettled}"
    if n_cases(result) > 1 and pair.difference <= pair.subject_margin:
        return (
            f"With {_evidence(result, ranked_by(result))}, {best} and {rival} cannot be told apart"
        )
    if _is_split(pair):
        return f"{best} fits better in some parts of the image and {rival} in others; {unsettled}"
    return f"The lead of {best} over {rival} is within the score's own error; {unsettled}"


def _failure_counts(result: xr.Dataset) -> dict[str, int]:
    counts = result.n_failed.to_series() if "n_failed" in result else {}
    return {str(name): int(count) for name, count in counts.items() if count}


def _open_verdict(result: xr.Dataset, measure: Measure) -> str:
    tied = leaders(result, measure)
    start = f"No clear winner by {measure.in_prose}"
    if len(tied) == 1 and _failure_counts(result).get(tied[0]):
        return f"No clear winner: {tied[0]} is the best by {measure.in_prose} only where it worked."
    if len(tied) == 1:
        return f"No clear winner: the labels and the landmarks disagree about {tied[0]}."
    if measure.truth or "share_ahead" not in result:
        return f"{start}: with {_evidence(result, measure)}, {in_words(tied)} cannot be told apart."
    return f"{start}: {in_words(tied)} are tied. {_why_it_is_open(result, *tied[:2])}."


def _label_free_view(result: xr.Dataset) -> str:
    """What the label-free score makes of the method that the labels or landmarks put first."""
    truth = decided_by(result) if decided_by(result).truth else truths_in(result)[0]
    first = in_order(result, truth)[0]
    score = ranked_by(result)
    preferred = in_order(result, score)[0]
    subject = "The label-free score" + ", specificity," * (score.name == "specificity")
    if decided_by(result) == score:
        return f"With {_evidence(result, truth)}, it comes first too, though not significantly."
    if is_better(result, score).sel(registration=preferred, against=first):
        return f"{subject} disagrees: it finds {preferred} significantly better than {first}."
    if result.winner and preferred != first:
        return f"{subject} disagrees, though not significantly: it leans to {preferred}."
    verb = "favours" if winner_by(result, score) else "leans to"
    return f"{subject} {'also ' if result.winner else ''}{verb} {preferred}."


def _against_the_tolerance(only: xr.Dataset) -> str:
    name = only.registration.item()
    tolerance = f"the tolerance of {only.tolerance:g} {length_unit(only)}"
    n_pairs = n_cases(only)
    if n_pairs > 1:
        n_pass, n_fail, n_open = (int((only.outcome == word).sum()) for word in WORDS)
        return (
            f"By its mean error, {name} passes {tolerance} in {n_pass} of {n_pairs} pairs, fails "
            f"in {n_fail}, and is undecided in {n_open}."
        )
    word = only.outcome.item()
    if word == "undecided":
        return (
            f"It is undecided whether {name} is within {tolerance}: {only.outcome_reason.item()}."
        )
    verb = "passes" if word == "pass" else "fails"
    evidence = f"its mean error is {_mean_error(only)}"
    if "landmark_error" in only:
        error = only.landmark_error.item()
        if (error <= only.tolerance) == (word == "pass"):
            evidence = f"its mean error at the landmarks is {error:.2f} {length_unit(only)}"
    return f"{name} {verb} {tolerance}: {evidence}."


def _mean_error(method: xr.Dataset) -> str:
    if method.error.isnull().all():
        return "unknown"
    size = f"{error_text(method, float(method.median_error))} {length_unit(method)}"
    return size + " in the median pair" * (n_cases(method) > 1)


def _lone_verdict(result: xr.Dataset) -> str:
    """With nothing to rank, the question is how far off the one method is."""
    only = result.isel(registration=0)
    text = "Only one method was scored, so there is nothing to rank."
    if "outcome" in result:
        text = _against_the_tolerance(only)
    elif "error" in result:
        text = f"The estimated mean error of {only.registration.item()} is {_mean_error(only)}."
    if "flagged" in result:
        text += f" Cases flagged: {int(result.flagged.sum())} of {result.flagged.size}."
    if "off_template" in result and result.off_template.any():
        text += " The group as a whole is off its template."
    return text


def favoured_methods(result: xr.Dataset) -> list[str]:
    """A sentence on those that are judged by what made them."""
    sentences = []
    for flag, sentence in (("from_own_search", OWN_SEARCH), ("is_fused", FUSED)):
        if flag in result and result[flag].any():
            names = result.registration.values[result[flag].values > 0].tolist()
            sentences.append(sentence.format(in_words(names)))
    return sentences


def verdict(result: xr.Dataset) -> str:
    """The outcome in a few plain sentences."""
    measure = decided_by(result)
    caveats = [WITHOUT_FIELDS] * (result.ranked_by == "misalignment")
    caveats += favoured_methods(result)
    if result.sizes["registration"] == 1:
        return " ".join([_lone_verdict(result), *caveats])
    if result.winner:
        basis = f", with {_evidence(result, measure)}" if measure.truth else ""
        title = measure.in_prose + basis
        text = f"{result.winner} is the best registration by {title}: {_lead(result, measure)}."
    else:
        text = _open_verdict(result, measure)
    sentences = [text]
    if failed := [f"{name} failed on {count}" for name, count in _failure_counts(result).items()]:
        cases = f"{case_dim(result)}s"
        sentences.append(f"{in_words(failed)} of the {cases}, which are left out for all.")
    if truths_in(result):
        sentences.append(_label_free_view(result))
    return " ".join(sentences + caveats)


def _mask_advice(result: xr.Dataset) -> list[str]:
    best, second = in_order(result, ranked_by(result))[:2]
    pair = result.sel(registration=second, against=best)
    if result.masked or not _is_split(pair):
        return []
    rough_mask = "drawn on one subject (--mask with --drawn-on)"
    if case_dim(result) == "pair":
        rough_mask = "of the fixed image (--mask)"
    return [
        f"A mask would help: {second} fits better than {best} in {float(pair.share_ahead):.0%} of "
        "the image. If one organ matters most, give a box round it (--box), or a rough mask "
        f"{rough_mask}."
    ]


def cases_to_label(result: xr.Dataset) -> list[str]:
    if "worth_labelling" not in result:
        return []
    names = result[case_dim(result)].to_numpy()
    return [str(name) for name in names[result.worth_labelling.to_numpy() > 0]]


def advice(result: xr.Dataset) -> list[str]:
    """What the user could give for a surer verdict."""
    if result.sizes["registration"] == 1:
        return []
    lines = [BY_CLICKING] if not result.winner and record_of(result) else []
    if decided_by(result).name == "specificity":
        lines.append(
            "Specificity can be fooled by blur and by over-fitting, and its intervals leave that "
            "out. Give the originals and every method's fields for a calibrated verdict."
        )
    if n_without := int((result.get("has_reference", np.True_) == 0).sum()):
        lines.append(
            f"Block matching confirmed no match in {n_without} of the pairs, so their scores rest "
            "on likeness and smoothness alone, which can mislead between unlike contrasts."
        )
    if "share_ahead" in result and not decided_by(result).truth:
        lines += _mask_advice(result)
    names = cases_to_label(result)
    if names and n_cases(result) > 1:
        lines.append(
            f"Labels or landmarks would tell most on the {case_dim(result)}s where the leading "
            f"methods differ most: {in_words(names)}."
        )
    return lines


def _worst_place(method: xr.Dataset) -> str:
    """Of all the pairs."""
    case = method.isel(pair=int(np.nanargmax(method.worst_error.values)))
    size = f"{error_text(method, float(case.worst_error))} {length_unit(method)}"
    place = position_text(case.worst_position.values, case.worst_position.space)
    whose = f" in pair {case.pair.item()}" if n_cases(method) > 1 else ""
    return f"worst {size} at {place}{whose}"


def error_sentence(result: xr.Dataset, name: str) -> str:
    """Results of earlier releases have no worst place."""
    method = result.sel(registration=name)
    unit = length_unit(result)
    n_pairs = n_cases(result)
    n_unknown = int(method.error.isnull().sum())
    shares = (f"{float(end):.0%}" for end in (method.judged_share.min(), method.judged_share.max()))
    parts = [f"mean {_mean_error(method)}, {' to '.join(dict.fromkeys(shares))} judged"]
    if "outcome" in method:
        counts = [f"{int((method.outcome == word).sum())} {word}" for word in WORDS]
        basis = ", by the landmarks where there are any" * ("landmark_error" in method)
        parts.append(f"tolerance {method.attrs['tolerance']:g} {unit}{basis}: {', '.join(counts)}")
    if "worst_error" in method and method.worst_error.notnull().any():
        parts.append(_worst_place(method))
    if n_unknown:
        parts.append(f"no estimate for {n_unknown} of {n_pairs}")
    return f"Estimated error of {name}: {'; '.join(parts)}."


def error_summary(result: xr.Dataset, most_methods: int = MOST_METHODS) -> list[str]:
    """A sentence for each of the best methods, and what they rest on."""
    if "error" not in result:
        return []
    names = in_order(result, decided_by(result))[:most_methods]
    lines = [error_sentence(result, name) for name in names]
    has_outcomes = "outcome_reason" in result
    reasons = result.outcome_reason if has_outcomes else result.error_note
    if reason := commonest(reasons.sel(registration=names).to_series()):
        lack = "a case is undecided" if has_outcomes else "there is none"
        lines.append(f"Where {lack}, it is mostly because {reason}.")
    return [*lines, CAVEAT]
