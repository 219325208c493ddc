"""From what a study file or the command line asks for, to the arguments of a comparison."""

import re
from collections import ChainMap
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import xarray as xr

from regeval.api.group_request import group_request
from regeval.api.inputs import to_group, to_image, to_stack, to_subjects
from regeval.api.opening import open_labels, open_stack, open_subjects
from regeval.api.pair_request import pair_request
from regeval.comparison.request import Options, Request
from regeval.core.neighbours import Settings
from regeval.errors import MOST_METHODS, InputError, brief, check_at_most
from regeval.io.fields import fields_of
from regeval.io.images import open_template
from regeval.io.landmarks import ByPair, landmarks_by_subject, read_landmarks
from regeval.io.study_file import Study, is_of_pairs, pair_study, read_study_file, transforms_of
from regeval.stack.group import GroupLike
from regeval.stack.inputs import PathLike
from regeval.stack.skipped import recording_skipped, reports_skipped
from regeval.stack.stacks import Box, MaskLike

FOR_PAIRS = (
    "for pairs (--fixed and --moving). A group's error is estimated only roughly, since between "
    "two people there may be no true match"
)
_SPAN = re.compile(r"\s*(\d{0,9})\s*:\s*(\d{0,9})\s*")


class Arguments(dict[str, Any]):
    """The keywords of `compare`; or, if `fixed` is among them, of `compare_pairs`."""


def _box_of(text: object) -> Box:
    """Spans of voxels, as Python writes them.

    >>> _box_of("20:90, :100")
    (slice(20, 90, None), slice(None, 100, None))
    """
    spans = [_SPAN.fullmatch(part) for part in str(text).split(",")]
    if not all(spans):
        raise InputError(
            f"the box {brief(text)} is not START:STOP for each axis, as in 20:90,30:100"
        )
    ends = [[int(end) if end else None for end in span.groups()] for span in spans if span]
    return tuple(slice(start, stop) for start, stop in ends)


def _box_in(study: Study) -> Box | None:
    if "box" not in study:
        return None
    if study.get("mask"):
        raise InputError("give a mask or a box, not both")
    return _box_of(study["box"])


def _mask_of(study: Study) -> MaskLike | None:
    mask = _box_in(study) or to_image(study.get("mask"), "mask")
    if "drawn_on" not in study:
        return mask
    if mask is None:
        raise InputError(f"no mask or box is given, to be drawn on {study['drawn_on']}")
    return {str(study["drawn_on"]): mask}


def _template(study: Study) -> xr.DataArray | None:
    """The reference, unless it is there for its grid alone, in a file that holds no one image."""
    try:
        template = open_template(study["reference"], colour=study.get("colour", False))
    except InputError:
        if not any("fields" in method for method in study["methods"].values()):
            raise
        return None
    return template if len(template) == 1 else None


def _group_arguments(study: Study) -> Arguments:
    """Its shared `images` and `labels` are the originals, for fields."""
    if study.get("names"):
        raise InputError("the names of labels are for pairs; for a group, see regeval metrics")
    fuzzy = study.get("fuzzy", False)
    colour = study.get("colour", False)
    frames = study.get("frames", False)
    # Opened once for all methods, so that they are read once too.
    open_originals = cache(partial(open_subjects, colour=colour, frames=frames))
    open_stacked_labels = cache(partial(open_labels, fuzzy=fuzzy, colour=colour))
    warped: dict[str, GroupLike] = {}
    stacks: dict[str, GroupLike] = {}
    labels: dict[str, GroupLike] = {}
    fields = {}
    for name, method in study["methods"].items():
        has_fields = "fields" in method
        files = ChainMap(method, dict(study)) if has_fields else method
        if not files.get("images"):
            raise InputError(
                f"method {name} has no {'original images' if has_fields else 'images'}"
            )
        if has_fields:
            fields[name] = fields_of(transforms_of(method, study), study.get("reference"))
            stacks[name] = open_originals(files["images"])
        elif any(method.get(key) for key in ("convention", "affines", "invert", "warped")):
            raise InputError(f"method {name} has a convention or affines, but no fields")
        else:
            skip_damaged = study["settings"].get("skip_failed", False)
            stacks[name] = to_stack(
                files["images"], colour=colour, skip_damaged=skip_damaged, frames=frames
            )
        if method.get("warped"):
            warped[name] = open_stack(method["warped"], colour=colour, frames=frames)
        if files.get("labels") and has_fields and not fuzzy:
            labels[name] = open_originals(files["labels"], labels=True)
        elif files.get("labels"):
            labels[name] = open_stacked_labels(files["labels"])
    regions = open_labels(study["regions"]) if study.get("regions") else None
    arguments = Arguments(
        stacks=stacks, labels=labels, fields=fields, mask=_mask_of(study), regions=regions
    )
    if warped:
        arguments["warped"] = warped
    if study.get("reference"):
        arguments["template"] = _template(study)
    if study.get("landmarks"):
        space = study.get("landmark_space", "ras")
        arguments["landmarks"] = landmarks_by_subject(study["landmarks"], space)
    return arguments


