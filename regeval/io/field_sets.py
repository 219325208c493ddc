"""Whatever a user gives as transforms, as displacement fields in voxels."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from regeval.errors import InputError, check_choice, listed, warn
from regeval.io.fields import (
    as_its_frames_say,
    check_one_space,
    fields_of,
    is_of_arrays,
    one_field,
    read_transforms,
)
from regeval.io.formats.objects import ImageObject, file_of, image_object
from regeval.io.header import A_FIELD, Header
from regeval.io.images import names_and_items
from regeval.io.transforms.dense import CONVENTIONS, OF_ARRAYS, dense_transform, read_dense
from regeval.io.transforms.finding import Listing, ants_stages
from regeval.io.transforms.itk_files import from_simpleitk
from regeval.io.transforms.matrices import OF_PIXELS, SHAPES, array_transform
from regeval.io.transforms.steps import Transform, compose_transforms, inverse_of
from regeval.stack.group import Group, Subject
from regeval.stack.inputs import (
    ACCEPTED,
    DEFAULT_CONVENTION,
    are_alike_arrays,
    array_of,
    field_array,
    is_array_like,
    is_image_object,
    is_instance,
    is_source,
    items_of,
    materialised,
    refusal,
)
from regeval.stack.origins import is_own, marked_as_own
from regeval.stack.skipped import hand_on
from regeval.stack.stacks import (
    Named,
    StackLike,
    grid_of,
    joined,
    numbered_names,
    sources_of,
    subjects_of,
)
from regeval.warps.algebra import reorient_fields
from regeval.warps.fields import as_fields
from regeval.warps.spaces import INDEX_SPACES, MATRICES, WORLDS


class _ArrayField(NamedTuple):
    """Vectors (*grid, ndim) in a named convention, which get their geometry from an image."""

    vectors: Any
    convention: str
    source: str  # what a message calls it
    is_inverse: bool


_Unsampled: TypeAlias = Transform | _ArrayField
_Entry: TypeAlias = _Unsampled | xr.DataArray


def is_plain_array(image: Subject) -> bool:
    return not image.grid.placed and not image.places


def _header_of(image: Subject) -> Header:
    places = {space: np.reshape(matrix, (4, 4)) for space, matrix in image.places.items()}
    grid = image.file_grid
    path = Path(image.source)
    about: dict[str, Any] = {
        "places": places,
        "oriented": image.grid.oriented,
        "frame": _frame_of(image),
    }
    return Header(path, grid.shape, image.dtype, grid.affine, image.grid.placed, **about)


def _frame_of(image: Subject) -> str:
    return image.notes.get("frame", "")


def _needs_the_arrays(entry: _Entry, image: Subject) -> bool:
    return isinstance(entry, Transform) and is_of_arrays(entry, _header_of(image))


def _is_opened(given: object) -> bool:
    """A stack of fields says itself what its vectors mean."""
    return isinstance(given, xr.DataArray) and "affine" in given.attrs


def _as_transform(field: _ArrayField, image: Subject | None) -> Transform:
    """The array is read as a file of its convention would be, on the grid of the `image`."""
    vectors, convention, label, is_inverse = field
    sizes = vectors.shape[:-1]
    shape = (*(*sizes, 1)[:3], len(sizes))
    header = Header(Path(label), shape, vectors.dtype, np.eye(4), placed=False)
    if convention == "ants" and image and is_plain_array(image):
        convention = "voxel"  # `ants.from_numpy` gives an array unit voxels along its axes
    elif convention not in OF_ARRAYS:
        if image is None or is_plain_array(image):
            raise InputError(
                f"{label}: an array in the {convention} convention needs a reference image with "
                f"orientation metadata. Without one, use {' or '.join(OF_ARRAYS)}"
            )
        if sizes != image.grid.shape:
            raise InputError(
                f"{label} is on the wrong grid: {sizes} against {image.grid.shape} of "
                f"{image.source}. An array must run along the reference image's axes"
            )
        like = _header_of(image.as_array())
        header = Header(Path(label), shape, vectors.dtype, like.affine, places=like.places)
    array = ImageObject(header, partial(np.asarray, vectors.reshape(shape)))
    transform = dense_transform(array, header, convention)
    return inverse_of(transform) if is_inverse else transform


@dataclass(frozen=True)
class _Parser:
    convention: str
    affines: Any
    invert: bool
    skip_damaged: bool

    def files(self, source: Any) -> dict[str, Transform]:
        how = (self.convention, self.affines, self.invert)
        return read_transforms(source, *how, passes_over_damage=self.skip_damaged)

    def reads_as_it_is(self, given: Any) -> bool:
        """Whether an array or a stack holds pull displacements in voxels already."""
        is_as_it_is = self.convention is DEFAULT_CONVENTION or _is_opened(given)
        if is_as_it_is and self.invert:
            raise InputError("an array of displacements in voxels is inverted by regeval.invert")
        return is_as_it_is

    def matrices_in(self, given: Any) -> np.ndarray | None:
        """If it is one matrix, with or without its last row, or a stack of them."""
        is_numeric = is_array_like(given) or are_alike_arrays(given)
        if self.convention not in MATRICES or not is_numeric:
            return None
        is_a_list = isinstance(given, list | tuple) and are_alike_arrays(given)
        shape = (len(given), *given[0].shape) if is_a_list else tuple(np.shape(given))
        if len(shape) > 3 or shape[-2:] not in SHAPES:
            return None
        return np.array(list(map(array_of, given)) if is_a_list else array_of(given), float)

    def array_field(self, vectors: Any, label: str) -> _ArrayField:
        return _ArrayField(vectors, self.convention, label, self.invert)

    def _stage(self, given: Any, label: str) -> Transform:
        if is_instance(given, "SimpleITK", "Transform"):
            return from_simpleitk(given, label)
        if is_image_object(given):
            return read_dense(image_object(given, label, A_FIELD), self.convention)
        if not is_source(given):
            raise refusal(given, "fields", f"a SimpleITK transform, {ACCEPTED}")
        return compose_transforms(list(read_transforms(given, self.convention, None).values()))

    def entry(self, given: Any, label: str) -> _Entry:
        """One case's transform. Several in a list are applied in turn, as ANTs lists them."""
        if is_source(given):
            first, *others = self.files(given).values()
            if others:
                raise InputError(f"{label} must be one transform, but {1 + len(others)} match")
            return first
        values = self.matrices_in(given)
        if values is not None and values.size == np.prod(values.shape[-2:]):
            matrix = array_transform(
                values.reshape(values.shape[-2:]), Path(label), self.convention
            )
            return inverse_of(matrix) if self.invert else matrix
        if is_array_like(given):
            stack = as_fields(field_array(given, may_be_single=True))
            if len(stack) != 1:
                raise InputError(f"{label} must be one field, but holds {len(stack)}")
            return stack if self.reads_as_it_is(given) else self.array_field(stack.data[0], label)
        file = file_of(given)
        on_disk = file and ants_stages(file, Listing(file.parent))
        if on_disk and len(on_disk.files) > 1:
            warn(
                f"{file} was given as an image in memory, so {on_disk.files[0].name} beside it is "
                "not applied. Give the path to have both"
            )
        stages = given if isinstance(given, list | tuple) else [given]
        transform = compose_transforms([self._stage(stage, label) for stage in stages])
        return inverse_of(transform) if self.invert else transform


