"""Registering a group of images, and describing it in the fewest nats."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np
import xarray as xr

from regeval.api.inputs import spatial_ndim, to_group, to_group_or_image, to_stack
from regeval.engine.functions import UserFunction, is_function
from regeval.errors import InputError, check_choice, check_count, check_positive
from regeval.registration.by_function import register_by_function
from regeval.registration.frame import ALIGNMENTS, aligned_frame
from regeval.registration.mdl.fit import MdlFit, compare_reference_counts
from regeval.registration.mdl.message import AVERAGES, KNOT_CODES
from regeval.registration.methods import METHODS, TO_MEAN, register_in_frame
from regeval.stack.group import Group
from regeval.stack.inputs import FunctionLike, Images, Spacing
from regeval.stack.names import paired_with
from regeval.stack.origins import RUN_TIME
from regeval.stack.stacks import as_stack, grid_of, on_grid_of, subjects_of

WARPS = ("spline", "translation")
SEARCHES = ("knots", "gradient")


def masks_for(subjects: Group, given: Any) -> Group:
    """One mask for the reference, or each subject's own in their order."""
    masks = to_group_or_image(given, "masks", "image", subjects[0].grid.ndim)
    return masks if len(masks) == 1 else masks.paired_with(subjects, "masks")


def register(
    stack: Images,
    method: FunctionLike = "fluid",
    *,
    reference: str = "nearest",
    voxel_size: float | None = None,
    stiffness: float = 1.0,
    cache: str | Path | None = None,
    align: str = "affine",
    mask: Images | None = None,
    spacing: Spacing | None = None,
) -> xr.DataArray:
    """Register a group of images. Every method starts from the affine one, and none of ours folds.

    A warning names each subject that ends less like the reference than it began.

    Parameters
    ----------
    stack
        A stack; or, for images on different grids, their files or what `open_subjects` returns.
    method
        "affine", "fluid", "plain-fluid" (without its search for large moves), "pairwise" or
        "block-matching", to a reference; "groupwise", to the evolving mean; or by description
        length, "mdl" or "mdl-constrained" to the mean, or "mdl-pairwise". Only
        "block-matching" suits images of different contrasts. Or your own function, or its name as
        "module:function": `method(fixed, moving)` gets two arrays on the reference's grid, after
        the first stage, and returns the pull field in voxels, of shape `(*grid, ndim)`. If it has a
        parameter `spacing`, that gets the voxel size.
    reference
        A subject's name, or "nearest" to or "farthest" from the mean image. Its grid is the
        grid of the fields.
    voxel_size
        Work and answer on voxels of this many millimetres, in place of the reference's own.
    stiffness
        Above 1 the deformable methods are smoother; below 1 they follow the images more closely.
    cache
        A folder that keeps each finished step, so that a second call goes on from there. What your
        own function gave is not kept.
    align
        The first stage. "affine" and "rigid" leave the headers' alignment only on good evidence;
        "always" takes the affine of best correlation, however slight the gain; "none" skips it.
    mask
        Only where this is not zero do the images count. One image is the reference's; a stack,
        files or a mapping give one for each subject.
    spacing
        The voxel size of arrays, as for `open_stack`.

    Returns
    -------
    xarray.DataArray
        Pull fields for `warp`. `attrs["reference"]` names the reference.

    References
    ----------
    Twining et al., Evaluating Registration Without Ground Truth, section V-B.

    Examples
    --------
    >>> x, y = np.indices((40, 40))
    >>> blobs = np.array([np.exp(-((x - c) ** 2 + (y - 20) ** 2) / 50) for c in (20, 23)])
    >>> round(float(register(blobs, "affine", reference="0")[1, 20, 20, 0]), 1)
    3.0
    """
    own = _own_method(method, "method", METHODS)
    check_choice("alignment", align, ALIGNMENTS)
    stiffness = check_positive("stiffness", stiffness)
    if voxel_size is not None:
        voxel_size = check_positive("voxel_size", voxel_size)
    subjects = to_group(stack, spacing=spacing)
    if len(subjects) < 2:
        raise InputError(
            f"registration needs at least two images, but got only {subjects[0].source}"
        )
    masks = None if mask is None else masks_for(subjects, mask)
    folder = None
    if cache is not None:
        from regeval.output.files import make_folder

        folder = make_folder(Path(cache))
    is_fresh = _is_fresh(cache)
    start = time.perf_counter()
    frame = aligned_frame(subjects, str(reference), voxel_size, folder, align=align, masks=masks)
    if own:
        fields = register_by_function(frame, subjects, own)
    else:
        fields = register_in_frame(frame, str(method), stiffness, folder)
    return _timed(fields, start) if is_fresh else fields


