"""How regular a field is, and how far it lies from its inverse or the truth."""

import numpy as np
import pandas as pd
import xarray as xr

from regeval.engine.tasks import Pending, task
from regeval.stack.grid import Grid
from regeval.stack.group import for_each_subject
from regeval.stack.labels import integer_labels
from regeval.stack.names import paired_with
from regeval.stack.stacks import ImageLike, StackLike, as_mask, each_subject, grid_of, subjects_of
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
        own_errors = {name: by_subject[index] for name, by_subject in errors.items()}
        tasks.append(task(region_table, field, regions[index], own_errors, grid=grid, mask=inside))
    subjects = subjects_of(fields)

    def finish(tables: list[pd.DataFrame]) -> xr.Dataset:
        result = pd.concat(tables, keys=subjects, names=["subject", "label"]).to_xarray()
        for name, values in result.data_vars.items():
            units = UNITS[name].replace("ndim", str(grid.ndim))
            values.attrs["units"] = units.replace("mm", grid.unit)
        result = result.reindex(subject=subjects).sortby("label")
        return result.squeeze("label", drop=True) if labels is None else result

    return Pending(tasks, finish)