@dataclass(frozen=True, eq=False)
class FieldSet:
    """One method's transforms, which become fields once the reference grid is known.

    They are either the `entries`, one for each name, or a `stack` of fields in voxels.
    """

    named: Named
    entries: list[_Entry]
    stack: StackLike | None = None

    @classmethod
    def of(
        cls,
        given: Any,
        convention: str = DEFAULT_CONVENTION,
        what: str = "fields",
        *,
        affines: Any = "auto",
        invert: bool = False,
        skip_damaged: bool = False,
        may_be_single: bool = False,
    ) -> "FieldSet":
        check_choice("convention", convention, CONVENTIONS)
        parser = _Parser(convention, affines, invert, skip_damaged)
        given = materialised(given)
        if is_source(given):
            given = parser.files(given)
        elif (matrices := parser.matrices_in(given)) is not None:
            given = list(matrices.reshape(-1, *matrices.shape[-2:]))
        elif is_array_like(given) or (are_alike_arrays(given) and not may_be_single):
            stack = field_array(given, may_be_single=may_be_single)
            tidy = as_fields(stack)
            if parser.reads_as_it_is(given):
                return cls(Named.of(tidy), [], stack)
            labels = [f"{what}[{index}]" for index in range(len(tidy))]
            arrays = map(parser.array_field, tidy.data, labels)
            return cls(Named(subjects_of(tidy), labels), list(arrays))
        names, items = names_and_items(given, what)
        is_by_order = not isinstance(given, Mapping) and names == numbered_names(len(names))
        keys = range(len(names)) if is_by_order else map(repr, names)
        labels = [f"{what}[{key}]" for key in keys]
        entries = [
            item if isinstance(item, Transform) else parser.entry(item, label)
            for item, label in zip(items, labels, strict=True)
        ]
        if is_by_order:
            return cls(Named.numbered(len(names)), entries)
        hand_on(entry.source for entry in entries if isinstance(entry, Transform))
        return cls(Named(names, list(map(_source_of, entries, labels))), entries)

    @property
    def ndim(self) -> int | None:
        """Of the images that they are for, if they tell."""
        first = self.entries[0] if self.entries else self.stack
        if isinstance(first, Transform):
            return sum(size > 1 for size in first.reference.shape) if first.reference else None
        if isinstance(first, _ArrayField):
            return first.vectors.shape[-1]
        return grid_of(as_fields(first)).ndim

    def on_grid(self, reference: Subject | Header | None, images: Group | None = None) -> StackLike:
        """As one stack. Without a `reference`, those in memory that have no grid take the one
        that the `images` share, as in SimpleITK's Resample."""
        if self.stack is not None:
            return self.stack
        stacks = [entry for entry in self.entries if isinstance(entry, xr.DataArray)]
        others = [entry for entry in self.entries if not isinstance(entry, xr.DataArray)]
        if stacks and others:
            raise InputError(
                f"{listed(self.named.sources, 3)} mix arrays with other transforms; give one kind"
            )
        if stacks:
            fields = joined([reorient_fields(stack, grid_of(stacks[0])) for stack in stacks])
            fields = marked_as_own(fields, any(is_own(stack.attrs) for stack in stacks))
        else:
            transforms, header, attrs = self._with_reference(others, reference, images)
            by_name = dict(zip(self.named.names, transforms, strict=True))
            fields = fields_of(by_name, header).assign_attrs(attrs)
        names, sources = (np.array(list(texts), object) for texts in self.named)
        return fields.assign_coords(subject=names, file=("subject", sources))

    @staticmethod
    def _with_reference(
        entries: list[_Unsampled], reference: Subject | Header | None, images: Group | None
    ) -> tuple[list[Transform], Header | None, dict[str, Any]]:
        """The transforms, what they are to be sampled on, and attributes for their stack."""
        source = entries[0].source
        are_of_arrays = images and any(_needs_the_arrays(entry, images[0]) for entry in entries)
        if reference is None and images and (are_of_arrays or any(map(_needs_an_image, entries))):
            reference = images[0]
            if any(image.grid.reorientation_onto(reference.grid) is None for image in images):
                raise InputError(
                    f"{source} has no grid, and the images do not share one. Give the reference "
                    "image too, as the template of compare or the reference of open_fields"
                )
        has_arrays = any(isinstance(entry, _ArrayField) for entry in entries)
        image = None
        if isinstance(reference, Subject):
            image = reference
            reference = _header_of(image.as_array() if has_arrays else image)
        in_mm = (
            one for one in entries if isinstance(one, Transform) and one.space not in INDEX_SPACES
        )
        if image and is_plain_array(image) and any(map(_needs_an_image, in_mm)):
            raise InputError(
                f"{source} is in millimetres, but {image.source} has no orientation "
                "metadata. Give the images as files, or as nibabel, SimpleITK or ANTsPy images"
            )
        transforms = [
            entry if isinstance(entry, Transform) else _as_transform(entry, image)
            for entry in entries
        ]
        check_one_space(transforms)
        return transforms, reference, {"from_arrays": 1} if has_arrays else {}

    @cached_property
    def _of_the_stack(self) -> tuple[Group, Mapping[str, Any]]:
        stack = as_fields(self.stack)
        return Group.of_stack(stack), stack.attrs

    def for_pair(
        self, index: int, fixed: Subject, moving: Subject | None = None
    ) -> tuple[Subject, Mapping[str, Any]]:
        """One field and its stack's attributes. One without a grid takes the fixed image's."""
        if self.stack is not None:
            fields, attrs = self._of_the_stack
            return fields[index], attrs
        entry = self.entries[index]
        if isinstance(entry, Transform):
            directed = as_its_frames_say(
                entry, _frame_of(fixed), _frame_of(moving) if moving else ""
            )
            entry = replace(directed, frames=())
            has_grid = entry.space in (*WORLDS, *INDEX_SPACES) and entry.reference is not None
            has_grid &= not _needs_the_arrays(entry, fixed)
        else:
            has_grid = not _needs_an_image(entry)
        name, source = self.named.names[index], self.named.sources[index]
        if isinstance(entry, xr.DataArray):
            stack = as_fields(FieldSet(Named([name], [source]), [entry]).on_grid(None))
            return Group.of_stack(stack)[0], stack.attrs
        (transform,), header, more = self._with_reference(
            [entry], None if has_grid else fixed, None
        )
        field, attrs = one_field(name, source, transform, header)
        return field, attrs | more


