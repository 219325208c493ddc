"""`regeval metrics`."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from regeval.api.inputs import to_image, to_landmarks
from regeval.api.opening import open_labels, open_stack, open_subjects
from regeval.comparison.record import with_left_out
from regeval.engine.tasks import Pending, finish_all
from regeval.errors import InputError, warn
from regeval.io.fields import fields_of, read_transforms, warn_of_inverses
from regeval.io.header import Header
from regeval.io.images import reference_header
from regeval.io.landmarks import TABLES, landmarks_by_subject, read_landmarks
from regeval.io.paths import find_files
from regeval.io.tables import read_label_names
from regeval.io.transforms.steps import Transform
from regeval.metrics.fields import plan_field_metrics
from regeval.metrics.labels import plan_label_metrics
from regeval.metrics.landmarks import plan_landmark_error
from regeval.output.folder import OutputFolder
from regeval.output.results import METRICS_TABLES, RESULTS, save_results, table_files
from regeval.output.text import save_table, to_text
from regeval.scores.convention_check import convention_warnings, plan_samples, warped_image_warnings
from regeval.stack.group import Group, Subject
from regeval.stack.names import matching_order
from regeval.stack.skipped import recording_skipped
from regeval.stack.stacks import Named, grid_of, on_grid_of, sources_of
from regeval.warps.pairing import pair_with_fields
from regeval.warps.pull import warp
from regeval.warps.spaces import WORLDS

MOST_SUBJECTS = 16  # that fit one screen
_NEEDS = {
    "labels": "reference",
    "affines": "fields",
    "invert": "fields",
    "warped": "images",
    "inverse": "fields",
    "truth": "fields",
    "mask": "fields",
    "landmarks": "reference_landmarks",
    "reference_landmarks": "fields",
}
_SUMMARY = (
    "volume_dice",
    "boundary_average_hausdorff",
    "hd95_pooled",
    "fold_count",
    "log_jacobian_sd",
)
_SUMMARY_IF_GIVEN = ("inverse_consistency", "true_error", "landmark_error")


def _flag_name(option: str) -> str:
    return "LABELS" if option == "labels" else "--" + option.replace("_", "-")


def _check_options(arguments: Namespace) -> None:
    if not arguments.labels and not arguments.fields:
        raise InputError("give label maps with --reference, or --fields, or both")
    for option, needed in _NEEDS.items():
        if getattr(arguments, option) and not getattr(arguments, needed):
            raise InputError(f"{_flag_name(option)} needs {_flag_name(needed)}")


def _transforms(arguments: Namespace, source: str, **how: bool) -> dict[str, Transform]:
    affines = arguments.affines or "auto"
    if source != arguments.fields and affines != "none":
        affines = "auto"
    return read_transforms(
        source, arguments.convention, None if affines == "none" else affines, **how
    )


def _fields(arguments: Namespace, source: str, *, invert: bool = False) -> xr.DataArray:
    """The reference gives the fields their grid. A mask serves, if they have no orientation."""
    transforms = _transforms(arguments, source, invert=invert)
    grids = [transform.reference for transform in transforms.values()]
    reference = arguments.reference or arguments.reference_image
    if reference is None:
        has_grids = all(grid and grid.placed for grid in grids)
        return fields_of(transforms, None if has_grids else arguments.mask)
    # References of one subject each are all used, and share their grid.
    header = reference_header(find_files(reference)[:1])
    return fields_of(transforms, None if all(grids) and not header.placed else header)


def _inverses(arguments: Namespace, fields: xr.DataArray) -> dict[str, xr.DataArray]:
    """One at a time, since each may lie on its subject's grid."""
    transforms = _transforms(arguments, arguments.inverse, wants_inverses=True)
    names = list(transforms)
    files = [transform.source for transform in transforms.values()]
    order = matching_order(*Named.of(fields), names, files, "inverse fields")
    if set(files) & set(sources_of(fields)):
        raise InputError(f"--inverse names the same files as --fields, such as {files[0]}")
    grid = grid_of(fields)
    inverses = {}
    for field, place in zip(Group.of_stack(fields), order, strict=True):
        transform = transforms[names[place]]
        if transform.is_affine and transform.space in WORLDS:  # it holds on any grid
            shape = grid.as_volume().shape
            header = Header(transform.files[0], shape, fields.dtype, grid.affine, grid.placed)
            transform = replace(transform, reference=header)
        inverse = fields_of({field.name: transform}, None)
        if grid_of(inverse).placed:  # and it points into the reference's file
            inverse, _ = pair_with_fields(Group((field,)), inverse, "fields")
        inverses[field.name] = inverse
    return inverses


class _Inputs:
    """The opened files. With fields, the labels and images are the originals."""

    def __init__(self, arguments: Namespace) -> None:
        def opened(opener: Callable[..., Any], source: str | None, **how: bool) -> Any:
            return opener(source, colour=arguments.colour, **how) if source else None

        self.reference = opened(open_labels, arguments.reference)
        self.reference_image = opened(open_stack, arguments.reference_image)
        self.fields: xr.DataArray | None = None
        if not arguments.fields:
            self.labels = opened(open_labels, arguments.labels)
            self.images = opened(open_stack, arguments.images)
            return
        labels = opened(open_subjects, arguments.labels, labels=True)
        images = opened(open_subjects, arguments.images)
        self.labels = None if labels is None else Group.of(labels)
        self.images = None if images is None else Group.of(images)
        self.originals = self.images if labels is None else self.labels
        fields = _fields(arguments, arguments.fields, invert=arguments.invert)
        warn_of_inverses(Group.of_stack(fields))
        self.fields = self.paired(fields)

    def paired(self, fields: xr.DataArray) -> xr.DataArray:
        """The fields as they point into the originals, if there are any."""
        if self.originals is None:
            return fields
        return pair_with_fields(self.originals, fields, "images")[0]


