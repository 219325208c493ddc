"""The scores of one registration that take the same way through the files as a comparison."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from regeval.comparison.evaluate.results import Evaluation
from regeval.comparison.inputs.arguments import make_request
from regeval.comparison.qc.cautions import convention_check
from regeval.comparison.qc.outliers import subject_scores
from regeval.comparison.registry import describe, measures_for
from regeval.comparison.run import about_the_model, evaluate, scores_of
from regeval.comparison.stats.ranking import DIM
from regeval.core.stacks import Box
from regeval.errors import InputError, warn
from regeval.io.convert import Image, Images
from regeval.io.convert_fields import DEFAULT_CONVENTION, Fields
from regeval.measures.gaussian_search import gaussian_estimate
from regeval.measures.settings import N_SAMPLES
from regeval.measures.specificity import estimate_dataset
from regeval.models.pca import principal_parameters

NAME = "the registration"


def _evaluate(names: set[str], **arguments: Any) -> tuple[Evaluation, xr.Dataset]:
    """Only for the measures of these `names`."""
    if "fields" in arguments and arguments["fields"][NAME] is None:
        raise InputError("this score needs the fields")
    request = make_request(arguments)
    measures = [measure for measure in measures_for(request) if measure.name in names]
    evaluation = evaluate(request, measures)
    for message in convention_check(evaluation):
        warn(message)
    scores = scores_of(evaluation, measures)
    describe(scores)
    return evaluation, xr.Dataset(scores.data_vars).isel({DIM: 0}, drop=True)


def misfit(
    images: Images,
    fields: Fields,
    mask: Images | Box | None = None,
    *,
    fixed: Images | None = None,
    convention: str = DEFAULT_CONVENTION,
    scale: float | None = None,
) -> xr.Dataset:
    """The score that `compare` ranks by, and that the ranking of pairs builds on. Lower is better.

    log misfit = log mismatch + distortion weight x distortion

    Mismatch is the share of the images' detail that the registration leaves unexplained, and
    distortion the mean strain of its fields. Values compare registrations of the same images.

    Parameters
    ----------
    images
        The originals of a group; or, with `fixed`, the moving images of pairs.
    fields, convention
        Their transforms, as for `open_fields`.
    mask, fixed, scale
        As for `compare` and `compare_pairs`.

    Returns
    -------
    xarray.Dataset
        `value`, with its `stderr` over the cases, and its parts `mismatch` and `distortion`.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.ndimage import gaussian_filter
    >>> image = gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 2)
    >>> images = np.array([np.roll(image, shift, axis=0) for shift in range(3)])
    >>> fields = np.array([np.full((64, 64, 2), [shift, 0]) for shift in range(3)])
    >>> bool(misfit(images, fields).value < misfit(images, 0 * fields).value)
    True
    """
    inputs = {"stacks": {NAME: images}} if fixed is None else {"fixed": fixed, "moving": images}
    options = {"mask": mask, "convention": convention, "scale": scale, "diagnose": False}
    evaluation, scores = _evaluate({"misfit"}, fields={NAME: fields}, **inputs, **options)
    request = evaluation.request
    result = scores[["misfit", "misfit_stderr", "mismatch", "distortion"]]
    result.attrs = {"measure": "misfit", f"n_{request.case_dim}s": len(request.cases)}
    result.attrs |= {"scale": evaluation.scales[0]} if request.space else {}
    return result.rename(misfit="value", misfit_stderr="stderr")


def robust_specificity(
    originals: Images,
    fields: Fields,
    n_samples: int = N_SAMPLES,
    norm: str = "l1",
    mask: Image | None = None,
    seed: int = 0,
    *,
    scale: float | None = None,
) -> xr.Dataset:
    """The specificity of what surrounds the matched points in the originals. Lower is better.

    Each original's local contrast is read at 0.5, 1 and 1.5 times `scale` from every matched
    point, both ways along each axis. These readings take the place of the registered intensities.
    Values are comparable between registrations of one group, and not with `specificity`.

    Parameters
    ----------
    originals
        The images before registration, on any grids.
    fields
        Their transforms, in any form that `open_fields` takes.
    n_samples, norm, mask, seed
        As for `specificity`. The mask lies on the fields' grid.
    scale
        In millimetres. By default a ninth of the foreground's root mean square radius along an
        axis, which is about 4 mm for a human brain, and at least two voxels.

    Returns
    -------
    xarray.Dataset
        As `specificity`. For each subject also `subject_score`, its distance from the others;
        `outlier_z`, that as a robust z-score; and `coverage`, the share that its field reaches.
    """
    inputs = {"stacks": {NAME: originals}, "fields": {NAME: fields}, "mask": mask}
    options = {"n_samples": n_samples, "norm": norm, "seed": seed, "scale": scale}
    evaluation, _ = _evaluate({"coverage"}, **inputs, **options, diagnose=False)
    request = evaluation.request
    settings = request.options.specificity
    method = evaluation.methods[NAME]
    assert method.context is not None
    estimate = gaussian_estimate(principal_parameters(method.context), settings)
    result = estimate_dataset(estimate, settings, evaluation.modelled_names)
    result = result.reindex(subject=request.case_names, fill_value=0)
    result.attrs |= {"n_subjects": len(request.cases), **about_the_model(evaluation)}
    result.update(subject_scores(np.asarray(method.distances), evaluation.members))
    result["coverage"] = "subject", [case.coverage for case in method.cases]
    describe(result)
    result.value.attrs["long_name"] = "robust specificity"
    return result.assign_attrs(measure="robust_specificity", scale=evaluation.scales[0])


def regional_specificity(
    stack: Images,
    regions: Image | None = None,
    n_samples: int = N_SAMPLES,
    norm: str = "l1",
    mask: Image | None = None,
    seed: int = 0,
    *,
    power: float = 1,
    normalise: bool = True,
    k: int = 1,
    n_modes: int | None = None,
) -> xr.Dataset:
    """A voxel map of disagreement between subjects, and specificity region by region.

    Images are normalised once, over the whole mask, so that regions can be compared. The maps
    are always of normalised images.

    Parameters
    ----------
    regions
        One label map on the stack's grid, such as an atlas.
    stack, n_samples, norm, mask, seed, power, normalise, k, n_modes
        As for `specificity`.

    Returns
    -------
    xarray.Dataset
        The images `mean_image` and `variance_image`; with `regions`, also `value` and `stderr`
        along `region`.
    """
    arguments = dict(locals())
    arguments["stacks"] = {NAME: arguments.pop("stack")}
    evaluation, scores = _evaluate({"mean_image", "region_specificity"}, **arguments)
    if regions is None:
        return scores
    scores.attrs |= about_the_model(evaluation)
    return scores.rename(region_specificity="value", region_specificity_stderr="stderr")
