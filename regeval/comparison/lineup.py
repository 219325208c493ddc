"""Checking a comparison's input, and bringing its registrations onto the same subjects and grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from regeval.comparison.annotations import (
    label_places,
    labelled_for_all,
    landmark_voxels,
    partner_places,
    renamed,
)
from regeval.comparison.attendance import Failures, attendance
from regeval.comparison.masks import Drawn, drawn_masks, mask_on
from regeval.comparison.one_grid import common_frame, cut_to, fields_on, from_any_grid
from regeval.core.common_grid import crop_onto
from regeval.core.grid import Grid
from regeval.core.group import Group, GroupLike, Subject, for_each_subject
from regeval.core.labels import integer_labels
from regeval.core.layout import Layout
from regeval.core.stacks import (
    ImageLike,
    MaskLike,
    StackLike,
    as_stack,
    different_grids,
    grid_of,
    on_grid_of,
    sources_of,
    subjects_of,
    with_subject_axis,
)
from regeval.engine.blocks import layout_of
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, listed, warn
from regeval.measures.points import Points
from regeval.models.texture import check_group_size
from regeval.warps.fields import voxel_map
from regeval.warps.pairing import pair_with_fields


@dataclass(frozen=True, eq=False)
class Registration:
    """With `fields`, the images and labels are the originals; without, they are on the grid.

    `warped` has, by subject's index, the images as the method's own tool warped them.
    """

    images: Group
    labels: Group | None
    fields: Group | None
    warped: Mapping[int, Subject]


@dataclass(frozen=True, eq=False)
class Lineup:
    """In every group here an index means the same subject, but for the labels, which are those
    of the `labelled` subjects. The `drawn` masks have yet to be carried onto the grid."""

    registrations: dict[str, Registration]
    subjects: list[str]
    grid: Grid
    layout: Layout
    mask: np.ndarray | None
    drawn: list[Drawn]
    regions: np.ndarray | None
    labelled: list[int]
    landmarks: dict[int, np.ndarray]
    failures: Failures
    template: Subject | None = None

    @property
    def all_have_fields(self) -> bool:
        return all(one.fields is not None for one in self.registrations.values())

    def without(self, failures: Failures) -> "Lineup":
        """Without the subjects of further failures, which came to light as the files were read."""
        failed = set().union(*failures.values())
        kept = [index for index, name in enumerate(self.subjects) if name not in failed]
        check_group_size([f"subject {self.subjects[index]}" for index in kept])
        with_labels = [place for place, index in enumerate(self.labelled) if index in kept]
        if len(with_labels) < 2:
            with_labels = []
        landmarks = {kept.index(i): own for i, own in self.landmarks.items() if i in kept}

        def fewer(one: Registration) -> Registration:
            labels = one.labels.select(with_labels) if one.labels and with_labels else None
            return Registration(
                one.images.select(kept), labels, one.fields and one.fields.select(kept), {}
            )

        return replace(
            self,
            registrations={name: fewer(one) for name, one in self.registrations.items()},
            subjects=[self.subjects[index] for index in kept],
            labelled=[kept.index(self.labelled[place]) for place in with_labels],
            landmarks=landmarks if len(landmarks) > 1 else {},
            failures={name: own | failures[name] for name, own in self.failures.items()},
        )


class _Groups:
    """Methods that are given the same originals or labels read them once between them."""

    def __init__(self) -> None:
        self._groups: dict[int, Group] = {}

    def of(self, given: GroupLike, what: str) -> Group:
        if id(given) not in self._groups:
            self._groups[id(given)] = Group.of(given, what)
        return self._groups[id(given)]


def _check_names(stacks: object, **by_method: object) -> None:
    if not isinstance(stacks, Mapping) or not stacks:
        raise InputError('give the registrations by name, as in {"ants": stack, "elastix": stack}')
    for what, given in by_method.items():
        if not isinstance(given, Mapping):
            raise InputError(f'give the {what} by method, as in {{"ants": {what}}}')
        if unknown := set(given) - set(stacks):
            raise InputError(
                f"{what} are given for {listed(unknown)}, but the methods are {listed(stacks)}"
            )


def _given_by_name(by_method: Mapping[str, GroupLike | None]) -> dict[str, GroupLike]:
    return {str(name): own for name, own in by_method.items() if own is not None}


def _warn_of_unused(given: Sequence[Group], used: Sequence[Group]) -> None:
    names = {name for group in used for name in group.names}
    spare = dict.fromkeys(one.source for group in given for one in group if one.name not in names)
    if spare:
        warn(f"{len(spare)} of the images have no partner and are left out: {listed(spare, 3)}")


def _check_reach(group: Group, grid: Grid) -> None:
    for subject in group:
        voxel_map(grid, subject.grid, subject.source)  # refuses a grid that no map reaches


def _laid_on(labels: Subject, frame: xr.DataArray) -> Subject:
    grid = grid_of(frame)
    spans = crop_onto(labels.grid, grid) or ()
    reorient = labels.grid.cropped(spans).reorientation_onto(grid)
    if reorient is None:
        raise different_grids(labels.source, labels.grid, sources_of(frame)[0], grid)
    return labels._replace(grid=grid, data=task(lambda data: reorient(data[spans]), labels.data))


def _with_labels(one: Registration, labels: Group, frame: xr.DataArray) -> Registration:
    grid = grid_of(frame)
    if one.fields is None:
        laid = tuple(_laid_on(own, frame) for own in labels)
        return replace(one, labels=replace(labels, subjects=laid))
    for own in labels:
        if own.grid.placed and not grid.placed:
            _laid_on(own, frame)  # they can only be matched by index, so the shapes must agree
    _check_reach(labels, grid)
    return replace(one, labels=labels)


def _paired_labels(
    labels: Mapping[str, GroupLike], groups: _Groups, frame: xr.DataArray, has_left_out: bool
) -> tuple[dict[str, Group], list[int]]:
    """Each method's labels for the subjects that have them in all, and which those are."""
    maps = {name: groups.of(own, "labels") for name, own in labels.items()}
    places = {name: label_places(labels[name], maps[name], frame, has_left_out) for name in maps}
    labelled = labelled_for_all(places, subjects_of(frame))
    chosen = {name: maps[name].select([places[name][i] for i in labelled]) for name in maps}
    return chosen, labelled