def _plan_labels(arguments: Namespace, inputs: _Inputs) -> Pending:
    labels, images = inputs.labels, inputs.images
    if inputs.fields is not None and labels is not None:
        labels = warp(labels, inputs.fields)
        images = None if images is None else warp(images, inputs.fields)
    if arguments.warped and inputs.reference_image is None:
        images = None  # they were given for the check alone
    names = read_label_names(arguments.names) if arguments.names else None
    stacks = (labels, inputs.reference, images, inputs.reference_image)
    return plan_label_metrics(*stacks, names, arguments.tolerance)


def _plan_convention_check(
    arguments: Namespace, inputs: _Inputs, fields: xr.DataArray
) -> Pending | None:
    """Warnings, if the tool's own images, the labels or the originals suggest a misreading."""
    is_labels = inputs.labels is not None and not arguments.warped
    given = inputs.labels if is_labels else inputs.images
    if given is None:
        return None
    leader = Group.of_stack(fields)
    reference = inputs.reference if is_labels else inputs.reference_image
    targets: list[Subject | None] = [None] * len(fields)
    check = partial(convention_warnings, what="the transforms", is_labels=is_labels)
    if arguments.warped:
        theirs = on_grid_of(open_stack(arguments.warped, colour=arguments.colour), fields)
        targets = list(Group.of_stack(theirs).paired_with(leader, "warped images"))
        check = partial(warped_image_warnings, what="the transforms")
    elif reference is not None:
        group = Group.of_stack(on_grid_of(reference, fields))
        if len(group) == 1 and len(fields) > 1:
            targets = [group[0]] * len(fields)
        else:
            targets = list(group.paired_with(leader, "references"))
    originals = pair_with_fields(given, fields, "images", spare="ignore")[1]
    samples = plan_samples(leader, originals, targets, is_labels)
    return Pending(samples, check)


def _measured(arguments: Namespace) -> dict[str, xr.Dataset]:
    """All parts are computed together, so that each file is read once."""
    inputs = _Inputs(arguments)
    plans = {}
    if arguments.labels:
        plans["labels"] = _plan_labels(arguments, inputs)
    if (fields := inputs.fields) is not None:
        if arguments.landmarks:
            tables = landmarks_by_subject(arguments.landmarks, arguments.landmark_space)
            reference = read_landmarks(arguments.reference_landmarks, arguments.landmark_space)
            landmarks = to_landmarks(tables)
            plans["landmarks"] = plan_landmark_error(fields, reference, landmarks, inputs.originals)
        inverses = _inverses(arguments, fields) if arguments.inverse else None
        truth = inputs.paired(_fields(arguments, arguments.truth)) if arguments.truth else None
        mask = to_image(arguments.mask, "mask")
        plans["fields"] = plan_field_metrics(fields, None, mask, inverses, truth)
        if check := _plan_convention_check(arguments, inputs, fields):
            plans["warnings"] = check
    parts = dict(zip(plans, finish_all(list(plans.values()), "Measuring"), strict=True))
    for message in parts.pop("warnings", ()):
        warn(message)
    return parts


def _printed(parts: dict[str, xr.Dataset], is_verbose: bool) -> xr.Dataset:
    results = xr.merge(parts.values(), combine_attrs="no_conflicts", join="exact")
    summary = results[[name for name in _SUMMARY + _SUMMARY_IF_GIVEN if name in results]]
    by_subject = summary.mean(set(summary.dims) - {"subject"})
    unit = results["field_sd" if "fields" in parts else "hd95_pooled"].attrs["units"]
    table = by_subject.to_dataframe().reset_index()
    if len(table) > MOST_SUBJECTS and not is_verbose:
        first = table.columns[1]
        table = table.sort_values(first, ascending=first == "volume_dice", na_position="first")
        print(f"The worst subjects by {first}; --verbose prints all.")
    print(to_text(table, None if is_verbose else MOST_SUBJECTS))
    print(f"\nMeans over labels and landmarks; distances in {unit}. --out saves every metric.")
    return results


def metrics(arguments: Namespace) -> None:
    _check_options(arguments)
    if not arguments.out:
        _printed(_measured(arguments), arguments.verbose)
        return
    # Of the inputs, only tables can have the name of a file that is written here.
    inputs = [Path(path) for path in (arguments.names, arguments.reference_landmarks) if path]
    inputs += find_files(arguments.landmarks, TABLES, None) if arguments.landmarks else []
    output = OutputFolder(arguments.out, RESULTS, "metrics", inputs)
    tables = [name for name in METRICS_TABLES if getattr(arguments, name)]
    with output.opened(["results.nc", *table_files(tables)]):
        with recording_skipped() as skipped:
            parts = _measured(arguments)
        results = _printed(parts, arguments.verbose)
        with_left_out(results, skipped.reasons)
        with output.staging() as staged:
            save_results(results, staged / "results.nc")
            for name, part in parts.items():
                table = part.to_dataframe().reset_index()
                first = [column for column in ("subject", "label", "name") if column in table]
                save_table(table[[*first, *table.columns.drop(first)]], staged / "tables" / name)
            output.commit(staged)
