"""The papers' other measures: shuffle distance, overlap, mixtures and the appearance model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from regeval.api.broadcasting import broadcast
from regeval.api.inputs import to_fields, to_group, to_image, to_mask, to_stack, with_spacing
from regeval.api.specificity import model_images
from regeval.core import N_SAMPLES
from regeval.core.neighbours import Settings
from regeval.core.overlap import WEIGHTINGS, OverlapParts, parts_of_stack, weighted_overlap
from regeval.core.shuffle import (
    difference_image,
    shuffle_matrix,
)
from regeval.core.specificity import estimate_dataset
from regeval.core.texture import check_group_size, gram_of
from regeval.errors import InputError, check_choice, check_count, check_positive
from regeval.metrics.labels import parts_of_warped
from regeval.models.appearance import POSES, AppearanceFit, model_samples, shuffle_scores
from regeval.models.mixture import Components, check_components, component_of, mixture_estimate
from regeval.stack.group import Group, GroupLike
from regeval.stack.inputs import Fields, ImageInput, Images, Spacing, is_array_like
from regeval.stack.labels import as_labels
from regeval.stack.names import paired_with
from regeval.stack.stacks import (
    ImageLike,
    StackLike,
    as_mask,
    as_stack,
    on_grid_of,
    sources_of,
    subjects_of,
    with_subject_axis,
)
from regeval.warps.pairing import pair_with_fields


def _image_ndim(a: Any, b: Any) -> int:
    for given in (a, b):
        if isinstance(given, xr.DataArray):
            return given.ndim - ("subject" in given.dims)
    are_stacks_of_slices = a.ndim == b.ndim == 3 and len(a) != len(b)
    return 2 if are_stacks_of_slices else min(a.ndim, b.ndim, 3)


def _as_stack(given: Any, ndim: int) -> tuple[xr.DataArray, bool]:
    """As a stack, and whether it was a single image."""
    if isinstance(given, xr.DataArray):
        return as_stack(with_subject_axis(given)), "subject" not in given.dims
    is_single = given.ndim == ndim
    return as_stack(given[None] if is_single else given), is_single


def _image_or_stack(given: Images) -> Any:
    """One file, or one of another library's images, is an image and not a stack of one."""
    images = to_stack(given)
    if isinstance(images, xr.DataArray):
        is_single = not is_array_like(given) and len(images) == 1
        return images.isel(subject=0, drop=True) if is_single else images
    return images if isinstance(images, da.Array) else np.asarray(images)


def _as_stacks(a: Any, b: Any, ndim: int | None) -> tuple[xr.DataArray, xr.DataArray, list[bool]]:
    """Both as stacks on one grid, and whether each was a single image."""
    a = _image_or_stack(a)
    b = _image_or_stack(b)
    if ndim is None:
        ndim = _image_ndim(a, b)
    first, is_first_single = _as_stack(a, ndim)
    second, is_second_single = _as_stack(b, ndim)
    return first, on_grid_of(second, first), [is_first_single, is_second_single]


def shuffle_distance(
    a: Images,
    b: Images,
    radius: float = 1.5,
    *,
    symmetric: bool = False,
    ndim: int | None = None,
) -> float | xr.DataArray:
    """The mean over the pixels of `a` of the least difference to a nearby pixel of `b`.

    `D(a, b) = mean over x of min over |y - x| < radius of |a(x) - b(y)|`

    Parameters
    ----------
    a, b
        Two images, or stacks, of any real dtype.
    radius
        In voxels. 1 gives the mean absolute difference.
    symmetric
        Whether to average the two directions.
    ndim
        2 or 3, for plain arrays with three axes. Without it, two such arrays are volumes if
        their shapes are equal, and stacks of slices otherwise.

    Returns
    -------
    float or xarray.DataArray
        For stacks, a lazy matrix with dims (subject_a, subject_b).

    Examples
    --------
    >>> a, b = np.array([[0, 8], [0, 0]]), np.array([[0, 0], [0, 6]])
    >>> shuffle_distance(a, b, radius=1), shuffle_distance(a, b, radius=1.5)
    (3.5, 0.5)
    """
    first, second, single = _as_stacks(a, b, ndim)
    check_positive("radius", radius)
    matrix = shuffle_matrix(first, second, radius, symmetric=symmetric)
    single_dims = [dim for dim, is_single in zip(matrix.dims, single, strict=True) if is_single]
    matrix = matrix.squeeze(single_dims, drop=True)
    return matrix if matrix.ndim else float(matrix)


