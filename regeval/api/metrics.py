"""Measures of one registration: by its labels, landmarks or field, and its estimated error."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from regeval.api.inputs import (
    to_fields,
    to_group,
    to_image,
    to_landmarks,
    to_mask,
    to_points,
    to_stack,
    to_subject,
    with_spacing,
)
from regeval.engine.tasks import compute, finish_all, lazy_stack, task
from regeval.errors import InputError, check_switch
from regeval.metrics.fields import plan_field_metrics
from regeval.metrics.labels import plan_label_metrics
from regeval.metrics.landmarks import PointTable, plan_landmark_error
from regeval.scores.error import ErrorEstimator
from regeval.stack.group import Group, Subject
from regeval.stack.inputs import (
    DEFAULT_CONVENTION,
    Fields,
    ImageInput,
    Images,
    Landmarks,
    PathLike,
    Spacing,
    field_array,
    is_array,
)
from regeval.stack.origins import is_own
from regeval.stack.stacks import (
    StackLike,
    blank_stack,
    each_subject,
    grid_of,
    make_stack,
    subjects_of,
)
from regeval.warps.fields import as_fields, identity_field
from regeval.warps.jacobian import central_determinant
from regeval.warps.pairing import pair_field

LONG_NAMES = {
    "error": "estimated registration error",
    "error_high": "upper bound on the registration error, at 90% of points",
}


def label_metrics(
    labels: Images,
    reference: Images,
    *,
    images: Images | None = None,
    reference_image: Images | None = None,
    names: Mapping[int, str] | None = None,
    tolerance: float = 1.0,
    spacing: Spacing | None = None,
) -> xr.Dataset:
    """Every common overlap and distance, for each subject and each label of the reference.

    A label that a subject has lost gets overlaps of 0 and infinite distances, so that it cannot
    drop out of a mean. Boundary voxels have a face outside the label, or on the image's edge.

    Parameters
    ----------
    labels
        Registered label maps.
    reference
        The label map to compare them with: one for all, or one a subject.
    images, reference_image
        The matching images, for `pearson`: their correlation inside the reference's label.
    names
        Names by label id, as `read_label_names` gives them.
    tolerance
        For `surface_dice`, in millimetres.
    spacing
        The voxel size of arrays, as for `open_stack`.

    Returns
    -------
    xarray.Dataset
        Along `subject` and `label`, with distances in millimetres. With the prefixes `volume_`
        and `boundary_`: `dice`, `jaccard`, `target_overlap`, `hausdorff`, and `average_hausdorff`,
        the mean of the two directed means. Between boundaries: `hd95_pooled`, the percentile of
        both directions together; `hd95_directed`, the larger of the two percentiles; and
        `surface_dice`, the share of boundary voxels within `tolerance` of the other boundary.

    Examples
    --------
    >>> reference = np.zeros((8, 8), int)
    >>> reference[:3, :3] = 1
    >>> label_metrics(np.roll(reference, 2, axis=0)[None], reference).volume_hausdorff.item()
    2.0
    """
    pending = plan_label_metrics(
        with_spacing(to_stack(labels, "labels", "hard"), spacing, "labels"),
        to_stack(reference, "reference labels", "hard"),
        None if images is None else to_stack(images),
        None if reference_image is None else to_stack(reference_image, "reference images"),
        names,
        tolerance,
    )
    return finish_all([pending])[0]


def jacobian_determinant(fields: Fields) -> xr.DataArray:
    """The ratio of a small volume in the subject to the reference's volume that it matches.

    J = det(dy / dx), in world space, by central differences. Below 1 is a shrink; only at or
    below 0 is it a fold.

    Parameters
    ----------
    fields
        Each subject's pull field.

    Returns
    -------
    xarray.DataArray
        A lazy stack on the fields' grid.

    Examples
    --------
    >>> stretch = np.moveaxis(np.indices((4, 4)), 0, -1) * [0.5, 0]
    >>> float(jacobian_determinant(stretch[None]).mean())
    1.5
    """
    stack = as_fields(to_fields(fields))
    grid = grid_of(stack)
    tasks = [task(central_determinant, field) for field in each_subject(stack.data)]
    return make_stack(lazy_stack(tasks, grid.shape, np.float32), grid, subjects_of(stack))


def _inverses(given: Fields) -> StackLike | dict[str, xr.DataArray]:
    """A mapping of stacks stays one, since each inverse may lie on its subject's grid."""
    if isinstance(given, dict) and all(isinstance(one, xr.DataArray) for one in given.values()):
        return given
    return to_fields(given, what="inverse")


