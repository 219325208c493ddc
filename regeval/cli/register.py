"""`regeval register`, which writes `images/`, `labels/`, `fields/` and `registration.json`."""

import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from regeval import __version__
from regeval.api import registration
from regeval.api.opening import open_subjects
from regeval.comparison.run_times import measured_in_memory
from regeval.engine.cache import clear_cache, code_digest, digest
from regeval.engine.functions import is_function
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_choice, listed, warn
from regeval.io.checksums import checksum
from regeval.io.formats.nifti import nibabel_image
from regeval.io.formats.reading import read_header, read_voxels
from regeval.io.paths import find_files
from regeval.io.settings import json_text, read_json
from regeval.io.text import reading
from regeval.output.files import save_field, save_image, write_text
from regeval.output.folder import FolderKind, OutputFolder, WrittenFiles
from regeval.registration.frame import ALIGNMENTS
from regeval.registration.methods import METHODS
from regeval.stack.grid import Grid
from regeval.stack.group import Group
from regeval.stack.origins import OWN_SEARCH_MARK, RUN_TIME, is_own
from regeval.stack.stacks import each_subject, grid_of, subjects_of
from regeval.warps.fields import as_fields
from regeval.warps.pull import warp

FORMAT_VERSION = 1
SUMMARY = "registration.json"
STEPS = ".steps"
SETTINGS = ("reference", "voxel_size", "stiffness")


def _subject_files(parts: Sequence[str], subjects: Sequence[str]) -> list[str]:
    return [f"{part}/{subject}.nii.gz" for part in parts for subject in subjects]


def _read_summary(folder: Path) -> dict[str, Any]:
    """What was asked of the registration in a folder; empty if there is none."""
    try:
        return read_json(folder / SUMMARY, "registration", FORMAT_VERSION)
    except InputError:
        return {}


def _was_written_with(labels: Path, image: Path) -> bool:
    """Whether a label map has its image's own header, in all but the type of its voxels."""
    try:
        read_header(labels)
        with reading(labels), nibabel_image(labels) as ours, nibabel_image(image) as theirs:
            expected = theirs.header.copy()
            expected.set_data_dtype(ours.get_data_dtype())
            is_whole_numbered = np.issubdtype(ours.get_data_dtype(), np.integer)
            return is_whole_numbered and ours.header.binaryblock == expected.binaryblock
    except InputError:
        return False


def _unrecorded(labels_by_inputs: Mapping[str, bool], folder: Path) -> WrittenFiles:
    """The summary names the subjects, but does not say whether they had labels.

    `labels_by_inputs` says, for each digest of inputs that is known, if it covers labels.
    """
    summary = _read_summary(folder)
    if not summary:
        return {}
    subjects = summary["request"]["subjects"]
    images = _subject_files(["images"], subjects)
    labels = _subject_files(["labels"], subjects)
    listing = dict.fromkeys([SUMMARY, *images, *_subject_files(["fields"], subjects)], True)
    had_labels = labels_by_inputs.get(summary["request"]["inputs"])
    if had_labels:
        return listing | dict.fromkeys(labels, True)
    pairs = zip(labels, images, strict=True)
    if had_labels is None and all(_was_written_with(folder / a, folder / b) for a, b in pairs):
        # Likely ours, but not surely: as changed files, they are kept whatever happens.
        return listing | dict.fromkeys(labels, False)
    return listing


def _digest_of(files: list[Path]) -> str:
    return digest([checksum(file) for file in files])


def _is_intact(output: OutputFolder, names: list[str]) -> bool:
    """A result that the user has corrected is left alone; a damaged one is made again."""
    earlier = output.earlier()
    if not earlier.keys() >= set(names):
        return False
    changed = [name for name in names if not earlier[name]]
    try:
        for name in changed:
            read_voxels(output.path / name)
    except InputError:
        return False
    if changed:
        warn(f"{output.path}: changed since the registration: {listed(changed, 3)}")
    return True


def _save(fields: xr.DataArray, groups: Mapping[str, Group], folder: Path) -> list[Delayed]:
    """The tasks that write one stack of fields, and the `groups` as they warp them."""
    names = subjects_of(fields)
    stacks = {"fields": fields}
    for part, group in groups.items():
        stacks[part] = warp(group.select(list(map(group.names.index, names))), fields)
    arrays = [each_subject(stack.data) for stack in stacks.values()]
    how = {"grid": grid_of(fields), "marks": [OWN_SEARCH_MARK] * is_own(fields.attrs)}
    tasks = []
    for subject, *volumes in zip(names, *arrays, strict=True):
        paths = [folder.absolute() / name for name in _subject_files(list(stacks), [subject])]
        tasks.append(task(_save_subject, *volumes, paths=paths, **how))
    return tasks