def shuffle_difference(
    a: Images, b: Images, radius: float = 1.5, *, symmetric: bool = False
) -> xr.DataArray:
    """The image whose mean is the shuffle distance from image `a` to image `b`.

    Parameters
    ----------
    a, b
        Two images.
    radius, symmetric
        As for `shuffle_distance`.

    Examples
    --------
    >>> shuffle_difference([[0, 8], [0, 0]], [[0, 0], [0, 6]]).values.tolist()
    [[0.0, 2.0], [0.0, 0.0]]
    """
    first, second, _ = _as_stacks(a, b, None)
    if len(first) > 1 or len(second) > 1:
        raise InputError("a difference image is between two images, not stacks")
    return difference_image(first, second, check_positive("radius", radius), symmetric=symmetric)


def overlap_parts(
    labels: GroupLike,
    images: StackLike | None = None,
    mask: ImageLike | None = None,
    fields: StackLike | None = None,
) -> OverlapParts:
    """What all the weightings share, for the studies that try several."""
    if fields is None:
        leader = as_labels(labels)
        group = Group.of_stack(leader)
    else:
        leader, group = pair_with_fields(labels, fields, "labels")
        if group.channels is not None:
            raise InputError("fields are for hard labels; pass fuzzy labels through warp instead")
    if len(group) < 2:
        raise InputError(f"overlap needs at least two label maps, but got only {group[0].source}")
    inside = as_mask(mask, leader)
    if images is not None:
        images = on_grid_of(paired_with(as_stack(images), leader, "images"), leader)
    if fields is None:
        return parts_of_stack(leader, images, inside)
    return parts_of_warped(group, leader, images, inside)


def generalised_overlap(
    labels: Images,
    weighting: str = "inverse_volume",
    images: Images | None = None,
    *,
    mask: ImageInput | None = None,
    fields: Fields | None = None,
    spacing: Spacing | None = None,
) -> xr.Dataset:
    """The Tanimoto overlap of all labels over all pairs of subjects. Higher is better.

    O = sum(w_l min(A_l, B_l)) / sum(w_l max(A_l, B_l)), over pairs, labels l and voxels

    Parameters
    ----------
    labels
        Hard labels, or fuzzy ones with a `label` dim. Label 0 is background. The result lies along
        any further dimension that these, the images or the fields have.
    weighting
        With V a label's mean volume and C the mean gradient magnitude of the images in it, w is
        1 ("volume"), 1/V ("inverse_volume"), 1/V^2 ("inverse_volume_squared"), C ("complexity")
        or C/V ("inverse_volume_complexity").
    images
        The registered images, which the complexity weightings need.
    mask
        An image that is non-zero at the voxels to count.
    fields
        Pull hard labels through these first, by linear interpolation, as the papers do. The
        fuzzy result is kept sparse.
    spacing
        The voxel size of arrays, as for `open_stack`.

    Returns
    -------
    xarray.Dataset
        `value` and `stderr`, a jackknife over subjects (NaN for two); the Dice form `dice` and
        `dice_stderr`; and along `label`: `label_value`, `label_stderr`, `label_dice`,
        `label_volume` and `label_weight`.

    References
    ----------
    Crum, Camara and Hill, IEEE Transactions on Medical Imaging 25:1451, 2006, equation 4.

    Examples
    --------
    >>> float(generalised_overlap(np.array([[[1, 1], [1, 0]], [[1, 1], [0, 1]]])).value)
    0.5
    """
    check_choice("weighting", weighting, WEIGHTINGS)
    needs_images = WEIGHTINGS[weighting][1]
    if needs_images and images is None:
        raise InputError(f"the {weighting} weighting needs the images")
    measure = partial(_overlap, weighting=weighting, spacing=spacing)
    images = images if needs_images else None
    return broadcast(measure, labels=labels, fields=fields, images=images, mask=mask)


def _overlap(
    labels: Images,
    fields: Fields | None,
    images: Images | None,
    mask: ImageInput | None,
    weighting: str,
    spacing: Spacing | None,
) -> xr.Dataset:
    stack = None if images is None else with_spacing(to_stack(images), spacing)
    inside = to_image(mask, "mask")
    if fields is None:
        maps = with_spacing(to_stack(labels, "labels", "hard"), spacing, "labels")
        parts = overlap_parts(maps, stack, inside)
    else:
        originals = to_group(labels, "labels", "hard", spacing=spacing)
        parts = overlap_parts(originals, stack, inside, to_fields(fields, originals))
    return weighted_overlap(parts, weighting)


