"""`regeval metrics`."""

from argparse import Namespace
from pathlib import Path

import xarray as xr

from regeval.core.group import Group
from regeval.engine.pending import Pending, finish_all
from regeval.errors import InputError
from regeval.io.fields import open_fields
from regeval.io.images import open_labels, open_mask, open_stack, open_subjects
from regeval.io.label_tables import read_label_names
from regeval.io.landmarks import TABLES, landmarks_by_subject, read_landmarks
from regeval.io.output_folder import OutputFolder
from regeval.io.paths import find_files
from regeval.io.results import save_results
from regeval.io.results_folder import METRICS_TABLES, RESULTS, table_files
from regeval.io.table_text import save_table, to_text
from regeval.measures.field_metrics import plan_field_metrics
from regeval.measures.label_metrics import plan_label_metrics
from regeval.measures.landmarks import plan_landmark_error
from regeval.warps.pull import warp

_NEEDS = {
    "labels": "reference",
    "reference": "labels",
    "images": "labels",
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


def _spelt(option: str) -> str:
    return "LABELS" if option == "labels" else "--" + option.replace("_", "-")


def _check_options(arguments: Namespace) -> None:
    if not arguments.labels and not arguments.fields:
        raise InputError("give label maps with --reference, or --fields, or both")
    for option, needed in _NEEDS.items():
        if getattr(arguments, option) and not getattr(arguments, needed):
            raise InputError(f"{_spelt(option)} needs {_spelt(needed)}")


def _of_labels(
    arguments: Namespace, originals: Group | None, fields: xr.DataArray | None
) -> Pending:
    if originals is None or fields is None:
        labels = open_labels(arguments.labels)
        images = open_stack(arguments.images) if arguments.images else None
    else:
        labels = warp(originals, fields)
        images = warp(open_subjects(arguments.images), fields) if arguments.images else None
    reference = open_labels(arguments.reference)
    reference_image = open_stack(arguments.reference_image) if arguments.reference_image else None
    names = read_label_names(arguments.names) if arguments.names else None
    return plan_label_metrics(
        labels, reference, images, reference_image, names, arguments.tolerance
    )


def _of_landmarks(arguments: Namespace, fields: xr.DataArray) -> Pending:
    landmarks = landmarks_by_subject(arguments.landmarks, arguments.landmark_space)
    reference = read_landmarks(arguments.reference_landmarks, arguments.landmark_space)
    return plan_landmark_error(fields, reference, landmarks)


def _of_fields(arguments: Namespace, originals: Group | None, fields: xr.DataArray) -> Pending:
    inverse = truth = None
    if arguments.inverse:
        inverse = open_fields(arguments.inverse, arguments.convention)
    if arguments.truth:
        truth = open_fields(arguments.truth, arguments.convention, images=originals)
    return plan_field_metrics(fields, None, open_mask(arguments.mask), inverse, truth)


def _measured(arguments: Namespace) -> dict[str, xr.Dataset]:
    """All parts are computed together, so that each file is read once."""
    originals = fields = None
    if arguments.labels and arguments.fields:
        originals = Group.of(open_subjects(arguments.labels, labels=True))
    if arguments.fields:
        fields = open_fields(arguments.fields, arguments.convention, images=originals)
    plans = {}
    if arguments.labels:
        plans["labels"] = _of_labels(arguments, originals, fields)
    if fields is not None:
        if arguments.landmarks:
            plans["landmarks"] = _of_landmarks(arguments, fields)
        plans["fields"] = _of_fields(arguments, originals, fields)
    return dict(zip(plans, finish_all(list(plans.values()), "Measuring"), strict=True))


def _printed(parts: dict[str, xr.Dataset]) -> xr.Dataset:
    results = xr.merge(parts.values(), combine_attrs="no_conflicts", join="exact")
    summary = results[[name for name in _SUMMARY + _SUMMARY_IF_GIVEN if name in results]]
    by_subject = summary.mean(set(summary.dims) - {"subject"})
    print(to_text(by_subject.to_dataframe().reset_index()))
    print("\nMeans over labels and landmarks; distances in mm. With --out, every metric is saved.")
    return results


def _input_files(arguments: Namespace) -> list[Path]:
    """Of the inputs, only tables can have the name of a file that is written here."""
    tables = [Path(path) for path in (arguments.names, arguments.reference_landmarks) if path]
    return tables + (find_files(arguments.landmarks, TABLES) if arguments.landmarks else [])


def run(arguments: Namespace) -> None:
    _check_options(arguments)
    if not arguments.out:
        _printed(_measured(arguments))
        return
    output = OutputFolder(arguments.out, RESULTS, "metrics", _input_files(arguments))
    tables = [name for name in METRICS_TABLES if getattr(arguments, name)]
    with output.opened(["results.nc", *table_files(tables)]):
        parts = _measured(arguments)
        results = _printed(parts)
        with output.staging() as staged:
            save_results(results, staged / "results.nc")
            for name, part in parts.items():
                table = part.to_dataframe().reset_index()
                first = [column for column in ("subject", "label", "name") if column in table]
                save_table(table[[*first, *table.columns.drop(first)]], staged / "tables" / name)
            output.commit(staged)
