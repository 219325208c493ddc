"""The request for a group: its registrations on the same subjects and grid, from headers alone.

Fields are interpolated and images only cut, so every image is still resampled once.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from regeval.api.annotations import AnnotatedImages, group_landmarks
from regeval.api.inputs import to_group, to_image, to_stack, to_subject, with_spacing
from regeval.api.matching import Opened, accounted, by_method, shared_subjects
from regeval.comparison.request import (
    Case,
    DrawnMask,
    Failures,
    GroupSpace,
    Labels,
    MethodInput,
    Options,
    Request,
)
from regeval.core.texture import check_group_size
from regeval.engine.rows import layout_of
from regeval.engine.tasks import compute
from regeval.errors import InputError, listed, warn
from regeval.io.field_sets import FieldSet, field_sets, is_plain_array
from regeval.scores.convention_check import Probed
from regeval.stack.grid import Grid, coarsest, crop_onto, shared_part
from regeval.stack.group import Group, Subject, for_each_subject
from regeval.stack.inputs import DEFAULT_CONVENTION, materialised
from regeval.stack.labels import integer_labels
from regeval.stack.names import places_among, warn_of_unused
from regeval.stack.skipped import leave_out
from regeval.stack.stacks import (
    Named,
    as_mask,
    as_stack,
    blank_stack,
    described_as,
    grid_of,
    inside_box,
    is_box,
    on_grid_of,
    sources_of,
    spatial_dims,
    subjects_of,
    with_subject_axis,
)
from regeval.warps.algebra import compose, reorient_fields
from regeval.warps.fields import as_fields, identity_field, make_fields, voxel_map
from regeval.warps.pairing import pair_with_fields
from regeval.warps.pull import pull_image


def _is_fields(stack: xr.DataArray) -> bool:
    return "axis" in stack.dims


def _lies_on(stack: xr.DataArray, leader: xr.DataArray) -> bool:
    if _is_fields(stack):
        return grid_of(stack).reorientation_onto(grid_of(leader)) is not None
    try:
        on_grid_of(stack, leader)
    except InputError:
        return False
    return True


def common_frame(results: Mapping[str, xr.DataArray]) -> xr.DataArray:
    """A stack with the first method's subjects, on the grid that all will be brought onto."""
    first = next(iter(results.values()))
    if all(_lies_on(stack, first) for stack in results.values()):
        return first
    grids = [grid_of(stack) for stack in results.values()]
    fixed = [grid_of(stack) for stack in results.values() if not _is_fields(stack)]
    grid = shared_part(fixed[0] if fixed else coarsest(grids), grids)
    if grid is None or not all(crop_onto(other, grid) for other in fixed):
        return first  # and the method that differs is refused
    warn(
        f"the methods' grids differ, so all are scored on the part that they share "
        f"({grid.describe()}). That is right only if their templates lie alike in the world"
    )
    return blank_stack(grid, sources_of(first), subjects_of(first))


def cut_to(stack: xr.DataArray, grid: Grid) -> xr.DataArray:
    """If the grid is a crop of the stack's; else the stack as it is."""
    spans = None if grid_of(stack).shape == grid.shape else crop_onto(grid_of(stack), grid)
    if spans is None:
        return stack
    return stack.isel(dict(zip(spatial_dims(stack), spans, strict=True)))


def fields_on(fields: xr.DataArray, frame: xr.DataArray, name: str) -> xr.DataArray:
    grid = grid_of(frame)
    cut = fields
    if not (_is_fields(frame) or "file_grid" in frame.coords or _lies_on(fields, frame)):
        cut = as_fields(cut_to(fields, grid))
        if not _lies_on(cut, frame) and shared_part(grid, [grid_of(fields)]):
            identity = make_fields(np.zeros((1, *grid.shape, grid.ndim), np.float32), grid)
            cut = described_as(compose(identity, fields), fields)
    if not _lies_on(cut, frame):
        raise InputError(
            f"the fields of {name} ({sources_of(fields)[0]}) are on the wrong grid, "
            f"{grid_of(fields).describe()}: all methods must share one reference grid, here "
            f"{grid.describe()}, or at least one world"
        )
    return reorient_fields(cut, grid)


