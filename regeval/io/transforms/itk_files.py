"""ITK's transform files, as ANTs and fMRIPrep write them, and elastix's parameter files."""

import os
import re
import shlex
import shutil
import tempfile
import threading
from collections.abc import Sequence
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from regeval.errors import InputError, listed, warn
from regeval.io.header import Header, check_size, ras_affine
from regeval.io.text import first_bytes, read_text, reading
from regeval.io.transforms.steps import (
    InverseStep,
    ItkStep,
    Step,
    Transform,
    affine_transform,
    checked_affine,
)
from regeval.warps.spaces import RAS_TO_LPS

HDF5_MARK = b"\x89HDF"
# ITK's HDF5 library is not thread-safe: two reads at once can crash the process.
_ONE_READER = threading.Lock()
STEPS_A_KNOT = 6  # at which a B-spline is sampled, to be inverted

_ELASTIX_ENTRY = re.compile(r"^[ \t]*\((\w+)[ \t](.*)\)", re.MULTILINE)
_ELASTIX_SPLINES = ("BSplineTransform", "RecursiveBSplineTransform")


def is_itk_transform(path: Path) -> bool:
    start = first_bytes(path)[:64]
    return b"Insight Transform" in start or b"Transform_" in start or start.startswith(HDF5_MARK)


def is_itk_text(path: Path) -> bool:
    return b"Insight Transform" in first_bytes(path)[:64]


def _linear_part(transform: Any) -> np.ndarray:
    """A SimpleITK transform that is linear, as a 4x4 matrix in RAS."""
    ndim = transform.GetDimension()
    origin = np.array(transform.TransformPoint([0.0] * ndim))
    ends = np.array([transform.TransformPoint(step) for step in np.eye(ndim).tolist()])
    matrix = np.eye(4)
    matrix[:ndim, :ndim] = (ends - origin).T
    matrix[:ndim, 3] = origin
    return RAS_TO_LPS @ matrix @ RAS_TO_LPS


def _header(
    path: Path, size: np.ndarray, origin: np.ndarray, spacing: np.ndarray, direction: np.ndarray
) -> Header:
    shape = (*(int(length) for length in size), 1)[:3]
    check_size(path, shape)
    return Header(path, shape, np.dtype(np.float32), ras_affine(origin, spacing, direction))


def _field_header(path: Path, fixed_parameters: Any) -> Header:
    numbers = np.asarray(fixed_parameters, float)
    ndim = 3 if len(numbers) == 18 else 2
    return _header(path, *np.split(numbers, [ndim, 2 * ndim, 3 * ndim]))


def _first_field(path: Path) -> tuple[Header | None, bool]:
    """The grid of the first field that a point meets, and whether an affine comes before it.

    It is read by h5py, since ITK would read every field whole.
    """
    import h5py

    with h5py.File(path) as file:
        groups = file["TransformGroup"]
        if len(groups) > 1 and "Composite" not in str(groups["0"]["TransformType"][0]):
            raise InputError(f"{path}: holds {len(groups)} separate transforms; save them as text")
        for n_before, key in enumerate(sorted(groups, key=int, reverse=True)):
            parts = groups[key]
            if "DisplacementField" in str(parts["TransformType"][0]):
                # Older files misspell the name.
                name = next(name for name in parts if name.endswith("FixedParameters"))
                return _field_header(path, parts[name]), n_before > 0
    return None, False


def _read(path: Path) -> Any:
    import SimpleITK as sitk

    with _ONE_READER:
        return sitk.ReadTransform(str(path))