def field_metrics(
    fields: Fields,
    labels: Images | None = None,
    *,
    mask: ImageInput | None = None,
    inverse: Fields | None = None,
    truth: Fields | None = None,
    spacing: Spacing | None = None,
) -> xr.Dataset:
    """The regularity of each subject's field, in world space. NaN voxels are left out.

    Parameters
    ----------
    fields
        Each subject's pull field.
    labels
        Regions on the fields' grid, one map for all or one a subject, to measure one by one.
    mask
        An image that is non-zero at the voxels to measure.
    inverse
        Fields in the other direction, on any grid.
    truth
        The true fields, on the same grid.
    spacing
        The voxel size of arrays, as for `open_stack`.

    Returns
    -------
    xarray.Dataset
        Along `subject`, and `label` if given: `fold_count`, the voxels whose central Jacobian is
        not positive; `non_diffeomorphic_volume`, which also sees folds between neighbouring
        voxels; `least_jacobian`; `log_jacobian_sd`, over the unfolded voxels; `jacobian_sd` and
        `field_sd`; `jacobian_laplacian` and `field_laplacian`, as mean magnitudes; and the mean
        distances `inverse_consistency` and `true_error`.

    References
    ----------
    Liu et al., On Finite Difference Jacobian Computation in Deformable Image Registration.

    Examples
    --------
    >>> field_metrics(np.zeros((1, 4, 4, 2)), truth=np.full((1, 4, 4, 2), [3, 4])).true_error.item()
    5.0
    """
    pending = plan_field_metrics(
        with_spacing(to_fields(fields), spacing, "fields"),
        None if labels is None else to_stack(labels, "labels", "hard"),
        to_image(mask, "mask"),
        None if inverse is None else _inverses(inverse),
        None if truth is None else to_fields(truth, what="truth"),
    )
    return finish_all([pending], "Measuring fields")[0]


def landmark_error(
    fields: Fields,
    reference: PointTable | PathLike,
    landmarks: Landmarks,
    *,
    images: Images | None = None,
    spacing: Spacing | None = None,
) -> xr.DataArray:
    """The distance in millimetres from each carried reference landmark to the subject's own.

    Parameters
    ----------
    fields
        Each subject's pull field.
    reference
        The reference's landmarks in RAS millimetres: an array (K, 3), or what `read_landmarks`
        gives. For plain array fields they are voxel indices.
    landmarks
        Each subject's landmarks, by subject name. Named ones pair by name, others by order.
    images
        The subjects' own images, for landmarks in voxels and for fields that are relative to them.
    spacing
        The voxel size of arrays, as for `open_stack`.

    Returns
    -------
    xarray.DataArray
        With dims (subject, landmark); NaN, with a warning, where a subject lacks a named landmark
        or its field is NaN. `attrs["units"]` is "voxels" for fields without orientation metadata.

    Examples
    --------
    >>> landmark_error(np.ones((1, 4, 4, 2)), [[1, 1]], {"0": [[2, 5]]}).values.round(3).tolist()
    [[3.0]]
    """
    group = None if images is None else to_group(images, spacing=spacing)
    stack = with_spacing(to_fields(fields, group), None if group else spacing, "fields")
    pending = plan_landmark_error(stack, to_points(reference), to_landmarks(landmarks), group)
    (result,) = finish_all([pending])
    return result["landmark_error"]


def _one_field(given: Any, convention: str, fixed: Subject) -> tuple[Subject, Mapping[str, Any]]:
    """With the attributes of its stack."""
    if is_array(given) and convention is DEFAULT_CONVENTION:
        stack = as_fields(field_array(given, may_be_single=True))
        _check_is_one(len(stack))
        return Group.of_stack(stack)[0], stack.attrs
    from regeval.io.field_sets import FieldSet

    transforms = FieldSet.of(given, convention, "field", may_be_single=True)
    _check_is_one(len(transforms.named.names))
    return transforms.for_pair(0, fixed)


def _check_is_one(n_transforms: int) -> None:
    if n_transforms > 1:
        raise InputError(f"the field must be one transform, not {n_transforms}")


