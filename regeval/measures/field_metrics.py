"""How regular a field is, and how far it lies from its inverse or the truth."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.group import for_each_subject
from regeval.core.labels import integer_labels
from regeval.core.lazy import each_subject
from regeval.core.partners import paired_with
from regeval.core.stacks import ImageLike, StackLike, as_mask, grid_of, make_stack, subjects_of
from regeval.engine.pending import Pending, finish_all
from regeval.engine.tasks import lazy_stack, task
from regeval.io.convert import Image, Images, to_image, to_stack
from regeval.io.convert_fields import Fields, to_fields
from regeval.warps.algebra import compose, reorient_fields
from regeval.warps.fields import as_fields
from regeval.warps.jacobian import central_determinant, folded_volume

UNITS = {
    "fold_count": "voxels",
    "non_diffeomorphic_volume": "mm^ndim",
    "least_jacobian": "1",
    "log_jacobian_sd": "1",
    "jacobian_sd": "1",
    "jacobian_laplacian": "1/mm^2",
    "field_sd": "mm",
    "field_laplacian": "1/mm",
    "inverse_consistency": "mm",
    "true_error": "mm",
}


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


def _laplacian(values: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Zero across the border, where a second difference cannot be taken."""
    total = np.zeros_like(values)
    for axis, step in enumerate(spacing):
        interior = (slice(None),) * axis + (slice(1, -1),)
        total[interior] += np.diff(values, 2, axis) / np.float32(step**2)
    return total


def region_table(
    field: np.ndarray,
    labels: np.ndarray | None,
    errors: dict[str, np.ndarray],
    *,
    grid: Grid,
    mask: np.ndarray | None,
    with_folded_volume: bool = True,
) -> pd.DataFrame:
    """Of one field. Its folded volume takes longer than all the rest."""
    to_mm = np.asarray(grid.affine[:3, : grid.ndim].T, np.float32)
    regions = np.ones(grid.shape, int) if labels is None else integer_labels(labels, "the labels")
    inside = (regions != 0) if mask is None else (regions != 0) & mask
    field = np.asarray(field, np.float32)
    jacobian = central_determinant(field)
    vectors = field @ to_mm
    voxel = np.sqrt(np.linalg.det(to_mm @ to_mm.T))
    ratios = jacobian[inside]
    columns = {
        "jacobian": ratios,
        "fold_count": ratios <= 0,
        "log_jacobian": np.log(np.where(ratios > 0, ratios, np.nan)),
        "jacobian_laplacian": np.abs(_laplacian(jacobian, grid.spacing)[inside]),
        "field_laplacian": np.linalg.norm(_laplacian(vectors, grid.spacing)[inside], axis=-1),
        **dict(zip("xyz", vectors[inside].T, strict=True)),
        **{name: np.linalg.norm(error[inside] @ to_mm, axis=-1) for name, error in errors.items()},
    }
    totals = ["fold_count"]
    if with_folded_volume:
        columns["non_diffeomorphic_volume"] = folded_volume(field)[inside] * voxel
        totals.append("non_diffeomorphic_volume")
    voxels = pd.DataFrame(columns, dtype=float)
    by_region = voxels.groupby(regions[inside])
    spreads = by_region[["jacobian", "log_jacobian", *"xyz"]].std(ddof=0)
    table = by_region.mean()
    table[totals] = by_region[totals].sum()
    table["least_jacobian"] = by_region.jacobian.min()
    table["log_jacobian_sd"] = spreads.log_jacobian
    table["jacobian_sd"] = spreads.jacobian
    table["field_sd"] = np.sqrt((spreads[list("xyz")] ** 2).sum(axis=1))
    return table.filter(UNITS)


def _as_dataset(
    tables: list[pd.DataFrame], subjects: list[str], grid: Grid, is_by_label: bool
) -> xr.Dataset:
    result = pd.concat(tables, keys=subjects, names=["subject", "label"]).to_xarray()
    for name in result.data_vars:
        result[name].attrs["units"] = (
            UNITS[name].replace("ndim", str(grid.ndim)).replace("mm", grid.unit)
        )
    result = result.reindex(subject=subjects).sortby("label")
    return result if is_by_label else result.squeeze("label", drop=True)


def plan_field_metrics(
    fields: StackLike,
    labels: StackLike | None = None,
    mask: ImageLike | None = None,
    inverse: StackLike | dict[str, xr.DataArray] | None = None,
    truth: StackLike | None = None,
) -> Pending:
    """The inverses may be a stack, or one of their own for each subject of the fields."""
    fields = as_fields(fields)
    grid = grid_of(fields)
    inside = as_mask(mask, fields)
    errors = {}
    if isinstance(inverse, dict):
        trips = [compose(fields.sel(subject=[name]), field) for name, field in inverse.items()]
        errors["inverse_consistency"] = [each_subject(trip.data)[0] for trip in trips]
    elif inverse is not None:
        inverse = paired_with(as_fields(inverse), fields, "inverse fields")
        errors["inverse_consistency"] = each_subject(compose(fields, inverse).data)
    if truth is not None:
        truth = reorient_fields(paired_with(as_fields(truth), fields, "true fields"), grid)
        errors["true_error"] = each_subject(fields.data - truth.data)
    regions = [None] * len(fields) if labels is None else for_each_subject(labels, fields, "labels")
    tasks = []
    for index, field in enumerate(each_subject(fields.data)):
        subject_errors = {name: by_subject[index] for name, by_subject in errors.items()}
        tasks.append(
            task(region_table, field, regions[index], subject_errors, grid=grid, mask=inside)
        )
    subjects = subjects_of(fields)
    return Pending(tasks, lambda tables: _as_dataset(tables, subjects, grid, labels is not None))


def _inverses(given: Fields) -> StackLike | dict[str, xr.DataArray]:
    """A mapping of stacks stays one, since each inverse may lie on its subject's grid."""
    if isinstance(given, dict) and all(isinstance(one, xr.DataArray) for one in given.values()):
        return given
    return to_fields(given, what="inverse")


def field_metrics(
    fields: Fields,
    labels: Images | None = None,
    *,
    mask: Image | None = None,
    inverse: Fields | None = None,
    truth: Fields | None = None,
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
        to_fields(fields),
        None if labels is None else to_stack(labels, "labels", "hard"),
        to_image(mask, "mask"),
        None if inverse is None else _inverses(inverse),
        None if truth is None else to_fields(truth, what="truth"),
    )
    return finish_all([pending], "Measuring fields")[0]
