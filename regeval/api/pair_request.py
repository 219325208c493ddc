"""The request for pairs: each one's images, fields and annotations, from headers alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from regeval.api.annotations import AnnotatedImages, Sides, described, pair_labels, pair_landmarks
from regeval.api.inputs import spatial_ndim, to_group_or_image
from regeval.api.matching import Opened, accounted, by_method, shared_pairs
from regeval.comparison.request import Case, FixedInput, Labels, MethodInput, Options, Request
from regeval.errors import InputError, listed, warn
from regeval.io.field_sets import FieldSet, field_sets
from regeval.scores.convention_check import Probed
from regeval.stack.group import Group, Subject
from regeval.stack.inputs import DEFAULT_CONVENTION
from regeval.stack.origins import is_own
from regeval.stack.stacks import Named, inside_box, is_box
from regeval.warps.pairing import pair_field

BY_METHOD = 'give the fields by method, as in {"ants": fields, "elastix": fields}'


def _open_images(
    given: Any,
    what: str,
    content: Any,
    ndim: int | None,
    role: Any = "originals",
    spacing: Any = None,
) -> Group:
    """Masks and labels take the voxel size of their images."""
    is_image = what.endswith("images") or role == "registered"
    group = to_group_or_image(given, what, content, ndim, role, spacing if is_image else None)
    for image in group:
        if ndim not in (None, image.grid.ndim):
            raise InputError(
                f"the {what} are {image.grid.ndim}D ({image.source}), but the results {ndim}D"
            )
    return group


def _side(group: Group, what: str, places: list[int], names: list[str]) -> AnnotatedImages:
    images = [described(image, what) for image in group]
    cases = Named(names, [f"subject {name}" for name in names])
    return AnnotatedImages([images[place] for place in places], cases, group.named, places)


def _for_every_pair(group: Group, fixed: AnnotatedImages, what: str) -> list[Subject | None]:
    """One image for all pairs, or one for each."""
    if len(group) == 1:
        return fixed.on_images([described(group[0], what)] * len(fixed.images))
    found = fixed.matched(group, f"{what}s")
    if lacking := [name for name, one in zip(fixed.cases.names, found, strict=True) if not one]:
        raise InputError(f"no {what} for {listed(lacking)}. Give one for all, or one each")
    return fixed.on_images(found)


def _masks(given: Any, fixed: AnnotatedImages, opened: Opened) -> list[Subject | None]:
    if given is None:
        return [None] * len(fixed.images)
    if not is_box(given):
        return _for_every_pair(opened(given, "masks"), fixed, "mask")
    boxes = {
        place: image._replace(source="the box", data=inside_box(given, image.grid))
        for place, image in dict(zip(fixed.places, fixed.images, strict=True)).items()
    }
    return [boxes[place] for place in fixed.places]


def _fixed_inputs(
    fixed: AnnotatedImages,
    labels: Sequence[Labels | None],
    masks: Sequence[Subject | None],
    regions: Sequence[Subject | None],
) -> list[FixedInput]:
    shared: dict[tuple[int, ...], FixedInput] = {}
    inputs = []
    for image, maps, mask, atlas in zip(fixed.images, labels, masks, regions, strict=True):
        key = id(image), id(maps and maps.subject), id(mask), id(atlas)
        inputs.append(shared.setdefault(key, FixedInput(image, maps, mask, atlas)))
    return inputs


def _warped(given: Any, sides: Sides, ndim: int | None, has_failures: bool) -> list[Subject | None]:
    """A warped image belongs to a pair, whichever of the two images gave the pair its name."""
    pairs = sides.moving.cases
    if given is None:
        return [None] * len(pairs.names)
    by_pair = replace(
        sides.moving, candidates=pairs, places=range(len(pairs.names)), has_failures=has_failures
    )
    group = _open_images(given, "warped images", "image", ndim, "registered")
    return by_pair.matched(group, "warped images")


def _method_inputs(
    method: str,
    fields: FieldSet,
    places: Sequence[int],
    sides: Sides,
    labels: Sequence[Labels | None],
    warped: Sequence[Subject | None],
) -> list[MethodInput]:
    inputs = []
    interpolated = []
    columns = places, sides.fixed.images, sides.moving.images, labels, warped
    for place, fixed, moving, maps, by_tool in zip(*columns, strict=True):
        field, attrs = fields.for_pair(place, fixed, moving)
        field = described(field, f"the field of {method} for pair")
        found = pair_field(fixed=fixed, moving=moving, field=field, attrs=attrs)
        if found.is_interpolated:
            interpolated.append(field.source)
        frame = fixed.grid.as_placed()
        maps = maps and maps._replace(subject=found.seen_from(frame, maps.subject))
        probe = Probed(found.field, moving.placed_by(found.tool))
        image = found.seen_from(frame, moving)
        inputs.append(MethodInput(image, found.field, maps, by_tool, probe, is_own(attrs)))
    if interpolated:
        warn(f"fields off their fixed image's grid are interpolated: {listed(interpolated, 3)}")
    return inputs


def _warped_inputs(sides: Sides, labels: Sequence[Labels | None]) -> list[MethodInput]:
    """A warped image lies on its fixed image's voxels, or else anywhere in its world."""

    def placed(subject: Subject) -> Subject:
        return subject._replace(grid=subject.grid.as_placed())

    images = sides.fixed.on_images(sides.moving.images, may_keep_grid=True)
    maps = sides.fixed.on_images([one and one.subject for one in labels], may_keep_grid=True)
    return [
        MethodInput(placed(image), labels=one and laid and one._replace(subject=placed(laid)))
        for image, one, laid in zip(filter(None, images), labels, maps, strict=True)
    ]


