"""Learn2Reg's layout: images named TASK_CASE_MODALITY, and fields named after both of a pair's."""

import json
import re
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

from regeval.errors import InputError, listed
from regeval.io.paths import stem_of
from regeval.io.text import read_text, reading
from regeval.stack.names import grouped
from regeval.stack.skipped import leave_out

_FIELD = re.compile(r"disp_(\d+)(?:_(\d+)_(\d+))?_(\d+)")
_IMAGE = re.compile(r".*?(\d{4})(?:_(\d{4}))?")
_LISTS_OF_PAIRS = (
    *("registration_val", "registration_test", "eval_pairs", "validation", "test"),
    *("training_paired_images", "test_paired_images"),
)
# Each of a pair's files, and the words that stand for "images" in its folder's name.
_BESIDE = {"labels": ("labels",), "mask": ("masks",), "landmarks": ("landmarks", "keypoints")}

ImageId = tuple[int, int | None]  # a case, and its modality or phase
CasePlaces = dict[int, list[tuple[ImageId, int]]]  # of each case's images, among some files


def _image_of(source: str) -> ImageId | None:
    found = _IMAGE.fullmatch(stem_of(Path(source)))
    return found and (int(found[1]), int(found[2]) if found[2] else None)


def _readings(field: re.Match[str]) -> list[tuple[ImageId, ImageId]]:
    """A short name leaves out modalities that are the same, or else are 0 and 1."""
    if field[2]:
        return [((int(field[1]), int(field[2])), (int(field[3]), int(field[4])))]
    fixed, moving = int(field[1]), int(field[4])
    modalities: list[tuple[Any, Any]] = [(0, 1)]
    if fixed != moving:
        modalities += [(same, same) for same in (None, *range(10))]
    return [((fixed, first), (moving, second)) for first, second in modalities]


def places_by_case(sources: Sequence[str]) -> CasePlaces | None:
    """None if these files are not named in this way."""
    images = list(filter(None, map(_image_of, sources)))
    if len(images) < len(sources):
        return None
    return grouped((image[0], (image, place)) for place, image in enumerate(images))


def images_of_field(source: str, fixed: CasePlaces, moving: CasePlaces) -> tuple[int, int] | None:
    """The places of a field's two images; None if it is not named in this way.

    >>> images = places_by_case(["Lung_0007_0000.nii.gz", "Lung_0007_0001.nii.gz"])
    >>> images_of_field("disp_0007_0007.npz", images, images)
    (0, 1)
    """
    field = _FIELD.fullmatch(stem_of(Path(source)))
    if not field:
        return None
    ours = fixed.get(int(field[1]), [])
    theirs = moving.get(int(field[3] if field[2] else field[4]), [])
    of_ours, of_theirs = dict(reversed(ours)), dict(reversed(theirs))
    found = [
        (of_ours[a], of_theirs[b]) for a, b in _readings(field) if a in of_ours and b in of_theirs
    ]
    if not found and not field[2]:  # the user has chosen the modalities, with two patterns
        found = [(a, b) for _, a in ours for _, b in theirs]
    if len(found) != 1:
        cause = "several pairs of images fit" if found else "no pair of images fits"
        raise InputError(
            f"{source}: {cause} its name. Give the fixed and the moving images of one modality "
            "each, or name it disp_FIXED_MODALITY_MOVING_MODALITY"
        )
    return found[0]


def _description_in(path: Path) -> Path:
    if not path.is_dir():
        return path
    found = sorted(path.glob("*dataset.json"))
    if len(found) != 1:
        raise InputError(f"{path}: holds {len(found)} files that end in dataset.json; name one")
    return found[0]


def _listed_pairs(description: Path) -> list[tuple[Path, Path]]:
    """Those whose images are there, since a task is often downloaded without its test set."""
    with reading(description):
        entries = json.loads(read_text(description))
        listings = [one for key in _LISTS_OF_PAIRS for one in entries.get(key, ())]
        pairs = [one for one in listings if isinstance(one, dict) and "fixed" in one]
        paths = [
            (description.parent / pair["fixed"], description.parent / pair["moving"])
            for pair in pairs
        ]
    present = [(fixed, moving) for fixed, moving in paths if fixed.is_file() and moving.is_file()]
    if not present:
        raise InputError(
            f"{description}: it lists no pair whose images are there, under "
            f"{listed(_LISTS_OF_PAIRS, 3)}"
        )
    absent = [image for pair in paths for image in pair if not image.is_file()]
    missed = [image for image in absent if image.parent.is_dir()]
    reason = "listed by the task, but not there"
    leave_out(missed, reason, f"{reason}, so their pairs are left out: {listed(missed, 3)}")
    leave_out(absent, reason)
    return list(dict.fromkeys(present))


def _counterpart(image: Path, word: str, kind: str) -> Path:
    """An image's file of another `kind`, in the folder that has `word` in place of "images"."""
    folder = image.parent.with_name(image.parent.name.replace("images", word))
    return folder / (f"{stem_of(image)}.csv" if kind == "landmarks" else image.name)


def _beside(images: Sequence[Path], kind: str) -> list[Path]:
    for word in _BESIDE[kind]:
        paths = [_counterpart(image, word, kind) for image in images]
        if found := [path for path in paths if path.is_file() and path not in images]:
            return found
    return []


def _landmarks_of(pair: tuple[Path, Path]) -> list[Path]:
    """With over two modalities, each two have a folder, such as keypoints02Tr."""
    modalities = [str((_image_of(str(image)) or (0, None))[1]) for image in pair]
    endings = ("".join(modalities), "".join(modalities[::-1]), "")
    for word, ending in product(_BESIDE["landmarks"], endings):
        files = [_counterpart(image, word + ending, "landmarks") for image in pair]
        if all(file.is_file() for file in files):
            return files
    return []


def task_files(path: Path) -> dict[str, Any]:
    """A task's files, under the keys of a study file. Masks count only if each image has one.

    `landmarks_by_pair` has the two files of points for each two images.
    """
    description = _description_in(path)
    pairs = _listed_pairs(description)
    fixed, moving = (list(dict.fromkeys(side)) for side in zip(*pairs, strict=True))
    files = {"learn2reg": [description], "fixed": fixed, "moving": moving}
    if (ours := _beside(fixed, "labels")) and (theirs := _beside(moving, "labels")):
        files |= {"fixed_labels": ours, "moving_labels": theirs}
    if len(masks := _beside(fixed, "mask")) == len(fixed):
        files["mask"] = masks
    else:
        reason = "not every fixed image has a mask"
        leave_out(masks, reason, f"{description}: {reason}, so none is used")
    # A field may pair any two images, and then takes the points that each has for all its pairs.
    if (ours := _beside(fixed, "landmarks")) and (theirs := _beside(moving, "landmarks")):
        files |= {"fixed_landmarks": ours, "moving_landmarks": theirs}
    by_pair = {pair: found for pair in pairs if (found := _landmarks_of(pair))}
    entries: dict[str, Any] = {key: tuple(map(str, paths)) for key, paths in files.items()}
    if not {file for found in by_pair.values() for file in found} <= {*ours, *(ours and theirs)}:
        entries["landmarks_by_pair"] = by_pair
    return entries
