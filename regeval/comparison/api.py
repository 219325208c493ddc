"""Scoring several registrations of one group on equal terms, and saying how sure the ranking is."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from regeval.comparison.calibration import check_confidence, misfit_variables
from regeval.comparison.decision import decide, worth_labelling
from regeval.comparison.diagnostics import failure_warnings, trust_warnings
from regeval.comparison.flags import Case, case_variables, template_variables, template_warnings
from regeval.comparison.intervals import paired_intervals, subject_replicates
from regeval.comparison.lineup import Lineup, lineup_of
from regeval.comparison.outliers import subject_scores
from regeval.comparison.pictures import picture_variables
from regeval.comparison.ranking import DIM, ranked
from regeval.comparison.regions import where_they_differ
from regeval.comparison.result import Comparison
from regeval.comparison.survey import Survey, Wanted, survey
from regeval.comparison.truth import landmark_variables, overlap_variables
from regeval.core.group import GroupLike
from regeval.core.stacks import ImageLike, MaskLike, StackLike
from regeval.errors import InputError, check_choice, check_positive, warn
from regeval.measures.mixture import Components, check_components, mixture_estimate
from regeval.measures.overlap import WEIGHTINGS
from regeval.measures.points import Points
from regeval.measures.settings import N_SAMPLES, Settings
from regeval.models.pca import principal_parameters

BY_SUBJECT = (DIM, "subject")


def _specificities(
    name: str,
    matrices: list[np.ndarray],
    members: np.ndarray,
    subjects: list[str],
    settings: Settings,
    confidence: float | None = None,
) -> dict[str, Any]:
    """One score for each method. If it is to rank, it has a `confidence`, and gets intervals."""
    estimates = [mixture_estimate(own, members, settings) for own in matrices]
    replicates = subject_replicates(matrices, members, subjects, settings)
    values = np.array([own.value for own in estimates])
    variables = ranked(name, estimates, higher_is_better=False)
    variables[f"{name}_subject_stderr"] = (DIM, values * replicates.std(axis=1, ddof=1))
    if confidence is not None:
        variables |= paired_intervals(estimates, replicates, len(subjects), confidence)
    return variables


def _label_free_scores(
    lineup: Lineup, found: Survey, plain: list[np.ndarray], settings: Settings, confidence: float
) -> xr.Dataset:
    members = found.members
    findings = found.findings.values()
    group = (members, lineup.subjects, settings)
    variables: dict[str, Any] = {}
    if not members.any():
        the_other_way = replace(settings, measure="generalisation")
        estimates = [mixture_estimate(own, members, the_other_way) for own in plain]
        variables |= ranked("generalisation", estimates, higher_is_better=False)
    if lineup.all_have_fields:
        for_outliers = [np.asarray(own.context) for own in findings]
        variables |= _specificities("specificity", plain, *group)
        variables |= _specificities("robust_specificity", for_outliers, *group)
        variables["coverage"] = DIM, [np.asarray(own.coverage).mean() for own in findings]
        variables |= misfit_variables([own.fit for own in findings if own.fit], confidence)
    else:
        for_outliers = plain
        variables |= _specificities("specificity", plain, *group, confidence)
    by_subject = xr.concat([subject_scores(own, members) for own in for_outliers], DIM)
    return xr.Dataset(variables).merge(by_subject)


def _true_scores(lineup: Lineup, found: Survey, weighting: str, confidence: float) -> xr.Dataset:
    findings = found.findings.values()
    indices = np.arange(len(lineup.subjects))
    scores = overlap_variables([own.overlap for own in findings], weighting, confidence)
    if lineup.labelled:
        scores["has_labels"] = "subject", np.isin(indices, lineup.labelled)
    if lineup.landmarks:
        errors = [np.asarray(own.landmark_errors) for own in findings]
        scores.update(landmark_variables(errors, confidence))
        scores["has_landmarks"] = "subject", np.isin(indices, list(lineup.landmarks))
    return scores


def _diagnosis(lineup: Lineup, found: Survey, settings: Settings) -> xr.Dataset:
    """Each method's mean and variance images, scores by region, and signs of trouble."""
    rows = []
    for own in found.findings.values():
        assert own.images is not None
        row = where_they_differ(own.images, lineup, found.members, settings)
        if lineup.regions is not None:
            row = row.rename(value="region_specificity", stderr="region_specificity_stderr")
        rows.append(row.assign(own.signs))
    return xr.concat(rows, DIM)