def from_text(text: str) -> Any:
    """SimpleITK reads only files, and not the kind of affine that c3d and fMRIPrep write."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "transform.tfm")
        file.write_text(text.replace("MatrixOffsetTransformBase", "AffineTransform"), "utf-8")
        return _read(file)


def _load(path: Path) -> Any:
    text = read_text(path) if is_itk_text(path) else ""
    return from_text(text) if "MatrixOffsetTransformBase" in text else _read(path)


def _written_inverse(path: Path) -> Path | None:
    """The composite that runs the other way, under the name that ANTs or fMRIPrep gives it."""
    name, n_swaps = re.subn(r"_from-([^_]+)_to-([^_]+)", r"_from-\2_to-\1", path.name)
    if not n_swaps:
        name = name.replace("Composite.", "InverseComposite.").replace("InverseInverse", "")
    other = path.with_name(name)
    return other if other != path and other.is_file() else None


def from_simpleitk(transform: Any, label: str) -> Transform:
    """A transform in memory. It has a grid if a displacement field is the first to move a point."""
    path = Path(label)
    if transform.IsLinear():
        return affine_transform(path, _linear_part(transform), "itk", "an ITK affine")
    first = transform.Downcast()
    while first.GetName() == "CompositeTransform":
        first = first.GetNthTransform(first.GetNumberOfTransforms() - 1).Downcast()
    is_field = first.GetName() == "DisplacementFieldTransform"
    reference = _field_header(path, first.GetFixedParameters()) if is_field else None
    step = ItkStep(path, transform.Downcast, reference.grid if reference else None)
    return Transform((path,), (step,), "itk", "a SimpleITK transform", reference)


def _kinds_in(path: Path) -> list[str]:
    import h5py

    if not first_bytes(path).startswith(HDF5_MARK):
        text = read_text(path) if is_itk_text(path) else ""
        return re.findall(r"^Transform *: *(\w+)", text, re.MULTILINE)
    with reading(path), h5py.File(path) as file:
        return [one["TransformType"].asstr()[0] for one in file["TransformGroup"].values()]


def _before_it_was_inverted(path: Path, kind: str) -> Any:
    """Slicer keeps the parameters, and renames the type to one that ITK does not know."""
    import h5py

    original = kind.removeprefix("Inverse")
    if is_itk_text(path):
        return from_text(read_text(path).replace(kind, original))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copyfile(path, Path(folder, "transform.h5")))
        with h5py.File(copy, "r+") as file:
            file["TransformGroup/0/TransformType"][0] = original
        return _read(copy)


def _inverted_in_slicer(path: Path, kinds: list[str]) -> Transform:
    if len(kinds) > 1 or not re.match("Inverse(DisplacementField|BSpline)Transform", kinds[0]):
        raise InputError(
            f"{path}: Slicer has inverted it or a part of it ({listed(kinds)}), which is not read "
            "here. In Slicer's Transforms module, convert it to a grid transform"
        )
    load = partial(_before_it_was_inverted, path.absolute(), kinds[0])
    with reading(path):
        grid = _field_header(path, load().GetFixedParameters()).grid
    if "BSpline" in kinds[0]:  # whose grid is that of its knots
        grid = grid.resampled(grid.spacing / STEPS_A_KNOT)
    step = InverseStep((ItkStep(path, load, grid),), grid)
    return Transform((path,), (step,), "itk", "an ITK transform that Slicer has inverted")


def read_itk_transform(path: Path) -> Transform:
    kinds = _kinds_in(path)
    if any(kind.startswith("Inverse") for kind in kinds):
        return _inverted_in_slicer(path, kinds)
    load = partial(_load, path.absolute())
    with reading(path), path.open("rb") as stream:
        header, is_led = _first_field(path) if stream.read(4) == HDF5_MARK else (None, False)
        transform = None if header else load()
    if transform is not None and transform.IsLinear():
        return from_simpleitk(transform, str(path))
    reference = None if is_led else header
    inverse = _written_inverse(path)
    backward = partial(read_itk_transform, inverse) if inverse else None
    steps = (ItkStep(path, load, reference.grid if reference else None),)
    return Transform((path,), steps, "itk", "an ITK composite", reference, backward)


class _Stage(NamedTuple):
    """One of elastix's parameter files."""

    path: Path
    entries: dict[str, list[str]]

    def refusal(self, cause: str) -> InputError:
        return InputError(
            f"{self.path}: {cause}. Write out a dense field with transformix -def all -out FOLDER "
            f"-tp {self.path.name}"
        )

    def word(self, key: str, default: str = "") -> str:
        return self.entries.get(key, [default])[0]

    def numbers(self, key: str) -> np.ndarray:
        if key not in self.entries:
            raise self.refusal(f"it has no {key}")
        numbers = np.array(self.entries[key], float)
        if not np.isfinite(numbers).all():
            raise InputError(f"{self.path}: its {key} are not all finite")
        return numbers

    def direction(self, key: str, ndim: int) -> np.ndarray:
        """elastix writes a direction column by column."""
        return self.numbers(key).reshape(ndim, ndim).T if key in self.entries else np.eye(ndim)


def is_elastix(path: Path) -> bool:
    with reading(path), path.open("rb") as stream:
        return b'(Transform "' in stream.read()


def _initial_file(path: Path, initial: str) -> Path:
    """The name is the one that elastix was given, from any folder, and all may have moved since.
    So the longest ending of it that leads anywhere, from a folder above the file, is taken."""
    named = PureWindowsPath(initial)
    parts = named.parts[1:] if named.anchor else named.parts
    homes = [path.parent, *path.parents, *path.absolute().parents]
    endings = [Path(*parts[start:]) for start in range(len(parts))]
    candidates = [Path(initial)] if Path(initial).is_absolute() else []
    candidates += [home / ending for ending in endings if len(ending.parts) > 1 for home in homes]
    beside = path.with_name(named.name)
    for file in (*candidates, beside, Path(initial)):
        if not os.path.isfile(file) or file.samefile(path):
            continue
        numbers = [re.findall(r"\.(\d+)\.txt$", name) for name in (path.name, named.name)]
        is_next = all(numbers) and int(numbers[0][0]) == int(numbers[1][0]) + 1
        is_from_elsewhere = len(parts) > 1 and parts[-2] != path.absolute().parent.name
        if file is beside and is_from_elsewhere and not is_next:
            warn(f"{path}: it starts from {initial}, which is not there, so {beside} is taken")
        return file
    raise InputError(f"{path}: it starts from {initial}, which is not there")