def from_any_grid(
    read: Callable[[xr.DataArray], np.ndarray], frame: xr.DataArray, results: Sequence[xr.DataArray]
) -> np.ndarray:
    """A mask or an atlas, which `read` lays on a stack's grid, from the first that it fits."""
    grid = grid_of(frame)
    errors = []
    for stack in (*results, frame):
        try:
            image = read(stack)
        except InputError as error:
            errors.append(error)
            continue
        if stack is frame:
            return image
        matrix = voxel_map(grid, grid_of(stack))
        whole = image.view(np.uint8) if image.dtype == bool else image
        return pull_image(whole, identity_field(grid), matrix, "nearest").view(image.dtype)
    raise errors[0]


def _labels_by_method(given: Any, methods: Sequence[str], may_be_shared: bool) -> dict[str, Any]:
    """If they `may_be_shared`, one set of labels stands for that of every method."""
    is_by_method = isinstance(given, Mapping) and (not given or set(map(str, given)) & set(methods))
    if given is None or is_by_method or not may_be_shared:
        return by_method(given, "labels", methods)
    return dict.fromkeys(methods, materialised(given))


def _images_by_method(stacks: Any, fields: Any) -> dict[str, Any]:
    by_method(fields, "fields")  # refuses what is no mapping
    methods = list(map(str, fields or ()))
    names = list(map(str, stacks)) if isinstance(stacks, Mapping) else []
    if methods and not set(methods) & set(names):
        return dict.fromkeys(methods, materialised(stacks))
    if not names:
        raise InputError(
            'give the registered images by name, as in {"ants": images, "elastix": images}; or the '
            'originals, and their fields by name, as in fields={"ants": fields}'
        )
    return dict(zip(names, stacks.values(), strict=True))


def _inputs_on(
    frame: xr.DataArray, result: xr.DataArray, originals: Group | None, method: str
) -> list[MethodInput]:
    """A method's fields and originals, or else its images, on the frame and under its names."""
    grid = grid_of(frame)
    names = subjects_of(frame)
    if originals is None:
        images = Group.of_stack(on_grid_of(cut_to(result, grid), frame))
        return [MethodInput(image) for image in images.renamed(names)]
    for image in originals:
        voxel_map(grid, image.grid, image.source)  # refuses a grid that no map reaches
    fields = Group.of_stack(fields_on(result, frame, method))
    pairs = zip(originals.renamed(names), fields.renamed(names), strict=True)
    return [MethodInput(image, field, probe=Probed(field, image)) for image, field in pairs]


def _labels(
    given: dict[str, Any], results: dict[str, xr.DataArray], images: dict[str, AnnotatedImages]
) -> dict[str, list[Labels | None]]:
    """Of the subjects that have them in all methods, since overlaps are compared on those."""
    open_originals = Opened(to_group)
    open_registered = Opened(partial(to_group, role="registered"))
    labels = {}
    for method, source in given.items():
        are_warped = _is_fields(results[method])
        group = (open_originals if are_warped else open_registered)(source, "labels", "hard")
        if len(group) == 1:
            raise InputError(
                f"overlap needs the labels of at least two subjects, but got only {group[0].source}"
            )
        group = group.placed_by(results[method].attrs.get("placed_by", ""))
        labels[method] = images[method].labels(group, "labels", are_warped=are_warped)
    if not labels:
        return {}
    names = images[method].cases.names
    has_labels = np.array([[one is not None for one in maps] for maps in labels.values()])
    is_shared = np.logical_and.reduce(has_labels)
    if is_shared.sum() < 2:
        raise InputError(f"{listed(labels)} do not have labels for the same two subjects")
    is_partly = has_labels.any(axis=0) & ~is_shared
    partly = np.array(names)[is_partly].tolist()
    files = [
        one.subject.source for maps in labels.values() for one in compress(maps, is_partly) if one
    ]
    warning = f"only some methods have labels for {listed(partly)}, so those labels are left out"
    leave_out(files, "only some methods have this subject's labels", warning)
    return {
        method: [one if is_kept else None for one, is_kept in zip(maps, is_shared, strict=True)]
        for method, maps in labels.items()
    }