def estimate_error(
    fixed: ImageInput,
    moving: ImageInput,
    field: Fields | None = None,
    mask: ImageInput | None = None,
    *,
    convention: str = DEFAULT_CONVENTION,
    rigid: bool = False,
    spacing: Spacing | None = None,
) -> xr.Dataset:
    """Estimate how far off a registration is at each voxel, in millimetres, from the images alone.

    The pair is registered again by block matching, which needs no equal contrasts. The estimate is
    for research, not for clinical decisions.

    Parameters
    ----------
    fixed, moving
        Two 2D or 3D images of the same anatomy. Each may have its contrast and its grid.
    field, convention
        The transform that pulls `moving` onto `fixed`, in any form that `open_fields` takes.
        Without one, the images are judged as they lie.
    mask
        On the fixed grid. The maps are NaN where it is zero, and the means are taken where it is
        not. By default they are taken over the fixed image's foreground.
    rigid
        True says that the anatomy is rigid, as a head is. The error is then estimated against a
        rigid match.
    spacing
        The voxel size of arrays, as for `open_stack`.

    Returns
    -------
    xarray.Dataset
        `error` on the fixed grid, and `error_high`, a bound that should hold at 90% of points. Both
        are NaN where the images cannot tell. If that is everywhere, `attrs["reason"]` says why.
        The attributes also give the `mean_error`, its bounds `mean_error_low` and
        `mean_error_high`, the `judged_share`, and the `resolution`, below which an error cannot be
        told from zero. The largest local error is the `worst_error`, and some place is surely off
        by `worst_error_low`. The `worst_position` is in the `position_space`: "RAS" millimetres,
        or "voxel" indices for an image without a header. The `model` is the simplest that the
        images do not refute, and a `doubt` says why even a small error is not to be trusted.

    References
    ----------
    Heinrich et al., MIND: modality independent neighbourhood descriptor, Med Image Anal 16, 2012.

    Examples
    --------
    >>> from scipy.ndimage import gaussian_filter
    >>> texture = gaussian_filter(np.random.default_rng(0).normal(size=(80, 80)), 2)
    >>> found = estimate_error(texture[4:, 3:], -texture[:-4, :-3])  # off by 4 and 3 pixels
    >>> round(float(found["error"].median()))
    5
    """
    rigid = check_switch("rigid", rigid)
    target = to_subject(fixed, "fixed image", spacing)
    source = to_subject(moving, "moving image", spacing)
    if source.grid.ndim != target.grid.ndim:
        raise InputError("the fixed and the moving image must both be 2D, or both 3D")
    grid = target.grid
    inside = to_mask(mask, blank_stack(grid, [target.source]))
    frame = grid
    vectors: Any = identity_field(grid)
    field_attrs: Mapping[str, Any] = {}
    if field is not None:
        given, field_attrs = _one_field(field, convention, target)
        found = pair_field(fixed=target, moving=source, field=given, attrs=field_attrs)
        frame = grid.as_placed()
        vectors = found.field.data
        source = found.seen_from(frame, source)
    fixed_voxels, moving_voxels, vectors = compute([target.data, source.data, vectors])
    estimator = ErrorEstimator(fixed_voxels, frame, moving_voxels, source.grid, rigid=rigid)
    from_own_search = is_own(field_attrs) or estimator.has_made(vectors)
    estimate = estimator.estimate(vectors, inside, is_own=from_own_search)
    summary = estimate.summary(inside)
    maps = {}
    for name, long_name in LONG_NAMES.items():
        values = getattr(estimate, name)
        if inside is not None:
            values = np.where(inside, values, np.float32(np.nan))
        image = make_stack(values[None], grid).isel(subject=0, drop=True)
        maps[name] = image.assign_attrs(long_name=long_name, units=grid.unit)
    in_world = grid.is_in_ras
    attrs = {
        "reason": summary.reason,
        "resolution": estimate.resolution,
        "mean_error": summary.error,
        "mean_error_low": summary.error_low,
        "mean_error_high": summary.error_high,
        "judged_share": summary.judged_share,
        "worst_error": summary.worst.error,
        "worst_error_low": summary.worst.least,
        "worst_position": grid.position_of(summary.worst.voxel, in_world=in_world),
        "position_space": "RAS" if in_world else "voxel",
        "model": summary.model,
        "doubt": summary.doubt,
        "rigid": int(rigid),
        "from_own_search": int(from_own_search),
    }
    return xr.Dataset(maps, attrs=attrs)
