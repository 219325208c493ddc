"""One record for each measure, in the order that reports have; and what each variable means."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from regeval.comparison.evaluation import LENGTH, SCORE, Measure
from regeval.comparison.request import Request
from regeval.comparison.stats import label_free, truth
from regeval.comparison.stats.label_free import mean_of
from regeval.comparison.stats.ranking import case_dim, n_annotated, subject_distance
from regeval.engine.functions import UserFunction
from regeval.errors import InputError, brief

TRE = "target registration error (TRE)"
FITS_NOISE = "easy to fool: a warp that fits noise improves it, and a shuffle of pixels wins"
NO_FOLDS = "easy to fool: no registration at all has no folds"
JACKKNIFE = "jackknife over subjects"
RANKING = ("misregistration", "misalignment", "misfit", "specificity")  # the first that is there
PICTURES = ("scene", "picture", "jacobian_picture", "error_picture")  # for the page alone
USERS_OWN = "is_own_measure"  # the attribute that marks such a variable


def _similarity(name: str, unit: str = "") -> Measure:
    return Measure(
        name,
        name.replace("_", " "),
        unit,
        higher_is_better=True,
        needs=("pairs", "diagnose"),
        of_case=lambda case: case._similarity[name],
        role="beside",
        by_case=name,
        caution=FITS_NOISE,
        is_extra=True,
    )


def _folds(design: str, by_case: str) -> Measure:
    return Measure(
        "folded_share",
        "share of voxels where the Jacobian is not positive",
        needs=(design, "diagnose"),
        compute=mean_of(lambda case: case.folded_share),
        role="beside",
        by_case=by_case,
        short_name="Folds",
        caution=NO_FOLDS,
        form="{:.2%}",
        is_extra=True,
    )


def _sdlogj(design: str, by_case: str) -> Measure:
    return Measure(
        "sdlogj",
        "standard deviation of log(J + 3), as Learn2Reg has it",
        needs=(design, "diagnose", "fields"),
        compute=mean_of(lambda case: case.sdlogj),
        role="beside",
        by_case=by_case,
        short_name="SDlogJ",
        caution="easy to fool: no registration at all is the smoothest",
        is_extra=True,
    )


def _pair_score(name: str, need: str) -> Measure:
    return Measure(
        name,
        name,
        needs=("pairs", need),
        compute=label_free.pair_score,
        features=(name,),
        by_case="score",
        short_name=SCORE,
        error="across pairs",
    )


_diagnostic = partial(Measure, role="diagnostic")

MEASURES = [
    _pair_score("misregistration", "fields"),
    _pair_score("misalignment", "warped"),
    Measure(
        "misfit",
        "misfit",
        needs=("group", "fields"),
        compute=label_free.group_misfit,
        features=("context", "misfit"),
        parts=("mismatch", "distortion"),
        short_name=SCORE,
        error="across subjects",
    ),
    Measure(
        "misfit",
        "misfit",
        needs=("pairs", "fields"),
        compute=label_free.pair_misfit,
        by_case="pair_misfit",
        parts=("mismatch", "distortion"),
        error="across pairs",
        is_extra=True,
    ),
    Measure(
        "robust_specificity",
        "robust specificity",
        needs=("group", "fields"),
        compute=label_free.specificity_variables,
        features=("context",),
        error="Monte-Carlo",
        is_extra=True,
    ),
    Measure(
        "specificity",
        "specificity",
        needs=("group",),
        compute=label_free.specificity_variables,
        features=("texture",),
        error="Monte-Carlo",
        caution=FITS_NOISE,
        is_extra=True,
    ),
    Measure(
        "generalisation",
        "generalisation",
        needs=("group",),
        compute=label_free.generalisation_variables,
        features=("texture",),
        error="across subjects",
        caution=FITS_NOISE,
        is_extra=True,
    ),
    _diagnostic(
        "subject_score",
        "distance to the mean of the other subjects",
        needs=("group",),
        compute=subject_distance,
        by_case="subject_score",
        short_name="Score",
    ),
    _diagnostic(
        "residual",
        "residual misalignment",
        LENGTH,
        needs=("diagnose",),
        compute=label_free.residual,
        features=("residual",),
        by_case="residual",
        short_name="Residual",
        resolution="residual_resolution",
    ),
    Measure(
        "median_error",
        "estimated error",
        LENGTH,
        needs=("pairs", "diagnose"),
        compute=label_free.estimated_error,
        features=("error",),
        role="beside",
        by_case="error",
        parts=("error_low", "error_high", "outcome", "outcome_reason", "error_note", "error_model"),
        resolution="error_resolution",
    ),
    _diagnostic(
        "judged_share",
        "share of the mask where the error could be estimated",
        higher_is_better=True,
        needs=("pairs", "diagnose"),
        compute=mean_of(lambda case: case.error.summary.judged_share),
        features=("error",),
        by_case="judged_share",
        short_name="Judged",
        form="{:.0%}",
    ),
    _diagnostic(
        "worst_error",
        "largest local error",
        LENGTH,
        needs=("pairs", "diagnose"),
        compute=mean_of(lambda case: case.error.summary.worst.error),
        features=("error",),
        by_case="worst_error",
        parts=("worst_error_low",),
        short_name="Worst place",
        resolution="error_resolution",
    ),
    _diagnostic(
        "structure_error",
        "estimated mean error in each structure of the fixed image",
        LENGTH,
        needs=("pairs", "structures"),
        compute=label_free.structure_error,
        features=("error", "structure_error"),
        parts=("structure_error_low", "structure_error_high", "structure_judged_share"),
    ),
    _diagnostic(
        "outlier_z",
        "robust z-score of the distance to the other subjects",
        needs=("group",),
        compute=subject_distance,
        by_case="outlier_z",
        short_name="Outlier z",
        form="{:.1f}",
        is_extra=True,
    ),
    Measure(
        "overlap",
        "label overlap",
        higher_is_better=True,
        needs=("group", "labels"),
        compute=truth.group_overlap,
        short_name="Tanimoto overlap",
        error=JACKKNIFE,
    ),
    Measure(
        "dice",
        "Dice overlap",
        higher_is_better=True,
        needs=("group", "labels"),
        compute=truth.group_dice,
        role="equivalent",
        error=JACKKNIFE,
    ),
    _diagnostic(
        "label_dice",
        "Dice of each label, pooled over the subject's pairs with the others",
        higher_is_better=True,
        needs=("group", "labels"),
        compute=truth.by_label,
    ),
    Measure(
        "landmark_error",
        TRE,
        LENGTH,
        needs=("group", "landmarks"),
        compute=truth.group_landmark_error,
        short_name="TRE",
        error=JACKKNIFE,
    ),
    Measure(
        "mean_dice",
        "Dice",
        higher_is_better=True,
        needs=("pairs", "labels"),
        compute=truth.pair_truth,
        by_case="dice",
        error="across pairs",
    ),
    _diagnostic(
        "structure_dice",
        "Dice of each structure",
        higher_is_better=True,
        needs=("pairs", "labels"),
        compute=truth.by_structure,
        parts=("mean_surface_distance", "hd95"),
    ),
    Measure(
        "mean_landmark_error",
        TRE,
        LENGTH,
        needs=("pairs", "landmarks"),
        compute=truth.pair_truth,
        by_case="landmark_error",
        short_name="TRE",
        error="across pairs",
        form="{:.2f}",
    ),
    _similarity("correlation"),
    _similarity("local_correlation"),
    _similarity("mutual_information", "nats"),
    _folds("group", by_case="subject_folded_share"),
    _folds("pairs", by_case="folded_share"),
    _sdlogj("group", by_case="subject_sdlogj"),
    _sdlogj("pairs", by_case="sdlogj"),
    _diagnostic(
        "coverage",
        "share of the originals that the fields reach",
        needs=("group", "fields"),
        compute=mean_of(lambda case: case.coverage),
        features=("context",),
    ),
    _diagnostic(
        "coverage",
        "share of the mask, or of the foreground, that the moving image covers",
        higher_is_better=True,
        needs=("pairs",),
        compute=mean_of(lambda case: case.coverage),
        by_case="coverage",
        short_name="Coverage",
        form="{:.0%}",
    ),
    _diagnostic(
        "sharpness",
        "root mean square gradient, over the image's standard deviation",
        f"1/{LENGTH}",
        needs=("group", "diagnose"),
        compute=mean_of(lambda case: case.image_stats.sharpness),
    ),
    _diagnostic(
        "foreground_share",
        "share of voxels in the foreground",
        needs=("group", "diagnose"),
        compute=mean_of(lambda case: case.image_stats.foreground_share),
    ),
    _diagnostic(
        "mean_image",
        "mean of the standardised images",
        needs=("group", "diagnose"),
        compute=label_free.image_maps,
        features=("texture",),
        parts=("variance_image",),
    ),
    _diagnostic(
        "region_specificity",
        "specificity by region",
        needs=("group", "regions"),
        compute=label_free.region_specificity,
        features=("texture",),
    ),
    _diagnostic(
        "region_misfit",
        "misfit by region",
        needs=("pairs", "regions"),
        compute=label_free.region_misfit,
        short_name="Score by region",
    ),
]

# The long names and units of what a measure's name leads. None stands for the measure's unit.
_DERIVED = {
    "": ("{}", None),
    "_stderr": ("standard error of {}", None),
    "_subject_stderr": ("standard error of {} between groups of subjects", None),
    "_rank": ("rank by {}", ""),
    "_relative_rank": ("relative rank by {}, from 100 for the best to 0 for the worst", "%"),
    "_difference": ("difference in {} from the other method", None),
    "_difference_low": ("lower confidence limit of the difference in {}", None),
    "_difference_high": ("upper confidence limit of the difference in {}", None),
    "_standing": ("rank by {}, shared where methods do not differ significantly", ""),
}
_OTHERS = {
    "registration": ("registration method", ""),
    "against": ("method that it is compared with", ""),
    "subject": ("subject", ""),
    "pair": ("pair of a fixed and a moving image", ""),
    "structure": ("name of the label, or else its id", ""),
    "mean_surface_distance": ("mean of the two directed mean distances between surfaces", LENGTH),
    "hd95": ("95th percentile of the distances between surfaces, both ways pooled", LENGTH),
    "region": ("label of the region", ""),
    **{axis: (f"voxel index along {axis}", "") for axis in "xyz"},
    "difference": ("excess of the label-free score over that of the other method", "%"),
    "difference_low": ("lower confidence limit of that excess", "%"),
    "difference_high": ("upper confidence limit of that excess", "%"),
    "standing": (_DERIVED["_standing"][0].format("the label-free score"), ""),
    "subject_margin": ("half-width of the interval for the choice of cases alone", "%"),
    "share_ahead": ("share of the image where the score is below that of the other method", ""),
    "mismatch": ("share of the images' detail that is left unexplained", ""),
    "subject_mismatch": ("mismatch of the subject", ""),
    "pair_mismatch": ("mismatch of the pair", ""),
    "distortion": ("mean strain of the displacement fields", ""),
    "pair_distortion": ("mean strain of the pair's displacement field", ""),
    "fineness": ("mean squared gradient of the originals' detail", f"1/{LENGTH}^2"),
    "variance_image": ("variance of the standardised images", ""),
    "residual_resolution": ("least residual misalignment that can be told from zero", LENGTH),
    "error_resolution": ("least error that can be told from zero", LENGTH),
    "error_low": ("lower bound of the case's mean error", LENGTH),
    "error_high": ("upper bound of the case's mean error", LENGTH),
    "error_note": ("why there is no estimate of the error", ""),
    "error_model": ("simplest model that the images do not refute", ""),
    "outcome": ("whether the mean error is within the tolerance: pass, fail or undecided", ""),
    "outcome_reason": ("why the outcome is undecided", ""),
    "worst_error_low": ("largest error that some place surely has", LENGTH),
    "worst_position": ("position of the largest local error in the fixed image", ""),
    "axis": ("axis of the position", ""),
    "structure_error_low": ("lower bound of the structure's mean error", LENGTH),
    "structure_error_high": ("upper bound of the structure's mean error", LENGTH),
    "structure_judged_share": ("share of the structure where the error could be estimated", ""),
    "structure_outcome": ("whether the structure's mean error is within the tolerance", ""),
    "structure_outcome_reason": ("why the structure's outcome is undecided", ""),
    "from_own_search": ("whether most of the fields come from regeval's own search", ""),
    "is_fused": ("whether some of the fields were chosen and fused by the label-free score", ""),
    "subject_misfit": ("misfit of the subject, whose geometric mean is the group's", ""),
    "subject_landmark_error": ("mean TRE between the subject and the others", LENGTH),
    "score": ("label-free score of each case", ""),
    "label": ("id of the label", ""),
    "error_picture": ("estimated error, as PNG in base 64", ""),
    "scale": ("feature size", LENGTH),
    "component": ("modality that the subject is assigned to", ""),
    "is_modelled": ("whether the subject is in the sample that specificity is measured on", ""),
    "has_reference": ("whether block matching found a reference to score the pair by", ""),
    "has_labels": ("whether the case has labels", ""),
    "has_landmarks": ("whether the case has landmarks", ""),
    "worth_labelling": ("whether labels of the case would help most to settle the verdict", ""),
    "n_failed": ("number of cases on which the method failed", ""),
    "flagged": ("whether quality control flags the case", ""),
    "reason": ("reason for the flag", ""),
    "template_residual": ("residual misalignment of the group's mean with the template", LENGTH),
    "off_template": ("whether the group as a whole is off its template", ""),
    "warning": ("reason for caution", ""),
    "picture": ("registered image, as JPEG in base 64", ""),
    "jacobian_picture": ("Jacobian determinant, as PNG in base 64", ""),
    "scene": ("image that the cases are shown against, as JSON", ""),
}
# A variable of such a name would hide the result's attribute, or a column of the paper's table.
_SETTINGS = (
    *("winner", "ranked_by", "decided_by", "confidence", "tolerance", "rigid", "masked", "seed"),
    *(
        "norm",
        "power",
        "k",
        "weighting",
        "n_pairs",
        "n_subjects",
        "run_time",
        "tre",
        "folds",
        "time",
    ),
)


def length_unit(result: xr.Dataset) -> str:
    return str(result.attrs.get("length_unit", "mm"))


def _own_measure(name: str, function: UserFunction | None = None) -> Measure:
    return Measure(
        name,
        name,
        higher_is_better=None,
        of_case=function,
        features=("originals",),
        role="beside",
        by_case=f"{name}_by_case",
        short_name=name,
        form="{:.4g}",
    )


def own_functions(measures: object) -> dict[str, UserFunction]:
    """A user's measures, under names that can stand in a result beside regeval's own."""
    if not isinstance(measures, Mapping | None):
        raise InputError(f"measures must map each name to a function, not {brief(measures)}")
    ours = {name for one in MEASURES for name in (one.name, one.case_name, *one.parts)}
    ours |= {name + ending for name in ours for ending in _DERIVED} | {*_OTHERS, *_SETTINGS}
    for name in measures or {}:
        if not isinstance(name, str) or not re.fullmatch(r"[^/.\s][^/\x00-\x1f]*", name):
            raise InputError(f"{brief(name)} cannot name a measure in a netCDF file")
        if name in ours or name.startswith(("unregistered", "subject_")) or name.endswith("_case"):
            raise InputError(f"regeval has a use of its own for {name!r}; rename that measure")
    return {name: UserFunction.of(one, "measure", name) for name, one in (measures or {}).items()}


def own_measures_in(result: xr.Dataset) -> list[Measure]:
    variables = result.variables.items()
    return [_own_measure(str(name)) for name, one in variables if USERS_OWN in one.attrs]


def measures_for(request: Request) -> list[Measure]:
    provided = request.provides
    own = [_own_measure(*entry) for entry in request.options.measures.items()]
    return [measure for measure in MEASURES if provided.issuperset(measure.needs)] + own


def measures_in(result: xr.Dataset) -> list[Measure]:
    """The measures that the result has a variable of. Groups and pairs share some names."""
    other_design = "group" if case_dim(result) == "pair" else "pairs"
    fitting = [measure for measure in MEASURES if other_design not in measure.needs]
    found = [one for one in fitting if one.name in result or one.case_name in result]
    found = [one for one in found if one.name in result or not one.is_ranked]
    found += own_measures_in(result)
    # Each pair's `score` is that of the measure that ranks, whichever that was.
    ranking = result.attrs.get("ranked_by") if other_design == "group" else None
    of_the_score = {"by_case": "score", "short_name": SCORE, "is_extra": False}
    shown: dict[Any, dict[str, Any]] = {ranking: of_the_score}
    # Where there is no better estimate of the error, the residual is the one length.
    is_the_length = {"short_name": "Estimated error"}
    shown["residual"] = {"is_extra": True} if "error" in result else is_the_length
    return [replace(one, **shown[one.name]) if one.name in shown else one for one in found]


def measure_named(result: xr.Dataset, name: str) -> Measure:
    return {measure.name: measure for measure in measures_in(result)}[name]


def ranked_by(result: xr.Dataset) -> Measure:
    """The label-free score that ranks."""
    return measure_named(result, result.attrs["ranked_by"])


def decided_by(result: xr.Dataset) -> Measure:
    """Results that were stored without the attribute were decided by the score that ranks."""
    return measure_named(result, result.attrs.get("decided_by", result.attrs["ranked_by"]))


def truths_in(result: xr.Dataset) -> list[Measure]:
    """The measures by ground truth that every method has, with that of the most cases first."""
    measures = [measure for measure in measures_in(result) if measure.truth]
    present = [measure for measure in measures if f"{measure.prefix}difference" in result]
    return sorted(present, key=lambda measure: -n_annotated(result, measure))


def is_a_whole_comparison(result: xr.Dataset) -> bool:
    """As opposed to other results, and to a selection, of which the verdict is no longer true."""
    sizes = result.sizes
    n_stated = result.attrs.get("n_pairs", result.attrs.get("n_subjects"))
    has_every_case = sizes.get("pair", sizes.get("subject", -1)) == n_stated
    has_every_method = sizes.get("registration", -1) == sizes.get("against")
    return has_every_case and has_every_method and "standing" in result and "winner" in result.attrs


def describe(result: xr.Dataset) -> None:
    """Give every variable its `long_name`, and its `units` if it has any."""
    descriptions = dict(_OTHERS)
    for measure in measures_in(result):
        descriptions[measure.case_name] = f"{measure.long_name} of each case", measure.unit
        for suffix, (form, unit) in _DERIVED.items():
            long_name = form.format(measure.long_name)
            descriptions[measure.name + suffix] = long_name, measure.unit if unit is None else unit
        for name in {measure.name, measure.case_name} & result.keys() if measure.caution else ():
            result[name].attrs["caution"] = measure.caution
    for name in descriptions.keys() & result.variables.keys():
        long_name, unit = descriptions[name]
        attrs = result.variables[name].attrs
        attrs.setdefault("long_name", long_name)
        if unit:
            attrs["units"] = unit.replace(LENGTH, length_unit(result))
