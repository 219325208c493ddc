"""`regeval register`."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from regeval.api import registration
from regeval.api.opening import open_subjects
from regeval.engine.cache import clear_cache, code_digest, digest
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_choice, listed, warn
from regeval.io.checksums import checksum
from regeval.io.paths import find_files
from regeval.output.files import save_field, save_image
from regeval.output.folder import OutputFolder
from regeval.output.registration_folder import (
    SUMMARY,
    is_readable,
    read_summary,
    registration_kind,
    subject_files,
    write_summary,
)
from regeval.registration.frame import ALIGNMENTS
from regeval.registration.methods import METHODS
from regeval.stack.grid import Grid
from regeval.stack.group import Group
from regeval.stack.stacks import each_subject, grid_of, subjects_of
from regeval.warps.pull import warp

STEPS = ".steps"
SETTINGS = ("reference", "voxel_size", "stiffness")


def _digest_of(files: list[Path]) -> str:
    return digest([checksum(file) for file in files])


def _is_up_to_date(output: OutputFolder, request: dict[str, Any], names: list[str]) -> bool:
    """A result that the user has corrected is left alone; a damaged one is made again."""
    summary = read_summary(output.path)
    if summary.get("request") != request or not summary["finished"]:
        return False
    earlier = output.earlier()
    if not earlier.keys() >= set(names):
        return False
    changed = [name for name in names if not earlier[name]]
    if not all(is_readable(output.path / name) for name in changed):
        return False
    if changed:
        warn(f"{output.path}: changed since the registration: {listed(changed, 3)}")
    return True


def _save_subject(*arrays: np.ndarray, grid: Grid, paths: list[Path]) -> None:
    for array, path in zip(arrays, paths, strict=True):
        save = save_field if array.ndim > grid.ndim else save_image
        save(array, grid, path)


def _save(stacks: dict[str, xr.DataArray], folder: Path) -> None:
    grid = grid_of(stacks["fields"])
    arrays = [each_subject(stack.data) for stack in stacks.values()]
    tasks = []
    for subject, *volumes in zip(subjects_of(stacks["fields"]), *arrays, strict=True):
        paths = [folder.absolute() / name for name in subject_files(list(stacks), [subject])]
        tasks.append(task(_save_subject, *volumes, grid=grid, paths=paths))
    compute(tasks, "Writing")


def register(arguments: Namespace) -> None:
    check_choice("method", arguments.method, METHODS)
    check_choice("alignment", arguments.align, ALIGNMENTS)
    images = Group.of(open_subjects(arguments.images, colour=arguments.colour))
    groups = {"images": images}
    files = find_files(arguments.images, role="originals")
    labels_by_inputs = {_digest_of(files): False}
    if arguments.labels:
        labels = Group.of(open_subjects(arguments.labels, labels=True, colour=arguments.colour))
        groups["labels"] = labels.paired_with(images, "labels")
        compute([task(np.max, one.data) for one in groups["labels"]])  # fail before the long work
        files += find_files(arguments.labels, role="original labels")
        labels_by_inputs[_digest_of(files)] = True
    subjects = images.names
    settings = {key: getattr(arguments, key) for key in SETTINGS}
    if arguments.align != "affine":  # so that a request from before this option still matches
        settings["align"] = arguments.align
    request = {
        "method": arguments.method,
        **settings,
        "subjects": subjects,
        "inputs": _digest_of(files),
    }
    if arguments.mask:
        settings["mask"] = registration.masks_for(images, arguments.mask)
        mask_files = find_files(arguments.mask, role="originals")
        request["masks"] = _digest_of(mask_files)
        files += mask_files

    out = arguments.out
    output = OutputFolder(out, registration_kind(labels_by_inputs), "register", files)
    results = subject_files(["fields", *groups], subjects)
    with output.opened([SUMMARY, *results]):
        is_by_this_code = read_summary(out).get("code") == code_digest()
        wants_it_anew = arguments.overwrite and not is_by_this_code
        if not wants_it_anew and _is_up_to_date(output, request, results):
            clear_cache(out / STEPS)
            note = ", but another regeval made it; --overwrite makes it anew"
            print(f"{out} is up to date{'' if is_by_this_code else note}", file=sys.stderr)
            return
        holds_others = output.earlier().keys() - {SUMMARY}
        if holds_others and read_summary(out).get("request") != request and not arguments.overwrite:
            raise InputError(
                f"{out} holds results of other inputs or settings; choose another --out, or pass "
                "--overwrite"
            )
        fields = registration.register(images, arguments.method, cache=out / STEPS, **settings)
        warped = {part: warp(group, fields) for part, group in groups.items()}
        with output.staging() as staged:
            _save({"fields": fields, **warped}, staged)
            write_summary(staged, request, fields.attrs["reference"])
            output.commit(staged)
        clear_cache(out / STEPS)
    print(f"Registered {len(subjects)} subjects on the grid of {fields.attrs['reference']}: {out}")
