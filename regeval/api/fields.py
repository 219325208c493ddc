"""A transform to go on with: the best field of each pair, and saving fields for other tools."""

from __future__ import annotations

import os
from collections.abc import Mapping, Set
from pathlib import Path

import xarray as xr

from regeval.api.inputs import to_fields, with_spacing
from regeval.comparison.fusion import fused_fields
from regeval.comparison.record import record_of
from regeval.errors import InputError, check_choice
from regeval.output.fields import ENDINGS, FIELDS, write_fields
from regeval.output.folder import OutputFolder
from regeval.stack.inputs import Fields, PathLike, Spacing, field_array, is_array
from regeval.stack.stacks import single_subjects, sources_of
from regeval.warps.fields import as_fields


def check_fusable(provided: Set[str]) -> None:
    if "pairs" not in provided:
        raise InputError(
            "the best fields are for pairs. A group's registrations each have their own common "
            "space; to fuse them, compare its subjects with the template as pairs"
        )
    if "fields" not in provided:
        raise InputError("the best fields need every method's fields, and not only warped images")


def best_fields(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """One displacement field for each pair, made of the methods that score best at each place.

    Labels and landmarks have no part in it, so they can still judge it; the label-free score
    cannot, and a comparison of these fields says so. The images and fields are read again.

    Parameters
    ----------
    result
        Of `compare_pairs` with every method's fields, or of `open_results`; or a selection of its
        methods or pairs.

    Returns
    -------
    dict
        By the pair's name, a lazy pull field in the fixed image's voxels, with dims
        (x, y[, z], axis). Its `attrs["methods"]` has the mean weight of each method that went in.

    Examples
    --------
    >>> import numpy as np, regeval
    >>> from scipy.ndimage import gaussian_filter
    >>> image = gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 2)
    >>> fields = {"none": np.zeros((64, 64, 2)), "true": np.full((64, 64, 2), [3, 0])}
    >>> best = best_fields(regeval.compare_pairs(image, np.roll(image, 3, axis=0), fields))
    >>> best["0"].methods, best["0"].values[32, 32].tolist()
    ({'true': 1.0}, [3.0, 0.0])
    """
    if not isinstance(result, xr.Dataset) or "ranked_by" not in result.attrs:
        raise InputError("the best fields need the result of compare_pairs")
    has = {"pairs": "pair" in result.coords, "fields": result.ranked_by != "misalignment"}
    check_fusable({name for name in has if has[name]})
    record = record_of(result)
    if record is None:
        raise InputError("this result does not record its inputs; compare again")
    selected = [dim for dim in ("registration", "pair") if dim not in result.score.dims]
    return fused_fields(result.score.expand_dims(selected), record)


def save_fields(
    fields: Fields, folder: PathLike, convention: str = "ants", *, spacing: Spacing | None = None
) -> list[Path]:
    """Write one file for each field, which another tool applies as it is.

    Parameters
    ----------
    fields
        What `register`, `register_pairs`, `best_fields` or `open_fields` returned; or arrays of
        pull displacements in voxels.
    folder
        Only files that regeval wrote there earlier are replaced.
    convention
        "ants", "itk", "slicer", "elastix" and "greedy" all give NAME.nii.gz, a displacement field
        in LPS millimetres on the fixed image's grid. "voxel" gives the array itself, as NAME.npy.
    spacing
        The voxel size of arrays, as for `open_stack`.

    Returns
    -------
    list of pathlib.Path
        The files. With the best fields, `sources.csv` beside them names the methods in each.
    """
    check_choice("convention to write", convention, ENDINGS)

    def stack_of(given: Fields) -> xr.DataArray:
        single = field_array(given, may_be_single=True) if is_array(given) else given
        stack = as_fields(with_spacing(to_fields(single), spacing, "fields"))
        if "relative_to" in stack.attrs:
            raise InputError(
                "these fields point into their images' files; open them with open_fields(..., "
                "images=...) first"
            )
        return stack

    if isinstance(fields, Mapping) and fields:  # each may lie on a grid of its own
        by_name = {str(name): stack_of(field) for name, field in fields.items()}
    else:
        by_name = single_subjects(stack_of(fields))
    if several := [name for name, stack in by_name.items() if len(stack) > 1]:
        raise InputError(f"fields[{several[0]!r}] must be one field, but holds several")
    files = [one for stack in by_name.values() for one in sources_of(stack) if os.path.isfile(one)]
    output = OutputFolder(Path(folder).expanduser(), FIELDS, "save_fields", map(Path, files))
    return write_fields(by_name, output, convention)