def _quality_variables(result: xr.Dataset, found: Survey) -> dict[str, Any]:
    checks = [own.checks for own in found.findings.values() if own.checks]
    unit = result.length_unit
    cases = [
        list(map(Case, own.agreement.subjects, scores, own.folded_shares, own.are_still))
        for own, scores in zip(checks, result.subject_score.to_numpy(), strict=True)
    ]
    variables = case_variables(cases, BY_SUBJECT, unit)
    variables["subject_folded_share"] = BY_SUBJECT, [own.folded_shares for own in checks]
    if found.template is not None:
        variables |= template_variables([own.agreement for own in checks], DIM, unit)
    return variables


def _picture_variables(result: xr.Dataset, found: Survey) -> dict[str, Any]:
    """Subjects are shown against the template, or else against their own method's mean."""
    camera = found.camera
    assert camera
    if found.template is None:
        means = result.mean_image.to_numpy()
        scenes = [camera.scene("mean of the group", mean, None, found.mask) for mean in means]
    else:
        scenes = [camera.scene("template", found.template, None, found.mask)] * len(found.findings)
    by_method = [own.checks.pictures for own in found.findings.values() if own.checks]
    return picture_variables(by_method, BY_SUBJECT) | {"scene": (DIM, np.array(scenes, object))}


def _checked(settings: Settings, lineup: Lineup) -> Settings:
    checked = settings.checked(len(lineup.subjects))
    replace(checked, measure="generalisation").checked(len(lineup.subjects))
    return checked


