"""`regeval metrics`."""

from argparse import Namespace
from pathlib import Path

import xarray as xr

from regeval.errors import InputError
from regeval.io.fields import open_fields
from regeval.io.images import names_for, open_labels, open_mask, open_stack, open_subjects
from regeval.io.label_tables import read_label_names
from regeval.io.landmarks import read_landmarks
from regeval.io.output_folder import OutputFolder
from regeval.io.paths import find_files
from regeval.io.results import save_results
from regeval.io.results_folder import METRICS_TABLES, RESULTS, table_files
from regeval.io.table_text import save_table, to_text
from regeval.measures.field_metrics import field_metrics, landmark_error
from regeval.measures.label_metrics import label_metrics
from regeval.warps.pull import warp

TABLES = (".csv", ".tsv", ".txt")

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


def _check_options(arguments: Namespace) -> None:
    if not arguments.labels and not arguments.fields:
        raise InputError("give label maps with --reference, or --fields, or both")
    for option, needed in _NEEDS.items():
        if getattr(arguments, option) and not getattr(arguments, needed):
            given, missing = (
                "LABELS" if o == "labels" else "--" + o.replace("_", "-") for o in (option, needed)
            )
            raise InputError(f"{given} needs {missing}")


def _of_labels(arguments: Namespace, fields: xr.DataArray | None) -> xr.Dataset:
    if fields is None:
        labels, images = (
            open_labels(arguments.labels),
            arguments.images and open_stack(arguments.images),
        )
    else:
        labels = warp(open_subjects(arguments.labels, labels=True), fields)
        images = arguments.images and warp(open_subjects(arguments.images), fields)
    return label_metrics(
        labels,
        open_labels(arguments.reference),
        images=images,
        reference_image=arguments.reference_image and open_stack(arguments.reference_image),
        names=arguments.names and read_label_names(arguments.names),
        tolerance=arguments.tolerance,
    )


def _of_landmarks(arguments: Namespace, fields: xr.DataArray) -> xr.Dataset:
    files, space = (
        find_files(arguments.landmarks, TABLES),
        arguments.landmark_space,
    )
    points = {
        name: read_landmarks(file, space)
        for name, file in zip(names_for(files), files, strict=True)
    }
    return landmark_error(
        fields, read_landmarks(arguments.reference_landmarks, space), points
    ).to_dataset()


def _measured(arguments: Namespace) -> dict[str, xr.Dataset]:
    originals = (
        open_subjects(arguments.labels, labels=True)
        if arguments.labels and arguments.fields
        else None
    )
    fields, truth = (
        open_fields(pattern, arguments.convention, images=originals) if pattern else None
        for pattern in (arguments.fields, arguments.truth)
    )
    parts = {"labels": _of_labels(arguments, fields)} if arguments.labels else {}
    if fields is not None:
        inverse = arguments.inverse and open_fields(arguments.inverse, arguments.convention)
        if arguments.landmarks:
            parts["landmarks"] = _of_landmarks(arguments, fields)
        parts["fields"] = field_metrics(
            fields, mask=open_mask(arguments.mask), inverse=inverse, truth=truth
        )
    return parts


def _printed(parts: dict[str, xr.Dataset]) -> xr.Dataset:
    results = xr.merge(parts.values(), combine_attrs="no_conflicts", join="exact")
    summary = results[[name for name in _SUMMARY + _SUMMARY_IF_GIVEN if name in results]]
    print(to_text(summary.mean(set(summary.dims) - {"subject"}).to_dataframe().reset_index()))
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