def initial_files(path: Path) -> list[Path]:
    """Those that it starts from, as far as they can be told."""
    try:
        with reading(path):
            return [stage.path for stage in _stages(path)[:-1]]
    except InputError:
        return []


def _stages(path: Path) -> list[_Stage]:
    """This file, and before it those that it starts from."""
    stages: list[_Stage] = []
    while all(not path.samefile(stage.path) for stage in stages):
        text = read_text(path).replace("\\", "/")
        entries = {
            key: shlex.split(values) if '"' in values else values.split()
            for key, values in _ELASTIX_ENTRY.findall(text)
        }
        stage = _Stage(path, entries)
        stages.insert(0, stage)
        older_spelling = stage.word("InitialTransformParametersFileName", "NoInitialTransform")
        initial = stage.word("InitialTransformParameterFileName", older_spelling)
        if initial == "NoInitialTransform":
            return stages
        if stage.word("HowToCombineTransforms", "Compose") != "Compose":
            raise stage.refusal("its transforms are added, not composed")
        path = _initial_file(path, initial)
    raise InputError(f"{path}: its initial transforms run in a circle")


def _spline(stage: _Stage, ndim: int) -> Any:
    import SimpleITK as sitk

    if stage.word("UseCyclicTransform") == "true" or stage.numbers("GridIndex").any():
        raise stage.refusal("its B-spline is cyclic, or does not start at index 0")
    if ndim * stage.numbers("GridSize").prod() != len(stage.numbers("TransformParameters")):
        raise stage.refusal("its parameters do not fit the grid of its B-spline")
    spline = sitk.BSplineTransform(ndim, int(stage.word("BSplineTransformSplineOrder", "3")))
    pieces = [stage.numbers(f"Grid{name}") for name in ("Size", "Origin", "Spacing")]
    fixed = np.concatenate([*pieces, stage.direction("GridDirection", ndim).ravel()])
    spline.SetFixedParameters(fixed.tolist())
    return spline


def _transform_of(stage: _Stage) -> Any:
    import SimpleITK as sitk

    parameters = stage.numbers("TransformParameters")
    ndim = len(stage.numbers("Size"))
    is_3d = ndim == 3
    centred = {
        "AffineTransform": partial(sitk.AffineTransform, ndim),
        "EulerTransform": sitk.Euler3DTransform if is_3d else sitk.Euler2DTransform,
        "SimilarityTransform": sitk.Similarity3DTransform if is_3d else sitk.Similarity2DTransform,
    }
    kind = stage.word("Transform")
    transform: Any
    if kind in centred:
        transform = centred[kind]()
        transform.SetCenter(stage.numbers("CenterOfRotationPoint").tolist())
        if stage.word("ComputeZYX") == "true" and hasattr(transform, "SetComputeZYX"):
            transform.SetComputeZYX(True)
    elif kind == "TranslationTransform":
        transform = sitk.TranslationTransform(ndim)
    elif kind in _ELASTIX_SPLINES:
        transform = _spline(stage, ndim)
    else:
        raise stage.refusal(f"a {kind} is not read here")
    if len(parameters) != transform.GetNumberOfParameters():
        raise stage.refusal(f"it has {len(parameters)} parameters, which do not fit a {kind}")
    transform.SetParameters(parameters.tolist())
    return transform


def _composite(stages: Sequence[_Stage]) -> Any:
    import SimpleITK as sitk

    # ITK applies the last of a composite's transforms first.
    return sitk.CompositeTransform([_transform_of(stage) for stage in reversed(stages)])


def read_elastix(path: Path) -> Transform:
    with reading(path):
        stages = _stages(path)
        last = stages[-1]
        if last.word("UseDirectionCosines", "true") != "true":
            raise last.refusal("it was made without the images' directions")
        composite = _composite(stages)
        size, origin, spacing = map(last.numbers, ("Size", "Origin", "Spacing"))
        header = _header(path, size, origin, spacing, last.direction("Direction", len(size)))
    files = tuple(stage.path for stage in reversed(stages))
    kinds = ", then ".join(stage.word("Transform") for stage in stages)
    if composite.IsLinear():
        step: Step = checked_affine(path, _linear_part(composite))
    else:
        step = ItkStep(path, partial(_composite, stages), header.grid)
    how = {"matrix": _linear_part(composite)} if composite.IsLinear() else {}
    return Transform(files, (step,), "itk", kinds, header, reading=how)
