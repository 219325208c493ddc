"""Applying, combining and simulating displacement fields."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from regeval.api.inputs import to_fields, to_group, to_points, to_stack, with_spacing
from regeval.engine.tasks import compute
from regeval.errors import InputError, check_choice, check_count, check_positive
from regeval.metrics.landmarks import carried_points
from regeval.stack.group import Group
from regeval.stack.inputs import (
    Fields,
    Images,
    Points,
    Spacing,
    field_array,
    has_headers,
    is_array,
    materialised,
)
from regeval.stack.labels import as_labels
from regeval.stack.names import paired_with
from regeval.stack.stacks import as_stack, grid_of, on_grid_of
from regeval.warps import algebra, pull
from regeval.warps.fields import as_fields
from regeval.warps.perturbation import Variances, perturbed, regional_fields


def _look_like_labels(images: Group) -> bool:
    """Scans are stored as whole numbers too, but few of their voxels equal their neighbours."""
    (image,) = compute([images[0].data])
    if (image % 1 != 0).any():
        return False
    is_foreground = image[1:] != image.flat[0]
    is_even = is_foreground & (image[1:] == image[:-1])
    return bool(2 * np.count_nonzero(is_even) >= np.count_nonzero(is_foreground))


def warp(
    stack: Images,
    fields: Fields,
    *,
    interpolation: str = "auto",
    fill: float | None = None,
    spacing: Spacing | None = None,
) -> xr.DataArray:
    """Resample each subject's image onto the fields' grid, once.

    out(i) = image(i + field(i)), matched through world space, and NaN where the field is.

    Parameters
    ----------
    stack
        Images or labels. They pair with the fields by subject name.
    fields
        Pull displacements in voxels, with a last `axis` dim.
    interpolation
        "linear" or "nearest". "auto" gives labels nearest neighbour: arrays of integers, as
        from `open_labels`, and files or other libraries' images of even regions of whole numbers.
    fill
        The value outside the image. By default it is each image's own background, such as air in
        CT or a light border; and zero for labels, and for an image that shows no background.
    spacing
        The voxel size of arrays, as for `open_stack`.

    Returns
    -------
    xarray.DataArray
        A lazy stack on the fields' grid.

    Examples
    --------
    >>> image = np.array([[[0.0, 2.0, 4.0], [0.0, 2.0, 4.0]]])
    >>> warp(image, np.full((1, 2, 3, 2), [0, 0.25])).values[0, 0].tolist()
    [0.5, 2.5, 4.0]
    """
    check_choice("interpolation", interpolation, ("auto", "linear", "nearest"))
    stack = materialised(stack)
    images = to_group(stack, spacing=spacing)
    if interpolation != "linear" and has_headers(stack) and _look_like_labels(images):
        images = to_group(stack, "labels", "hard", spacing=spacing)
    return pull.warp(images, to_fields(fields, images), interpolation=interpolation, fill=fill)


def warp_points(
    points: Points, field: Fields, *, to: str = "fixed", spacing: Spacing | None = None
) -> pd.DataFrame:
    """Carry points through one displacement field, as `warp` carries an image or its labels.

    Parameters
    ----------
    points
        Rows of RAS millimetres, or a file or table as for `read_landmarks`. For a field without a
        header they are voxel indices.
    field
        One pull field, in any form that `open_fields` takes.
    to
        "fixed" takes points of the moving image to the fixed one, by the field's inverse. "moving"
        goes the other way, as ITK's `TransformPoint` does.
    spacing
        The voxel size of arrays, as for `open_stack`.

    Returns
    -------
    pandas.DataFrame
        The carried points, in the same units. A point that the field cannot carry is NaN.

    Examples
    --------
    >>> warp_points([[5, 5]], np.full((8, 8, 2), [2, 0])).values.round(3).tolist()
    [[3.0, 5.0]]
    """
    check_choice("image to carry the points to", to, ("fixed", "moving"))
    single = field_array(field, may_be_single=True) if is_array(field) else field
    stack = as_fields(with_spacing(to_fields(single), spacing, "fields"))
    if len(stack) > 1:
        raise InputError(f"the field must be one transform, not {len(stack)}")
    return carried_points(to_points(points), stack, backward=to == "fixed")


def compose(first: Fields, second: Fields) -> xr.DataArray:
    """The fields that map a point by `first`, then by `second`.

    warp(images, compose(first, second)) is warp(warp(images, second), first), in one resampling.

    Parameters
    ----------
    first
        Fields on the grid of the result: one a subject, or one for all.
    second
        Fields on any grid, one a subject. The result has their subjects, in their order.

    Examples
    --------
    >>> shift = np.full((1, 4, 4, 2), 0.5)
    >>> compose(shift, shift).values[0, 0, 0].round(4).tolist()
    [1.0, 1.0]
    """
    return algebra.compose(to_fields(first, what="first"), to_fields(second, what="second"))


def invert(fields: Fields, like: Images | None = None) -> xr.DataArray:
    """The fields that undo `fields`, to a thousandth of a voxel where they do not fold.

    Parameters
    ----------
    fields
        Finite fields, one a subject.
    like
        A stack whose grid the inverses should lie on. By default it is the fields' own.

    Examples
    --------
    >>> invert(np.full((1, 4, 4, 2), 0.5)).values[0, 0, 0].round(4).tolist()
    [-0.5, -0.5]
    """
    tidy = as_fields(to_fields(fields))
    target = tidy if like is None else to_stack(like)
    if not isinstance(target, xr.DataArray):
        target = as_stack(target)
    return algebra.invert(tidy, grid_of(target))


def into_frame(fields: Fields, target: Fields, through: str) -> xr.DataArray:
    """The same correspondence as `fields`, but from the frame of another registration.

    One map joins the frames, and it passes through one subject: from the `target` frame into
    that subject's image, and back out to the frame of `fields`.

    Parameters
    ----------
    fields, target
        Two registrations of one group.
    through
        A subject's name in `fields`; the reference of `target` is the natural choice.

    References
    ----------
    Twining et al., Evaluating Registration Without Ground Truth, section V-D.
    """
    return algebra.into_frame(to_fields(fields), to_fields(target, what="target"), through)


def perturb(
    stack: Images,
    displacement: float,
    labels: Images | None = None,
    *,
    n_knots: int = 25,
    seed: int = 0,
) -> xr.Dataset:
    """Push each image, and its labels, through its own random clamped-plate spline.

    `perturbed(p + push(p)) = image(p)`, where the mean of `|push|` is exactly `displacement`.

    Parameters
    ----------
    stack
        Registered images, 2D or 3D. Only the inscribed ball moves, unless it is too small to
        carry the displacement without folding: then a larger ball is used.
    displacement
        The mean displacement over the whole image, in voxels. No warp folds.
    labels
        Label maps to carry along: hard ones by nearest neighbour, fuzzy ones linearly.
    n_knots
        Knots in each spline.
    seed
        One seed gives one set of warps, scaled to any displacement up to 3 voxels.

    Returns
    -------
    xarray.Dataset
        `images`, `labels` if given, the forward fields `push`, and their inverses `pull`, which
        `warp` and `generalised_overlap` take.

    References
    ----------
    Twining et al., Evaluating Registration Without Ground Truth, section IV-B.

    Examples
    --------
    >>> push = perturb(np.zeros((1, 64, 64)), 1.5).push
    >>> round(float(np.linalg.norm(push, axis=-1).mean()), 4)
    1.5
    """
    images = as_stack(to_stack(stack))
    displacement = check_positive("displacement", displacement, or_zero=True)
    seed = check_count("seed", seed, 0)
    n_knots = check_count("n_knots", n_knots, 1)
    maps = None
    if labels is not None:
        maps = paired_with(as_labels(to_stack(labels, "labels", "hard")), images, "labels")
        maps = on_grid_of(maps, images)
    return perturbed(images, maps, displacement, n_knots, seed)


def simulate_fields(
    labels: Images,
    seed: int = 0,
    *,
    variances: Sequence[float] = (1, 1, 0.1, 0.1),
    spacing: Spacing | None = None,
) -> xr.DataArray:
    """Simulate a true field for each subject, driven by its own anatomy.

    Each region gets a random affine about its centre, of 12 parameters in 3D. The field is then
    smoothed, only where it must be, until its Jacobian lies in [0.125, 8] and no component
    changes by over 0.5 mm a millimetre. The outside of the brain stays still.

    Parameters
    ----------
    labels
        Hard label maps that fill the brain.
    seed
        With a subject's place in the stack, it fixes that subject's field.
    variances
        Of each region's translation in mm, rotation in degrees, scale and shear; the paper's.
    spacing
        The voxel size of arrays, as for `open_stack`.

    References
    ----------
    Ribeiro, Nutt and McGonigle, MICCAI 2015, section 2.2.
    """
    maps = as_stack(with_spacing(to_stack(labels, "labels", "hard"), spacing, "labels"), "labels")
    return regional_fields(maps, check_count("seed", seed, 0), Variances.of(variances))