def _pair_arguments(study: Study, open_images: Callable[..., Any]) -> Arguments:
    mask = _box_in(study) or study.get("mask")
    colour = study.get("colour", False)
    # What is both fixed and moving is opened once, so that it is read once too.
    opened = cache(partial(open_images, colour=colour))
    frames = study.get("frames", False)
    methods = study["methods"].items()
    fields = {name: transforms_of(one, study) for name, one in methods if "fields" in one}
    arguments = Arguments(fields=fields, mask=mask)
    if study.get("names"):
        arguments["label_names"] = study["names"]
    if study.get("regions"):
        arguments["regions"] = opened(study["regions"], "regions", "hard")
    if warped := {name: method["warped"] for name, method in methods if method.get("warped")}:
        arguments["warped"] = {
            name: open_images(files, role="registered", colour=colour, frames=frames)
            for name, files in warped.items()
        }
    content: Any = "fuzzy" if study.get("fuzzy") else "hard"
    for side in ("fixed", "moving"):
        is_series = {"frames": True} if frames and side == "moving" else {}
        arguments[side] = opened(study[side], **is_series) if study.get(side) else None
        if labels := study.get(f"{side}_labels"):
            # Left as paths, DICOM's structures are drawn on each pair's own images.
            is_plain = not (study.get("fuzzy") or colour or is_series)
            arguments[f"{side}_labels"] = (
                labels if is_plain else opened(labels, "labels", content, **is_series)
            )
        space = study.get("landmark_space", "ras")
        if by_pair := study.get("landmarks_by_pair"):
            arguments[f"{side}_landmarks"] = ByPair(
                ((str(fixed), str(moving)), read_landmarks(files[side == "moving"], space))
                for (fixed, moving), files in by_pair.items()
            )
        elif points := study.get(f"{side}_landmarks"):
            arguments[f"{side}_landmarks"] = landmarks_by_subject(points, space)
    if warped_labels := {name: one["labels"] for name, one in methods if one.get("labels")}:
        by_method = dict.fromkeys(fields, arguments.get("moving_labels"))
        for name, files in warped_labels.items():
            by_method[name] = opened(files, "labels", content, role="registered")
        arguments["moving_labels"] = by_method
    return arguments


def _open_inputs(study: Study, open_images: Callable[..., Any] = to_subjects) -> Arguments:
    check_at_most(len(study["methods"]), MOST_METHODS, "methods")
    if is_of_pairs(study):
        return _pair_arguments(pair_study(study), open_images)
    if "tolerance" in study["settings"]:
        raise InputError(f"a tolerance is {FOR_PAIRS}")
    if "rigid" in study["settings"]:
        raise InputError(f"the setting rigid is {FOR_PAIRS}")
    return _group_arguments(study)


def study_request(study: Study, *, pictures: bool = False) -> Request:
    """What the commands compare, from a study file or from their flags."""
    settings = dict(study["settings"])
    of_specificity = {key: settings.pop(key) for key in settings.keys() & vars(Settings())}
    options = Options(**settings, pictures=pictures, specificity=Settings(**of_specificity))
    with recording_skipped():
        inputs = _open_inputs(study, to_group)
        return (pair_request if is_of_pairs(study) else group_request)(options, **inputs)


@reports_skipped
def open_study(path: PathLike) -> Arguments:
    """The arguments that a study file describes: `compare(**open_study(path))`.

    A file that names fixed and moving images gives those of `compare_pairs`.

    Parameters
    ----------
    path
        The study file. The paths in it are taken from its own folder.
    """
    study = read_study_file(path)
    return Arguments(_open_inputs(study), **study["settings"])