def _with_warped(
    one: Registration, given: GroupLike, frame: xr.DataArray, has_left_out: bool
) -> Registration:
    theirs = Group.of(given, "warped images")
    places = partner_places(given, theirs, frame, "warped images", has_left_out)
    return replace(one, warped={index: theirs[place] for index, place in places.items()})


def _laid_out(
    result: xr.DataArray, originals: Group | None, frame: xr.DataArray, name: str
) -> Registration:
    """A method's fields and originals, or else its images, on the frame and under its names."""
    grid = grid_of(frame)
    subjects = subjects_of(frame)
    if originals is None:
        images = Group.of_stack(on_grid_of(cut_to(result, grid), frame))
        return Registration(renamed(images, subjects), None, None, {})
    _check_reach(originals, grid)
    fields = Group.of_stack(fields_on(result, frame, name))
    return Registration(renamed(originals, subjects), None, renamed(fields, subjects), {})


def _atlas(regions: ImageLike, stack: xr.DataArray) -> np.ndarray:
    (atlas,) = compute(for_each_subject(regions, stack[:1], "regions"))
    return integer_labels(np.asarray(atlas), "the regions")


def _mask_and_regions(
    mask: MaskLike | None,
    regions: ImageLike | None,
    frame: xr.DataArray,
    results: Sequence[xr.DataArray],
) -> tuple[np.ndarray | None, np.ndarray | None]:
    other_grids = [] if frame is results[0] else results
    inside = atlas = None
    if mask is not None and not isinstance(mask, Mapping):
        inside = from_any_grid(partial(mask_on, mask), frame, other_grids)
    if regions is not None:
        atlas = from_any_grid(partial(_atlas, regions), frame, other_grids)
        atlas = atlas if inside is None else atlas * inside
        if not atlas.any():
            raise InputError("the regions hold no label other than 0")
    return inside, atlas