def _own_method(method: FunctionLike, what: str, names: Sequence[str]) -> UserFunction | None:
    if is_function(method):
        return UserFunction.of(method, "method")
    check_choice(what, method, names)
    return None


def _is_fresh(cache: str | Path | None) -> bool:
    """The time of a run that goes on from another's steps would mislead."""
    return cache is None or not any(Path(cache).glob("*"))


def _timed(fields: xr.DataArray, start: float) -> xr.DataArray:
    n_moved = len(fields) - (fields.attrs["method"] not in TO_MEAN)
    fields.encoding[RUN_TIME] = (time.perf_counter() - start) / n_moved
    return fields


def paired_images(fixed: Group, moving: Group) -> tuple[Group, Group, list[int]]:
    """Each pair's two images under its name, and the places of the moving ones among all."""
    from regeval.api.matching import match_pairs

    matches = match_pairs(fixed.named, moving.named)
    names = [match.name for match in matches]
    places = [match.moving for match in matches]
    of_fixed = fixed.select([match.fixed for match in matches])
    return of_fixed.renamed(names), moving.select(places).renamed(names), places


def register_pairs(
    fixed: Images,
    moving: Images,
    method: FunctionLike = "fluid",
    *,
    voxel_size: float | None = None,
    stiffness: float = 1.0,
    cache: str | Path | None = None,
    align: str = "affine",
    mask: Images | None = None,
    spacing: Spacing | None = None,
) -> dict[str, xr.DataArray]:
    """Register each moving image to its fixed one.

    Parameters
    ----------
    fixed, moving
        As for `compare_pairs`, which names the pairs alike.
    method
        As for `register`, but not one that moves all images to their mean.
    mask
        Only where this is not zero does a fixed image count: one for all, or one for each.
    voxel_size, stiffness, cache, align, spacing
        As for `register`.

    Returns
    -------
    dict
        By the pair's name, its pull field in the fixed image's voxels, with dims (x, y[, z], axis).

    Examples
    --------
    >>> x, y = np.indices((40, 40))
    >>> fixed, moving = (np.exp(-((x - c) ** 2 + (y - 20) ** 2) / 50) for c in (20, 23))
    >>> round(float(register_pairs(fixed, moving, "affine")["0"][20, 20, 0]), 1)
    3.0
    """
    _own_method(method, "method for pairs", [name for name in METHODS if name not in TO_MEAN])
    ndim = spatial_ndim(fixed, moving, spacing)
    targets, sources, _ = paired_images(
        to_group_or_image(fixed, "fixed images", "image", ndim, spacing=spacing),
        to_group_or_image(moving, "moving images", "image", ndim, spacing=spacing),
    )
    masks = None if mask is None else masks_for(targets, mask)
    # The pairs of one fixed image and mask are a group, whose subjects are registered side by side.
    groups = defaultdict(list)
    for index, target in enumerate(targets):
        groups[id(target.data), index % len(masks) if masks else 0].append(index)
    is_fresh = _is_fresh(cache)
    found: dict[str, xr.DataArray] = {}
    for (_, of_mask), indices in groups.items():
        reference = targets[indices[0]]
        reference = reference._replace(name=f"the fixed image of {reference.name}")
        start = time.perf_counter()
        fields = register(
            Group((reference, *sources.select(indices))),
            method,
            reference=reference.name,
            voxel_size=voxel_size,
            stiffness=stiffness,
            cache=cache,
            align=align,
            mask=masks and masks.select([of_mask]),
        )
        fields = _timed(fields, start) if is_fresh else fields
        del fields.attrs["reference"]
        found |= {name: fields.sel(subject=name) for name in sources.select(indices).names}
    return {name: found[name] for name in targets.names}


