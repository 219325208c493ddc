"""The folder that `register` fills: `images/`, `labels/`, `fields/` and `registration.json`."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from regeval import __version__
from regeval.engine.cache import code_digest
from regeval.errors import InputError
from regeval.io.formats.nifti import nibabel_image
from regeval.io.formats.reading import read_header, read_voxels
from regeval.io.settings import json_text, read_json
from regeval.io.text import reading
from regeval.output.files import write_text
from regeval.output.folder import FolderKind, WrittenFiles

FORMAT_VERSION = 1
SUMMARY = "registration.json"


def subject_files(parts: Sequence[str], subjects: Sequence[str]) -> list[str]:
    return [f"{part}/{subject}.nii.gz" for part in parts for subject in subjects]


def read_summary(folder: Path) -> dict[str, Any]:
    """What was asked of the registration in a folder; empty if there is none."""
    try:
        return read_json(folder / SUMMARY, "registration", FORMAT_VERSION)
    except InputError:
        return {}


def write_summary(folder: Path, request: Mapping[str, Any], reference: str) -> None:
    summary = {
        "format": FORMAT_VERSION,
        "regeval": __version__,
        "code": code_digest(),
        "request": request,
        "finished": True,
        "reference": reference,
    }
    write_text(folder / SUMMARY, json_text(summary))


def is_readable(file: Path) -> bool:
    try:
        read_voxels(file)
    except InputError:
        return False
    return True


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
    """The summary names the subjects, but does not say whether they had labels."""
    summary = read_summary(folder)
    if not summary:
        return {}
    subjects = summary["request"]["subjects"]
    images = subject_files(["images"], subjects)
    labels = subject_files(["labels"], subjects)
    listing = dict.fromkeys([SUMMARY, *images, *subject_files(["fields"], subjects)], True)
    had_labels = labels_by_inputs.get(summary["request"]["inputs"])
    if had_labels:
        return listing | dict.fromkeys(labels, True)
    pairs = zip(labels, images, strict=True)
    if had_labels is None and all(_was_written_with(folder / a, folder / b) for a, b in pairs):
        # Likely ours, but not surely: as changed files, they are kept whatever happens.
        return listing | dict.fromkeys(labels, False)
    return listing


def registration_kind(labels_by_inputs: Mapping[str, bool]) -> FolderKind:
    """`labels_by_inputs` says, for each digest of inputs that is known, if it covers labels."""
    return FolderKind("registration", partial(_unrecorded, labels_by_inputs), seal=SUMMARY)