def mixture_specificity(
    stack: Images,
    components: Components = 2,
    n_samples: int = N_SAMPLES,
    norm: str = "l1",
    power: float = 1,
    mask: ImageInput | None = None,
    normalise: bool = True,
    seed: int = 0,
) -> xr.Dataset:
    """Specificity of a group of mixed modality, under a mixture of Gaussians. Lower is better.

    One Gaussian would draw samples half way between the modalities, and their distance from every
    image would swamp the misregistration.

    Parameters
    ----------
    components
        Each subject's modality, or the number of modalities to find by clustering.
    stack, n_samples, norm, power, mask, normalise, seed
        As for `specificity`.

    Returns
    -------
    xarray.Dataset
        As `specificity`, with each subject's `component`.

    References
    ----------
    Twining et al., Evaluating Registration Without Ground Truth, section VI.
    """
    images = model_images(stack)
    settings = Settings(n_samples=n_samples, norm=norm, power=power, normalise=normalise, seed=seed)
    settings = settings.checked(len(images))
    wanted = check_components(components, len(images))
    gram, _ = gram_of(images, to_mask(mask, images), settings.normalise)
    products = gram.products(settings.normalise)
    members = component_of(wanted, products, sources_of(images))
    found = mixture_estimate(products, members, settings)
    result = estimate_dataset(found, settings, subjects_of(images), model="mixture")
    return result.assign(component=("subject", members))


class AppearanceModel(AppearanceFit):
    """PCA of shape and texture together: `x = mean + Qs c` and `g = mean + Qg c`.

    Shape and texture are scaled to the same total variance, and all images are held in memory.

    Parameters
    ----------
    images
        At least three original images, each on any grid.
    fields
        Any registration's fields for them, which give the correspondence.
    n_modes
        The most modes to keep. By default every non-zero mode is kept.
    pose
        What is taken out of each shape, and of its image: "affine", "similarity" or "none".

    Attributes
    ----------
    images : xarray.DataArray
        The training images on the model's grid, normalised in pose and intensity. Samples are
        comparable with these.
    parameters : numpy.ndarray
        Their parameters `c`, shape (N, modes).
    variances : numpy.ndarray
        Each mode's variance, with N - 1 in the denominator.
    """

    def __init__(
        self, images: Images, fields: Fields, n_modes: int | None = None, pose: str = "affine"
    ) -> None:
        check_choice("pose", pose, POSES)
        if n_modes is not None:
            n_modes = check_count("n_modes", n_modes, 1)
        group = to_group(images)
        paired, members = pair_with_fields(group, to_fields(fields, group), "images")
        check_group_size(members.sources)
        super().__init__(members, paired, n_modes, pose)

    # These are the public methods.
    synthesise = AppearanceFit.synthesise
    sample = AppearanceFit.sample
    project = AppearanceFit.project


def appearance_scores(
    model: AppearanceModel,
    radii: Sequence[float] = (1, 1.5),
    n_samples: int = 1000,
    *,
    power: float = 1,
    n_modes: int | None = None,
    projected: bool = False,
    seed: int = 0,
) -> xr.Dataset:
    """Specificity and generalisation of an appearance model in image space. Lower is better.

    Distances are shuffle distances from a training image to a sample. For the true Euclidean
    distance, call `specificity(model.images, norm="l2", normalise=False, model=model)`.

    Parameters
    ----------
    model
        The model to measure.
    radii
        Shuffle radii in voxels. Radius 1 is the mean absolute difference, which the appearance
        papers call Euclidean.
    n_samples
        How many images to synthesise. Each task makes its own, a few at a time.
    power
        The power that each distance is raised to.
    n_modes
        Sample only the model's first modes.
    projected
        Whether to put the model's own representation of each training image in its place.
    seed
        Of the samples. It gives the same result for any number of workers.

    Returns
    -------
    xarray.Dataset
        Along `radius`: `specificity` and `generalisation`, each with its `_stderr`, and
        `voronoi_count` for each subject.
    """
    most = None if n_modes is None else check_count("n_modes", n_modes, 1)
    n_modes = len(model.variances[:most])
    seed = check_count("seed", seed, 0)
    training = model.project(n_modes) if projected else model.images
    scores = shuffle_scores(
        training.to_numpy(), partial(model_samples, model, n_modes, seed), n_samples, radii, power
    )
    return scores.assign_coords(subject=subjects_of(training)).assign_attrs(
        n_modes=n_modes, projected=int(projected), seed=seed
    )