def _mask_on(given: Any, stack: xr.DataArray) -> np.ndarray:
    """A box or an opened image, as booleans on the stack's grid."""
    inside = inside_box(given, grid_of(stack)) if is_box(given) else as_mask(given, stack)
    assert inside is not None
    return inside


def _drawn_masks(masks: Mapping[str, Any], images: Group) -> list[DrawnMask]:
    """A mask with orientation metadata may lie on any grid; others must fit their image."""
    if not masks or any(mask is None for mask in masks.values()):
        raise InputError('a mask by subject needs a name and an image, as in {"sub-01": mask}')
    names = [str(name) for name in masks]
    sources = [f"the entry {name!r}" for name in names]
    places = places_among(Named(names, sources), images.named, "mask values")
    drawn = []
    for mask, index in zip(masks.values(), places, strict=True):
        grid = images[index].grid
        if not is_box(mask):
            mask = to_image(mask, "mask")
            mask_grid = grid_of(as_stack(with_subject_axis(mask), "mask values"))
            grid = mask_grid if mask_grid.placed and grid.placed else grid
        inside = _mask_on(mask, blank_stack(grid, [images[index].source]))
        drawn.append(DrawnMask(index, inside, grid))
    return drawn


def _regions_on(regions: Any, stack: xr.DataArray) -> np.ndarray:
    (atlas,) = compute(for_each_subject(regions, stack[:1], "regions"))
    return integer_labels(np.asarray(atlas), "the regions")


def _if_it_fits(template: Subject, grid: Grid) -> Subject | None:
    is_by_index = not (grid.placed and template.grid.placed)
    if template.grid.ndim == grid.ndim and not (is_by_index and template.grid.shape != grid.shape):
        return template
    warn(
        f"the template ({template.grid.describe()}) does not fit the images ({grid.describe()}), "
        "so they are not checked against it"
    )
    return None


def _space(
    frame: xr.DataArray,
    results: Sequence[xr.DataArray],
    originals: AnnotatedImages,
    mask: Any,
    regions: Any,
    template: Subject | None,
) -> GroupSpace:
    grid = grid_of(frame)
    other_grids = [] if frame is results[0] else results
    drawn = _drawn_masks(mask, Group(tuple(originals.images))) if isinstance(mask, Mapping) else []
    inside = atlas = None
    if mask is not None and not drawn:
        opened = mask if is_box(mask) else to_image(mask, "mask")
        inside = from_any_grid(partial(_mask_on, opened), frame, other_grids)
    if regions is not None:
        labels = to_image(regions, "regions", "hard")
        atlas = from_any_grid(partial(_regions_on, labels), frame, other_grids)
        atlas = atlas if inside is None else atlas * inside
        if not atlas.any():
            raise InputError("the regions hold no label other than 0")
    tool = results[0].attrs.get("placed_by", "")
    template = template and _if_it_fits(template.placed_by(tool), grid)
    return GroupSpace(grid, layout_of(results[0]), inside, drawn, atlas, template)