def fit_mdl(
    stack: Images,
    warps: str = "spline",
    reference: str = "mean",
    *,
    n_knots: int = 10,
    n_passes: int = 2,
    constrained: bool = False,
    masks: Images | None = None,
    refine: bool = False,
    seed: int = 0,
    knot_code: str = "flat",
    search: str = "knots",
) -> xr.Dataset:
    """Find the shortest description of roughly aligned images, and keep every part of it.

    L = L(reference) + L(warps) + sum over images of L(discrepancy), in nats

    For images that each lack a part, `fit_mdl(stack, "translation", "median").reference` is the
    union of their structures.

    Parameters
    ----------
    stack
        Images on one grid, 2D or 3D. Whole numbers that span at most 256 levels are coded
        exactly; other values are mapped linearly from the group's range onto 256 levels.
    warps
        "spline" or "translation".
    reference
        "mean", "median", or the name of a subject to hold fixed as the reference.
    n_knots
        The most knots of a spline. The first ten (twenty in 3D) go round the head, and the rest
        are added inside it in stages.
    n_passes
        Passes over the images at each stage.
    constrained
        Keep the Jacobian within [1/2, 2]. Otherwise it stays within [1/20, 20].
    masks
        One image a subject that is above zero where there are data. NaN voxels count as missing.
    refine
        Optimise the reference's own pixels at the end.
    seed
        Fixes the order in which each pass visits the images.
    knot_code
        How the knots' moves are sent: "flat" over the whole image, as in the paper; or "fitted",
        from coarse to fine under fitted distributions, which makes many knots affordable.
    search
        "knots" moves one knot of one image at a time, as in the paper. "gradient" proposes all of a
        spline's knots for all images at once, and is far faster for many. `register` takes that,
        with the fitted code.

    Returns
    -------
    xarray.Dataset
        `value` and `length` by `part`; `reference`, in the images' intensities; `fields` for
        `warp`; the message (`reference_levels`, `knots`, `moves`, `discrepancy`); `step_length`
        after each accepted step; and `iteration_length` and `iteration_reference` after each
        visit to an image, or by gradient after each pass.

    References
    ----------
    Twining, Marsland and Taylor, BMVC 2004, sections 3 and 4.
    """
    images = as_stack(to_stack(stack))
    grid = grid_of(images)
    check_choice("kind of warp", warps, WARPS)
    check_choice("reference", reference, (*AVERAGES, *subjects_of(images)))
    check_choice("knot code", knot_code, KNOT_CODES)
    check_choice("search", search, SEARCHES if warps == "spline" else SEARCHES[:1])
    n_knots = check_count("n_knots", n_knots, 1)
    n_passes = check_count("n_passes", n_passes, 0)
    seed = check_count("seed", seed, 0)
    if min(grid.shape) < 2:
        raise InputError(f"images of {grid.describe()} are too thin to warp")
    in_masks: np.ndarray | bool = True
    if masks is not None:
        paired = paired_with(as_stack(to_stack(masks, "masks"), "masks"), images, "masks")
        in_masks = on_grid_of(paired, images).to_numpy() > 0
    most_knots = n_knots if warps == "spline" else 0
    fit = MdlFit(images, in_masks, reference, most_knots, bool(constrained), knot_code)
    fit.shorten(n_passes, seed, by_gradient=search == "gradient", refine=refine)
    dataset = fit.dataset()
    return dataset.assign_attrs(warps=warps, average=reference, seed=seed, knot_code=knot_code)


def description_length(
    stack: Images, reference: str = "mean", *, masks: Images | None = None
) -> xr.Dataset:
    """The nats that it takes to send images as they lie: a reference, and each one's difference.

    Parameters
    ----------
    stack, reference, masks
        As for `fit_mdl`.

    Returns
    -------
    xarray.Dataset
        `value`, its `length` by `part`, and a `stderr` of zero.

    Examples
    --------
    >>> same = np.tile([[0, 0], [255, 255]], (3, 1, 1))
    >>> float(description_length(same).length.sel(part="discrepancy pixels"))
    0.0
    """
    fit = fit_mdl(stack, "translation", reference, n_passes=0, masks=masks)
    return fit[["value", "stderr", "length"]]


class FitSettings(TypedDict, total=False):
    """The arguments of `fit_mdl` that `select_references` passes on."""

    reference: str
    n_knots: int
    n_passes: int
    constrained: bool
    refine: bool
    seed: int
    knot_code: str
    search: str


def select_references(
    stack: Images, most: int = 2, warps: str = "translation", **settings: Unpack[FitSettings]
) -> xr.Dataset:
    """Compare describing a group by one reference and by several.

    The length for k references is the sum of the subgroups' lengths, plus the cost of sending k
    and, at ln k nats an image, who belongs where.

    Parameters
    ----------
    stack
        Roughly aligned images on one grid, as for `fit_mdl`.
    most
        The most references to try, up to the number of images.
    warps
        "translation" or "spline".
    **settings
        As for `fit_mdl`, but without `masks`, and with a `reference` of "mean" or "median".

    Returns
    -------
    xarray.Dataset
        Along `n_references`: `length`, the `assignment_length` within it, each subject's
        `assignment`, and each `group`'s `reference`. `best` is the count with the least length.

    References
    ----------
    Twining, Marsland and Taylor, BMVC 2004, section 4.3.
    """
    images = as_stack(to_stack(stack))
    if check_count("most", most, 1) > len(images):
        raise InputError(f"{len(images)} images cannot have {most} references")
    is_average = settings.get("reference", "mean") in AVERAGES
    if settings.get("masks") is not None or not is_average:
        raise InputError("references can be selected only for the mean or median, without masks")
    return compare_reference_counts(images, most, partial(fit_mdl, warps=warps, **settings))