def _template_for(given: ImageLike, frame: xr.DataArray, tool: str) -> Subject | None:
    template, *others = Group.of(with_subject_axis(given), "template's values").placed_by(tool)
    if others:
        raise InputError(f"a template is one image, but {len(others) + 1} were given")
    grid = grid_of(frame)
    is_by_index = not (grid.placed and template.grid.placed)
    if template.grid.ndim == grid.ndim and not (is_by_index and template.grid.shape != grid.shape):
        return template
    warn(
        f"the template ({template.grid.describe()}) does not fit the images ({grid.describe()}), "
        "so they are not held against it"
    )
    return None


def lineup_of(
    stacks: Mapping[str, GroupLike],
    labels: Mapping[str, GroupLike] | None = None,
    fields: Mapping[str, StackLike] | None = None,
    mask: MaskLike | None = None,
    regions: ImageLike | None = None,
    landmarks: Mapping[str, Points] | None = None,
    warped: Mapping[str, GroupLike] | None = None,
    skip_failed: bool = False,
    template: ImageLike | None = None,
) -> Lineup:
    """The first method leads: it gives the subjects' names and order, and the grid."""
    labels = {} if labels is None else labels
    fields = {} if fields is None else fields
    warped = {} if warped is None else warped
    _check_names(stacks, labels=labels, fields=fields, warped=warped)
    groups = _Groups()

    # A method's results are its fields, or else its registered images.
    results: dict[str, xr.DataArray] = {}
    originals: dict[str, Group] = {}
    every_original = []
    for name, given in stacks.items():
        what = f"images of {name}"
        if fields.get(name) is None:
            results[str(name)] = as_stack(given, what)
        else:
            every_original.append(groups.of(given, what))
            paired = pair_with_fields(every_original[-1], fields[name], what, spare="ignore")
            results[str(name)], originals[str(name)] = paired
    orders, failures = attendance(results, skip_failed)
    _warn_of_unused(every_original, list(originals.values()))
    first = next(iter(results))
    everyone = max(results.values(), key=len)
    for name, order in orders.items():
        if name in originals:
            originals[name] = originals[name].select(order)
        if order != list(range(len(results[name]))):
            results[name] = results[name].isel(subject=order)
    check_group_size(originals[first].sources if first in originals else sources_of(results[first]))

    frame = common_frame(results)
    grid = grid_of(frame)
    subjects = subjects_of(frame)
    registrations = {
        name: _laid_out(own, originals.get(name), frame, name) for name, own in results.items()
    }

    has_left_out = len(subjects) < len(everyone) or any(failures.values())
    maps, labelled = _paired_labels(_given_by_name(labels), groups, frame, has_left_out)
    for name, own_maps in maps.items():
        placed = own_maps.placed_by(results[name].attrs.get("placed_by", ""))
        registrations[name] = _with_labels(registrations[name], placed, frame)
    for name, given in _given_by_name(warped).items():
        if name not in originals:
            raise InputError(f"warped images are held against fields, and {name} has none")
        registrations[name] = _with_warped(registrations[name], given, frame, has_left_out)

    # Masks and landmarks are taken to be drawn on the originals of the first method with fields.
    images = registrations[next(iter(originals), first)].images
    if landmarks is not None and len(originals) < len(results):
        raise InputError("landmarks are carried by the fields, so every method needs its fields")
    points = {} if landmarks is None else landmark_voxels(landmarks, images, grid, has_left_out)
    inside, atlas = _mask_and_regions(mask, regions, frame, list(results.values()))
    tool = results[first].attrs.get("placed_by", "")
    return Lineup(
        registrations,
        subjects,
        grid,
        layout_of(results[first]),
        mask=inside,
        drawn=drawn_masks(mask, images) if isinstance(mask, Mapping) else [],
        regions=atlas,
        labelled=labelled,
        landmarks=points,
        failures=failures,
        template=None if template is None else _template_for(template, frame, tool),
    )