def _save_subject(*arrays: np.ndarray, grid: Grid, paths: list[Path], marks: list[str]) -> None:
    for array, path in zip(arrays, paths, strict=True):
        if array.ndim > grid.ndim:
            save_field(array, grid, path, marks)
        else:
            save_image(array, grid, path)


def _check_design(arguments: Namespace) -> None:
    is_of_pairs = arguments.fixed or arguments.moving
    if not (arguments.fixed and arguments.moving if is_of_pairs else arguments.images):
        raise InputError("give the IMAGES of a group, or both --fixed and --moving")
    if is_of_pairs and (arguments.images or arguments.reference != "nearest"):
        raise InputError("with --fixed and --moving, give no other images and no --reference")


def _registered(
    images: Group, fixed: Group | None, method: str, settings: dict[str, Any]
) -> list[xr.DataArray]:
    """One stack of fields for a group, or one for each pair."""
    if fixed is None:
        return [registration.register(images, method, **settings)]
    settings = {key: value for key, value in settings.items() if key != "reference"}
    return list(registration.register_pairs(fixed, images, method, **settings).values())


def register(arguments: Namespace) -> None:
    if not is_function(arguments.method):
        check_choice("method", arguments.method, METHODS)
    check_choice("alignment", arguments.align, ALIGNMENTS)
    _check_design(arguments)
    sources = arguments.moving or arguments.images
    images = Group.of(open_subjects(sources, colour=arguments.colour))
    groups = {"images": images}
    files = find_files(sources, role="originals")
    files += find_files(arguments.fixed, role="originals") if arguments.fixed else []
    labels_by_inputs = {_digest_of(files): False}
    if arguments.labels:
        labels = Group.of(open_subjects(arguments.labels, labels=True, colour=arguments.colour))
        groups["labels"] = labels.paired_with(images, "labels")
        compute([task(np.max, one.data) for one in groups["labels"]])  # fail before the long work
        files += find_files(arguments.labels, role="original labels")
        labels_by_inputs[_digest_of(files)] = True
    fixed = None
    if arguments.fixed:
        fixed = Group.of(open_subjects(arguments.fixed, colour=arguments.colour))
        fixed, images, places = registration.paired_images(fixed, images)
        groups = {part: one.select(places).renamed(images.names) for part, one in groups.items()}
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
    request |= {"reference": None} if fixed else {}
    if arguments.mask:
        settings["mask"] = registration.masks_for(images, arguments.mask)
        mask_files = find_files(arguments.mask, role="originals")
        request["masks"] = _digest_of(mask_files)
        files += mask_files

    out = arguments.out
    kind = FolderKind("registration", partial(_unrecorded, labels_by_inputs), seal=SUMMARY)
    output = OutputFolder(out, kind, "register", files)
    results = _subject_files(["fields", *groups], subjects)
    with output.opened([SUMMARY, *results]):
        earlier = _read_summary(out)
        is_same = earlier.get("request") == request
        is_by_this_code = earlier.get("code") == code_digest()
        wants_it_anew = arguments.overwrite and not is_by_this_code
        wants_it_anew |= is_function(arguments.method)  # which may have changed
        if is_same and earlier["finished"] and not wants_it_anew and _is_intact(output, results):
            clear_cache(out / STEPS)
            note = ", but another regeval made it; --overwrite makes it anew"
            print(f"{out} is up to date{'' if is_by_this_code else note}", file=sys.stderr)
            return
        holds_others = output.earlier().keys() - {SUMMARY}
        if holds_others and not is_same and not arguments.overwrite:
            raise InputError(
                f"{out} holds results of other inputs or settings; choose another --out, or pass "
                "--overwrite"
            )
        stacks = _registered(images, fixed, arguments.method, settings | {"cache": out / STEPS})
        reference = stacks[0].attrs.get("reference")
        summary = {
            "format": FORMAT_VERSION,
            "regeval": __version__,
            "code": code_digest(),
            "request": request,
            "finished": True,
            "reference": reference,
        }
        if seconds := measured_in_memory({"fields": stacks}):
            summary[RUN_TIME] = round(seconds["fields"], 3)
        with output.staging() as staged:
            compute([_save(as_fields(fields), groups, staged) for fields in stacks], "Writing")
            write_text(staged / SUMMARY, json_text(summary))
            output.commit(staged)
        clear_cache(out / STEPS)
    what = f"subjects on the grid of {reference}" if reference else "pair" + "s" * (len(stacks) > 1)
    print(f"Registered {len(subjects)} {what}: {out}")