def _source_of(entry: _Entry, label: str) -> str:
    if not isinstance(entry, xr.DataArray):
        return entry.source
    return sources_of(entry)[0] if "file" in entry.coords else label


def _needs_an_image(entry: _Entry) -> bool:
    """Whether it is in memory, and cannot become a field on a grid of its own."""
    if isinstance(entry, Transform):
        return not entry.reference and not os.path.exists(entry.files[0])
    if isinstance(entry, _ArrayField):
        return entry.convention not in OF_ARRAYS or entry.is_inverse
    return False


def _holds_arrays(given: Any) -> bool:
    return any(map(is_array_like, items_of(given)))


def field_sets(
    fields: Mapping[str, Any], convention: str | Mapping[str, str] | None, **how: bool
) -> dict[str, FieldSet]:
    """Each method's, under one `convention` for all or one for each."""
    if convention is None or isinstance(convention, Mapping):
        conventions = dict(convention or {})
    else:
        conventions = dict.fromkeys(fields, convention)
        arrays = [name for name, given in fields.items() if _holds_arrays(given)]
        is_for_files = convention not in (*OF_ARRAYS, *OF_PIXELS) and len(arrays) < len(fields)
        if is_for_files:
            conventions = {name: convention for name in fields if name not in arrays}
        plain = [name for name in arrays if not _is_opened(fields[name])]
        if is_for_files and plain and convention != "ants":
            warn(
                f"the {convention} convention is taken for the files, and the arrays of "
                f"{listed(plain)} as displacements in voxels. To say otherwise, give it by method"
            )
    if unknown := set(conventions) - set(fields):
        raise InputError(
            f"a convention is given for {listed(unknown)}, but the methods are {listed(fields)}"
        )
    return {
        str(name): FieldSet.of(
            given, conventions.get(name, DEFAULT_CONVENTION), f"fields[{name!r}]", **how
        )
        for name, given in fields.items()
    }