@accounted
def pair_request(
    options: Options,
    *,
    fixed: Any,
    moving: Any = None,
    fields: Mapping[str, Any] | None = None,
    mask: Any = None,
    fixed_labels: Any = None,
    moving_labels: Any = None,
    fixed_landmarks: Any = None,
    moving_landmarks: Any = None,
    regions: Any = None,
    warped: Any = None,
    convention: Any = DEFAULT_CONVENTION,
    label_names: Any = None,
    spacing: Any = None,
) -> Request:
    """From the arguments of `compare_pairs`."""
    if len(by_method(fields, "fields")) < len(() if fields is None else fields):
        raise InputError(BY_METHOD)
    skips = options.skip_failed
    methods = field_sets(fields or {}, convention, skip_damaged=skips, may_be_single=True)
    warped = by_method(warped, "warped images")
    only_warped = [name for name in warped if name not in methods]
    if not (methods or warped):
        raise InputError(f"{BY_METHOD}; or else the warped images, as warped={{...}}")
    if methods and moving is None:
        raise InputError("pairs need both the fixed and the moving images, for their fields")
    given = {"landmarks": moving_landmarks, "regions": regions}
    if only_warped and (unusable := [name for name in given if given[name] is not None]):
        raise InputError(f"{unusable[0]} need every method's fields, and {only_warped[0]} has none")
    ndim = next(filter(None, (transforms.ndim for transforms in methods.values())), None)
    ndim = ndim or (spatial_ndim(fixed, warped[only_warped[0]], spacing) if only_warped else None)
    opened = Opened(partial(_open_images, ndim=ndim, spacing=spacing))
    fixed_group = opened(fixed, "fixed images")
    results = {
        name: _open_images(
            warped[name], f"warped images of {name}", "image", ndim, "registered", spacing
        )
        for name in only_warped
    }
    # Without the moving images, the largest set names the pairs.
    moving_group = (
        max(fixed_group, *results.values(), key=len)
        if moving is None
        else opened(moving, "moving images")
    )

    named = {method: result.named for method, result in (methods | results).items()}
    what = "results" if only_warped else "fields"
    matches, failures = shared_pairs(fixed_group.named, moving_group.named, named, what, skips)
    names = [match.name for match in matches]
    places = {method: [match.results[method] for match in matches] for method in named}
    sides = Sides(
        _side(fixed_group, "fixed image", [match.fixed for match in matches], names),
        _side(moving_group, "moving image", [match.moving for match in matches], names),
    )
    sides_of = dict.fromkeys(methods, sides)
    for name, group in results.items():
        sides_of[name] = Sides(sides.fixed, _side(group, f"{name}'s image", places[name], names))

    masks = _masks(mask, sides.fixed, opened)
    atlases: list[Subject | None] = [None] * len(names)
    if regions is not None and options.diagnose:
        atlases = _for_every_pair(opened(regions, "regions", "hard"), sides.fixed, "region map")
    label_names, of_fixed, labels = pair_labels(
        fixed_labels, moving_labels, label_names, sides_of, only_warped, opened, options
    )
    landmarks = pair_landmarks(fixed_landmarks, moving_landmarks, sides)
    inputs = {name: _warped_inputs(sides_of[name], labels[name]) for name in only_warped}
    for name, transforms in methods.items():
        by_tool = _warped(warped.get(name), sides, ndim, any(failures.values()))
        inputs[name] = _method_inputs(name, transforms, places[name], sides, labels[name], by_tool)
    references = _fixed_inputs(sides.fixed, of_fixed, masks, atlases)
    cases = []
    for index, (name, image) in enumerate(zip(names, sides.moving.images, strict=True)):
        of_methods = {method: inputs[method][index] for method in named}
        cases.append(Case(name, of_methods, landmarks.get(index), references[index], image))
    return Request(cases, options, failures, label_names=label_names)
