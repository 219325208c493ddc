"""`regeval register`."""

import json
import shutil
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from regeval import __version__
from regeval.core.grid import Grid
from regeval.core.names import paired_singles
from regeval.core.stacks import grid_of
from regeval.engine.cache import digest
from regeval.engine.tasks import compute, each_subject, task
from regeval.errors import InputError, check_choice
from regeval.io.atomic import write_text
from regeval.io.checksums import checksum
from regeval.io.images import open_subjects
from regeval.io.locks import locked
from regeval.io.paths import find_files
from regeval.io.write import save_field, save_image
from regeval.registration.methods import METHODS, register
from regeval.warps.pull import warp

FORMAT_VERSION = 1
RECORD, STEPS, LOCK = "registration.json", ".steps", ".lock"
KINDS = ("images", "labels", "fields")


def _request(arguments: Namespace, names: list[str], files: list[Path]) -> dict[str, Any]:
    """All that decides the result."""
    settings = {
        key: getattr(arguments, key) for key in ("method", "reference", "voxel_size", "stiffness")
    }
    return {**settings, "subjects": names, "inputs": digest([checksum(file) for file in files])}


def _read_record(out: Path) -> dict[str, Any]:
    try:
        record = json.loads((out / RECORD).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def _write_record(out: Path, request: dict[str, Any], **outcome: Any) -> None:
    record = {"format": FORMAT_VERSION, "regeval": __version__, "request": request, **outcome}
    write_text(out / RECORD, json.dumps(record, indent=2, ensure_ascii=False) + "\n")


def _existing_results(out: Path, inputs: list[Path], overwrite: bool) -> list[Path]:
    existing = [file for kind in KINDS for file in (out / kind).glob("*.nii.gz")]
    if clash := {file.resolve() for file in existing} & {file.resolve() for file in inputs}:
        raise InputError(
            f"{min(clash)} is an input, and would be overwritten; choose another --out"
        )
    if existing and not overwrite:
        raise InputError(
            f"{out} holds results of other inputs or settings; choose another --out, or pass "
            "--overwrite"
        )
    return existing


def _save_subject(*arrays: np.ndarray, grid: Grid, paths: list[Path]) -> None:
    for array, path in zip(arrays, paths, strict=True):
        (save_field if array.ndim > grid.ndim else save_image)(array, grid, path)


def run(arguments: Namespace) -> None:
    check_choice("method", arguments.method, METHODS)
    out, groups = arguments.out, {"images": open_subjects(arguments.images)}
    names, files = list(groups["images"]), find_files(arguments.images)
    if arguments.labels:
        groups["labels"] = paired_singles(
            open_subjects(arguments.labels, labels=True), groups["images"], "labels"
        )
        compute([one.data.max() for one in groups["labels"].values()])  # fail before the long work
        files += find_files(arguments.labels)
    request = _request(arguments, names, files)
    paths = {
        name: [out / kind / f"{name}.nii.gz" for kind in ("fields", *groups)] for name in names
    }
    with locked(out / LOCK, out):
        record = _read_record(out)
        resuming = record.get("request") == request
        if (
            resuming
            and record.get("finished")
            and all(p.exists() for own in paths.values() for p in own)
        ):
            print(f"{out} is up to date", file=sys.stderr)
            return
        stale = [] if resuming else _existing_results(out, files, arguments.overwrite)
        settings = {key: request[key] for key in ("reference", "voxel_size", "stiffness")}
        fields = register(groups["images"], arguments.method, cache=out / STEPS, **settings)
        # Earlier results go only now that there is something to put in their place.
        for file in stale:
            file.unlink()
        _write_record(out, request, finished=False)
        stacks = [fields, *(warp(group, fields) for group in groups.values())]
        subjects = zip(names, *(each_subject(stack.data) for stack in stacks), strict=True)
        compute(
            [
                task(_save_subject, *arrays, grid=grid_of(fields), paths=paths[name])
                for name, *arrays in subjects
            ],
            "Writing",
        )
        _write_record(out, request, finished=True, reference=fields.attrs["reference"])
        shutil.rmtree(out / STEPS, ignore_errors=True)
    print(f"Registered {len(names)} subjects on the grid of {fields.attrs['reference']}: {out}")
