"""Scoring several registrations on equal terms, and saying how sure the ranking is."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path

import xarray as xr

from regeval.api.group_request import group_request
from regeval.api.pair_request import pair_request
from regeval.api.results import Comparison
from regeval.comparison.registry import own_functions
from regeval.comparison.request import VIEWER_MB, Options
from regeval.comparison.run import run_comparison
from regeval.comparison.run_times import add_run_times, measured_in_memory
from regeval.core import N_SAMPLES
from regeval.core.neighbours import Settings
from regeval.errors import InputError, brief
from regeval.models.mixture import Components
from regeval.stack.inputs import (
    DEFAULT_CONVENTION,
    Fields,
    FunctionLike,
    ImageInput,
    Images,
    Landmarks,
    PathLike,
    Spacing,
)
from regeval.stack.stacks import Box


def compare(
    stacks: Images | Mapping[str, Images],
    labels: Images | Mapping[str, Images] | None = None,
    *,
    fields: Mapping[str, Fields] | None = None,
    landmarks: Landmarks | None = None,
    mask: ImageInput | Box | Mapping[str, ImageInput | Box] | None = None,
    regions: ImageInput | None = None,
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
    warped: Mapping[str, Images] | None = None,
    skip_failed: bool = False,
    template: ImageInput | None = None,
    pictures: bool = False,
    convention: str | Mapping[str, str] = DEFAULT_CONVENTION,
    viewer_mb: float = VIEWER_MB,
    spacing: Spacing | None = None,
    unregistered: bool = True,
    measures: Mapping[str, FunctionLike] | None = None,
) -> xr.Dataset:
    """Score and rank registrations of one group, on the same subjects, grid and voxels.

    The label-free ranking is by misfit if every method has fields, and by plain specificity
    otherwise. Labels or landmarks, even of a few subjects, lead the verdict. Reasons to distrust
    the scores are raised as warnings, and kept in the result.

    Parameters
    ----------
    stacks, labels
        With `fields`, the original images and label maps: one set for all methods, or one for each
        by its name. For a method without, its registered ones, by its name. They may be files,
        arrays, tensors, or nibabel, SimpleITK or ANTsPy images. Labels may be of a few subjects.
    fields, convention
        Each method's transforms, by its name, in any form that `open_fields` takes; and their
        convention, one for all or one for each.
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
        The feature size of misfit and robust specificity, in mm. By default it comes from the size
        of the foreground.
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
        The image that the subjects were registered to. Transforms are sampled on its grid. A
        warning says if a method's images agree with each other, but are off it.
    pictures
        Whether to keep pictures of every subject, for `save_page`. It needs `diagnose`.
    viewer_mb
        With `pictures`, the megabytes of volumes to keep for the viewer, the worst cases first.
    spacing
        The voxel size of arrays, as for `open_stack`.
    unregistered
        Whether to score the cases without registration too, for that row of `paper_table`. It needs
        `diagnose` and fields, and changes no method's scores.
    measures
        Your own, by name: functions that take a `WarpedCase` and return a number. The result has
        each one's mean under its name, and its values as NAME_by_case. They decide nothing.

    Returns
    -------
    xarray.Dataset
        Along `registration`: `specificity`, `generalisation`, and where they apply `misfit`,
        `robust_specificity`, `overlap`, `dice` and `landmark_error`, each with `_stderr`, `_rank`
        and `_relative_rank`. For the label-free score named in `attrs["ranked_by"]`, of which
        lower is better: `_subject_stderr`; `difference`, `difference_low` and `difference_high` in
        per cent `against` each method; and `standing`, which ties share. Overlap and TRE
        have the last four under their own names, as in `overlap_difference`. Each subject has a
        `subject_score` and an `outlier_z`, and may be `flagged` for a `reason`.
        `attrs["winner"]` is empty unless one method is significantly the best by
        `attrs["decided_by"]`; then `worth_labelling` flags a few subjects. Every variable has a
        `long_name`.

    Examples
    --------
    >>> import numpy as np
    >>> images = np.random.default_rng(0).normal(size=(8, 16, 16))
    >>> compare({"tight": images, "loose": 2 * images}, normalise=False).winner
    'tight'
    """
    options = Options(
        confidence=confidence,
        scale=scale,
        diagnose=diagnose,
        pictures=pictures,
        viewer_mb=viewer_mb,
        skip_failed=skip_failed,
        unregistered=unregistered,
        measures=own_functions(measures),
        weighting=weighting,
        components=components,
        specificity=Settings("specificity", n_samples, norm, power, k, n_modes, normalise, seed),
    )
    request = group_request(
        options,
        stacks=stacks,
        labels=labels,
        fields=fields,
        landmarks=landmarks,
        mask=mask,
        regions=regions,
        warped=warped,
        template=template,
        convention=convention,
        spacing=spacing,
    )
    result = run_comparison(request)
    add_run_times(result, measured_in_memory(fields))
    return Comparison.of(result)


def compare_pairs(
    fixed: Images,
    moving: Images | None = None,
    fields: Mapping[str, Fields] | None = None,
    mask: Images | Box | None = None,
    *,
    fixed_labels: Images | None = None,
    moving_labels: Images | None = None,
    fixed_landmarks: Landmarks | None = None,
    moving_landmarks: Landmarks | None = None,
    convention: str | Mapping[str, str] = DEFAULT_CONVENTION,
    confidence: float = 0.95,
    scale: float | None = None,
    pictures: bool = True,
    skip_failed: bool = False,
    regions: Images | None = None,
    warped: Mapping[str, Images] | None = None,
    diagnose: bool = True,
    tolerance: float | None = None,
    label_names: Mapping[int, str] | PathLike | None = None,
    cache: PathLike | None = None,
    rigid: bool = False,
    viewer_mb: float = VIEWER_MB,
    spacing: Spacing | None = None,
    unregistered: bool = True,
    measures: Mapping[str, FunctionLike] | None = None,
) -> xr.Dataset:
    """Score and rank registrations of moving images to fixed ones, and flag the failed cases.

    The label-free ranking is by misregistration if every method has fields, and otherwise by the
    misalignment that remains in the warped images. The two images may differ in contrast, stain
    and field of view. Labels or landmarks, even of a few pairs, lead the verdict. Reasons to
    distrust the scores are raised as warnings, and kept in the result.

    Parameters
    ----------
    fixed, moving
        One image for all pairs, or one for each: files, arrays, tensors, or nibabel, SimpleITK or
        ANTsPy images. Files pair by name, the rest by order. Fields that are named as Learn2Reg's
        are, `disp_FIXED_MOVING`, choose their own two images.
    fields
        By method: one transform for each pair, in any form that `open_fields` takes.
    mask
        What matters in the fixed images: one mask for all, one for each, or a box of voxels such as
        `np.s_[20:90, 30:100]`. Dice and TRE do not heed it.
    fixed_labels, moving_labels
        Label maps or DICOM structures of both images, for some or all pairs. Fuzzy ones come from
        `open_labels`. If a method has no fields, the moving ones go by method, and are as that one
        has warped them. Fixed labels alone give each structure's estimated error, and no Dice.
    fixed_landmarks, moving_landmarks
        Points in both images, as for `landmark_error`: one set, a mapping by name, or their files.
    convention
        Of the transforms, as for `open_fields`: one for all, or by method.
    confidence
        Of the intervals for differences, each for its own two methods.
    scale
        The feature size in mm. By default it comes from each fixed image's foreground.
    pictures
        Whether to keep pictures of every case, for `save_page`.
    viewer_mb
        With `pictures`, the megabytes of volumes to keep for the viewer, the worst cases first.
    skip_failed
        Go on without the pairs for which a method's field is missing or damaged. `n_failed` counts
        them, and a method that failed more often than another cannot win.
    regions
        A label map of the fixed images, one for all or one for each, for misfit by region.
    warped
        By method: the moving images as the tool itself warped them. Beside fields, they check
        those, as in `compare`. For a method without fields they are scored, and need no `moving`.
    diagnose
        False leaves out the estimated error, flags, pictures, regions, folds and similarities.
    tolerance
        In mm. Each case's mean error then has an `outcome`: "pass", "fail" or "undecided", the last
        with an `outcome_reason`. A case is flagged if it fails, has no match, or is far over the
        tolerance in one place.
    label_names
        By id, or a table as for `read_label_names`. DICOM's structures bring their own names, and
        match by them.
    cache
        A folder in which each finished pair is kept, under the content of its inputs. A later call
        then works only on the pairs and methods that are new. With `measures`, only the block
        matching is kept.
    rigid
        True says that the anatomy is rigid, as a head is. The error is then estimated against a
        rigid match.
    spacing
        The voxel size of arrays, as for `open_stack`.
    unregistered
        Whether to score the cases without registration too, for that row of `paper_table`. It needs
        `diagnose` and fields, and changes no method's scores.
    measures
        Your own, by name: functions that take a `WarpedCase` and return a number. The result has
        each one's mean under its name, and its values as NAME_by_case. They decide nothing.

    Returns
    -------
    xarray.Dataset
        Along `registration` and `pair`: `score`, of which lower is better; `error`, the mean over
        the mask as `estimate_error` has it, with the `judged_share` of the mask and the
        `error_model`; the `worst_error`, with `worst_error_low` and `worst_position`; `coverage`;
        `flagged`, with its `reason` and `residual`; `correlation`, `local_correlation`,
        `mutual_information` and `folded_share`, which are easy to fool; and with truth, `dice` and
        `landmark_error`. Along `registration`: the scores' geometric mean, under the name in
        `attrs["ranked_by"]`, with ranks and differences as in `compare`; likewise `mean_dice` and
        `mean_landmark_error`; `from_own_search`; and with fields, `misfit`. `attrs["winner"]` is
        empty unless one method is significantly the best by `attrs["decided_by"]`. With labels of
        both images, along `structure` too: `structure_dice`, `mean_surface_distance` and `hd95`.
        With fixed labels alone, or with a tolerance: `structure_error`, with `_low` and `_high`,
        and `structure_judged_share`; and with a tolerance `structure_outcome`, with `_reason`.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.ndimage import gaussian_filter
    >>> fixed = gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 2)
    >>> negative = -np.roll(fixed, 3, axis=0)
    >>> fields = {"none": np.zeros((64, 64, 2)), "true": np.full((64, 64, 2), [3, 0])}
    >>> compare_pairs(fixed, negative, fields).winner
    'true'
    >>> warped = {"none": negative, "true": np.roll(negative, -3, axis=0)}
    >>> compare_pairs(fixed, warped=warped).winner
    'true'
    """
    options = Options(
        confidence=confidence,
        scale=scale,
        diagnose=diagnose,
        pictures=pictures,
        viewer_mb=viewer_mb,
        skip_failed=skip_failed,
        unregistered=unregistered,
        measures=own_functions(measures),
        tolerance=tolerance,
        rigid=rigid,
        cache=checked_cache(cache),
    )
    request = pair_request(
        options,
        fixed=fixed,
        moving=moving,
        fields=fields,
        mask=mask,
        fixed_labels=fixed_labels,
        moving_labels=moving_labels,
        fixed_landmarks=fixed_landmarks,
        moving_landmarks=moving_landmarks,
        regions=regions,
        warped=warped,
        convention=convention,
        spacing=spacing,
        label_names=label_names,
    )
    result = run_comparison(request)
    add_run_times(result, measured_in_memory(fields))
    return Comparison.of(result)


def checked_cache(given: object) -> Path | None:
    """As an absolute path, which a cluster's workers can follow too."""
    if not isinstance(given, str | os.PathLike | None):
        raise InputError(f"cache must be a folder, not {brief(given)}")
    return Path(given).expanduser().absolute() if given else None
