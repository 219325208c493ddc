"""`estimate_error`: how far off one registration is."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from regeval.core.group import Subject
from regeval.core.stacks import as_mask, make_stack
from regeval.engine.tasks import compute
from regeval.errors import InputError
from regeval.io.convert import Image, to_image, to_subject
from regeval.io.convert_fields import DEFAULT_CONVENTION, Fields, FieldSet
from regeval.measures.error.estimator import ErrorEstimator
from regeval.warps.fields import identity_field
from regeval.warps.pair_field import pair_field

LONG_NAMES = {
    "error": "estimated registration error",
    "error_high": "upper bound on the registration error, at 90% of points",
}


def _with_field(
    field: Any, convention: str, fixed: Subject, moving: Subject
) -> tuple[Any, Subject]:
    """The field on the fixed image's voxels, and the moving image as that field sees it."""
    if field is None:
        return identity_field(fixed.grid), moving
    transforms = FieldSet.of(field, convention, "field", may_be_single=True)
    if len(transforms.named.names) > 1:
        raise InputError(f"the field must be one transform, not {len(transforms.named.names)}")
    given, attrs = transforms.for_pair(0, fixed)
    found = pair_field(fixed=fixed, moving=moving, field=given, attrs=attrs)
    return found.field.data, found.seen_from(fixed.grid.as_placed(), moving)


def estimate_error(
    fixed: Image,
    moving: Image,
    field: Fields | None = None,
    mask: Image | None = None,
    *,
    convention: str = DEFAULT_CONVENTION,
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

    Returns
    -------
    xarray.Dataset
        `error` on the fixed grid, and `error_high`, a bound that should hold at 90% of points. Both
        are NaN where the images cannot tell. If that is everywhere, `attrs["reason"]` says why.
        The attributes also give the `mean_error`, its bounds `mean_error_low` and
        `mean_error_high`, the `judged_share`, and the `resolution`, below which an error cannot be
        told from zero.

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
    target = to_subject(fixed, "fixed image")
    source = to_subject(moving, "moving image")
    if source.grid.ndim != target.grid.ndim:
        raise InputError("the fixed and the moving image must both be 2D, or both 3D")
    grid = target.grid
    blank = make_stack(np.broadcast_to(np.uint8(0), (1, *grid.shape)), grid, files=[target.source])
    inside = as_mask(to_image(mask, "mask"), blank)
    vectors, source = _with_field(field, convention, target, source)
    fixed_voxels, moving_voxels, vectors = compute([target.data, source.data, vectors])
    frame = grid if field is None else grid.as_placed()
    estimate = ErrorEstimator(fixed_voxels, frame, moving_voxels, source.grid).estimate(vectors)
    summary = estimate.summary(inside).as_reported()
    maps = {}
    for name, long_name in LONG_NAMES.items():
        values = getattr(estimate, name)
        if inside is not None:
            values = np.where(inside, values, np.float32(np.nan))
        image = make_stack(values[None], grid).isel(subject=0, drop=True)
        maps[name] = image.assign_attrs(long_name=long_name, units=grid.unit)
    attrs = {
        "reason": estimate.reason_for(summary),
        "resolution": estimate.resolution,
        "mean_error": summary.error,
        "mean_error_low": summary.error_low,
        "mean_error_high": summary.error_high,
        "judged_share": summary.judged_share,
    }
    return xr.Dataset(maps, attrs=attrs)