def _match_methods(
    images: Mapping[str, Any],
    fields: Mapping[str, FieldSet],
    template: Subject | None,
    skip_failed: bool,
    spacing: Any,
) -> tuple[dict[str, xr.DataArray], dict[str, Group], Failures]:
    """Each method's fields, or else its registered images; the originals of those with fields; and
    the failures. The first two hold the subjects that all methods have, in one order."""
    reference = None if template is None or is_plain_array(template) else template
    opened = Opened(partial(to_group, spacing=spacing))
    stacks = {}
    originals = {}
    every_original: list[Subject] = []
    for method, given in images.items():
        what = f"images of {method}"
        if method in fields:
            group = opened(given, what)
            every_original += group
            stack = fields[method].on_grid(reference, group)
            stacks[method], originals[method] = pair_with_fields(group, stack, what, spare="ignore")
        else:
            stack = to_stack(given, what, skip_damaged=skip_failed)
            stacks[method] = as_stack(with_spacing(stack, spacing, what), what)

    named = {method: Named.of(stack) for method, stack in stacks.items()}
    orders, failures = shared_subjects(named, skip_failed)
    used = {name for group in originals.values() for name in group.names}
    unused = dict.fromkeys(image.source for image in every_original if image.name not in used)
    warn_of_unused(list(unused), "images")
    originals = {method: group.select(orders[method]) for method, group in originals.items()}
    for method, order in orders.items():
        if order != list(range(len(stacks[method]))):
            stacks[method] = stacks[method].isel(subject=order)
    first = next(iter(images))
    check_group_size(originals[first].sources if first in originals else sources_of(stacks[first]))
    return stacks, originals, failures


@accounted
def group_request(
    options: Options,
    *,
    stacks: Any,
    labels: Any = None,
    fields: Any = None,
    landmarks: Any = None,
    mask: Any = None,
    regions: Any = None,
    warped: Any = None,
    template: Any = None,
    convention: Any = DEFAULT_CONVENTION,
    spacing: Any = None,
) -> Request:
    """From the arguments of `compare`. The first method gives the subjects' names and the grid."""
    if template is not None and not options.diagnose:
        raise InputError("a template needs diagnose=True")
    images = _images_by_method(stacks, fields)
    methods = list(images)
    fields = by_method(fields, "fields", methods)
    # Without fields, each method's labels are its own registered ones.
    labels = _labels_by_method(labels, methods, may_be_shared=bool(fields) or len(methods) == 1)
    warped = by_method(warped, "warped images", methods)
    if lacking := [method for method in warped if method not in fields]:
        raise InputError(f"warped images are checked against fields, and {lacking[0]} has none")
    if landmarks is not None and len(fields) < len(methods):
        raise InputError("landmarks are carried by the fields, so every method needs its fields")
    template = None if template is None else to_subject(template, "template", spacing)

    transforms = field_sets(fields, convention, skip_damaged=options.skip_failed)
    results, originals, failures = _match_methods(
        images, transforms, template, options.skip_failed, spacing
    )
    frame = common_frame(results)
    subjects = Named.of(frame)
    everyone = range(len(frame))
    inputs = {
        method: _inputs_on(frame, stack, originals.get(method), method)
        for method, stack in results.items()
    }
    has_failures = any(failures.values())
    annotated = {
        method: AnnotatedImages(
            [one.image for one in given], subjects, subjects, everyone, True, has_failures
        )
        for method, given in inputs.items()
    }

    for method, maps in _labels(labels, results, annotated).items():
        inputs[method] = [replace(inputs[method][i], labels=maps[i]) for i in everyone]
    for method, given in warped.items():
        group = to_group(given, "warped images", role="registered")
        matched = annotated[method].matched(group, "warped images")
        inputs[method] = [replace(inputs[method][i], warped=matched[i]) for i in everyone]

    # Masks and landmarks are taken to be drawn on the originals of the first method with fields.
    drawn_on = annotated[next(iter(originals), methods[0])]
    points = {} if landmarks is None else group_landmarks(landmarks, drawn_on, grid_of(frame))
    cases = [
        Case(name, {method: inputs[method][index] for method in methods}, points.get(index))
        for index, name in enumerate(subjects.names)
    ]
    regions = regions if options.diagnose else None
    space = _space(frame, list(results.values()), drawn_on, mask, regions, template)
    return Request(cases, options.for_group(len(cases)), failures, space)