def compare(
    stacks: Mapping[str, GroupLike],
    labels: Mapping[str, GroupLike] | None = None,
    *,
    fields: Mapping[str, StackLike] | None = None,
    landmarks: Mapping[str, Points] | None = None,
    mask: MaskLike | None = None,
    regions: ImageLike | None = None,
    components: Components = 1,
    confidence: float = 0.95,
    n_samples: int = N_SAMPLES,
    norm: str = "l1",
    power: float = 1,
    normalise: bool = True,
    seed: int = 0,
    k: int = 1,
    n_modes: int | None = None,
    scale: float | None = None,
    weighting: str = "inverse_volume",
    diagnose: bool = True,
    warped: Mapping[str, GroupLike] | None = None,
    skip_failed: bool = False,
    template: ImageLike | None = None,
    pictures: bool = False,
) -> xr.Dataset:
    """Score and rank registrations of one group, on the same subjects, grid and voxels.

    The label-free ranking is by misfit if every method has fields, and by plain specificity
    otherwise. Labels or landmarks, even of a few subjects, lead the verdict. Reasons to distrust
    the scores are raised as warnings, and kept in the result.

    Parameters
    ----------
    stacks, labels
        Each method's registered images and labels, by its name. For a method with `fields`, the
        originals instead, which are resampled here, once. Labels that have subjects' names may be
        those of only some subjects.
    fields
        Pull fields, for any of the methods.
    landmarks
        For two or more subjects, by name: points in the original image, as for `landmark_error`.
    mask
        What matters in the images: an image on the common grid, or a box of its voxels such as
        `np.s_[20:90, 30:100]`; or either of them drawn on a subject's image, as `{name: mask}`.
        It applies to overlap too. A voxel that is NaN for any method is left out for all.
    regions
        A label map on the common grid, for scores by region.
    components
        For mixed modalities, as for `mixture_specificity`.
    confidence
        Of the intervals for differences. Those of plain specificity hold for all pairs at once,
        and the others each for its pair.
    n_samples, norm, power, normalise, seed, k, n_modes
        As for `specificity`. Misfit has no use for them.
    scale
        As for `robust_specificity`, and for misfit too.
    weighting
        As for `generalised_overlap`.
    diagnose
        False leaves out the mean and variance images, the regions, the flags and most warnings.
    warped
        For methods with fields: some or all of the images as the tool itself warped them. They are
        not scored, but a warning says if the fields, as they were read, give other images.
    skip_failed
        Go on without the subjects for which a method's result is missing, blank or damaged.
        `n_failed` counts them, and a method that failed more often than another cannot win.
    template
        The image that the subjects were registered to. A warning says if a method's images agree
        with each other, but are off it.
    pictures
        Whether to keep pictures of every subject, for `save_page`. It needs `diagnose`.

    Returns
    -------
    xarray.Dataset
        Along `registration`: `specificity`, `generalisation`, and where they apply `misfit`,
        `robust_specificity`, `overlap`, `dice` and `landmark_error`, each with `_stderr`, `_rank`
        and `_relative_rank`. For the label-free score named in `attrs["ranked_by"]`, of which
        lower is better: `_subject_stderr`; `difference`, `difference_low` and `difference_high` in
        per cent `against` each method; and `standing`, which ties share. Overlap and landmark error
        have the last four under their own names, as in `overlap_difference`. Each subject has a
        `subject_score` and an `outlier_z`, and may be `flagged` for a `reason`.
        `attrs["winner"]` is empty unless one method is surely the best by `attrs["decided_by"]`;
        then `worth_labelling` flags a few subjects.

    Examples
    --------
    >>> images = np.random.default_rng(0).normal(size=(8, 16, 16))
    >>> compare({"tight": images, "loose": 2 * images}, normalise=False).winner
    'tight'
    """
    check_choice("weighting", weighting, WEIGHTINGS)
    check_confidence(confidence)
    if not diagnose and (pictures or template is not None):
        raise InputError("pictures and a template need diagnose=True")
    regions = regions if diagnose else None
    given = (stacks, labels, fields, mask, regions, landmarks, warped)
    lineup = lineup_of(*given, skip_failed=bool(skip_failed), template=template)
    settings = Settings("specificity", n_samples, norm, power, k, n_modes, normalise, seed)
    settings = _checked(settings, lineup)
    has_fields = lineup.all_have_fields
    wanted = Wanted(
        robust=has_fields,
        misfit=has_fields,
        diagnosis=bool(diagnose),
        quality=bool(diagnose),
        pictures=bool(pictures),
        complexity=WEIGHTINGS[weighting][1],
        scale=check_positive("scale", scale) if has_fields and scale is not None else None,
        normalise=settings.normalise,
        components=check_components(components, len(lineup.subjects)),
        skip_failed=bool(skip_failed),
    )

    found = survey(lineup, wanted)

    lineup = found.lineup
    subjects = lineup.subjects
    settings = _checked(settings, lineup)
    pooled = [own.images for own in found.findings.values() if own.images]
    plain = [own.gram.products(settings.normalise) for own in pooled]
    names = list(lineup.registrations)
    result = Comparison(coords={DIM: names, "against": names, "subject": subjects})
    true_scores = _true_scores(lineup, found, weighting, confidence)
    result.update(true_scores)
    result.update(_label_free_scores(lineup, found, plain, settings, confidence))
    if found.members.any():
        result["component"] = "subject", found.members
    result["n_failed"] = DIM, [len(own) for own in lineup.failures.values()]
    ranked_by = "misfit" if has_fields else "specificity"
    winner, decided_by = decide(result, ranked_by)
    result["worth_labelling"] = "subject", worth_labelling(result, winner, decided_by)
    result.attrs = {
        "n_subjects": len(subjects),
        "n_voxels": found.n_voxels,
        "length_unit": lineup.grid.unit,
        "masked": int(mask is not None),
        **settings.attrs(),
        "n_modes": max(principal_parameters(own, settings.n_modes).shape[1] for own in plain),
        "n_components": int(found.members.max()) + 1,
        **true_scores.attrs,
        **({"scale": found.scale} if has_fields else {}),
        "ranked_by": ranked_by,
        "decided_by": decided_by,
        "winner": winner,
        "confidence": confidence,
    }
    cautions = failure_warnings(lineup.failures) + found.misreadings
    if diagnose:
        result.update(_diagnosis(lineup, found, settings))
        result.update(_quality_variables(result, found))
        agreements = {
            name: own.checks.agreement for name, own in found.findings.items() if own.checks
        }
        cautions += template_warnings(agreements, result.length_unit)
        cautions += trust_warnings(result, found.label_ids())
        result["warning"] = "warning_number", np.array(cautions, dtype=str)
    if pictures:
        result.update(_picture_variables(result, found))
    for message in cautions:
        warn(message)
    return result
