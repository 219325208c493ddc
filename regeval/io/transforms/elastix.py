"""elastix's `TransformParameters` files, rebuilt as SimpleITK transforms."""

import os
import re
import shlex
from collections.abc import Sequence
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from regeval.errors import InputError, warn
from regeval.io.text import read_text, reading
from regeval.io.transforms.itk_files import header_from_itk, lattice_of, linear_part
from regeval.io.transforms.steps import ItkStep, Transform, checked_affine

_ENTRY = re.compile(r"^[ \t]*\((\w+)[ \t](.*)\)", re.MULTILINE)
_SPLINES = ("BSplineTransform", "RecursiveBSplineTransform")


class _Stage(NamedTuple):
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
        if (
            file is beside
            and len(parts) > 1
            and not is_next
            and parts[-2] != path.absolute().parent.name
        ):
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
            for key, values in _ENTRY.findall(text)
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
    centred = {
        "AffineTransform": partial(sitk.AffineTransform, ndim),
        "EulerTransform": sitk.Euler3DTransform if ndim == 3 else sitk.Euler2DTransform,
        "SimilarityTransform": (
            sitk.Similarity3DTransform if ndim == 3 else sitk.Similarity2DTransform
        ),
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
    elif kind in _SPLINES:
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
        header = header_from_itk(
            path, size, origin, spacing, last.direction("Direction", len(size))
        )
    files = tuple(stage.path for stage in reversed(stages))
    kinds = ", then ".join(stage.word("Transform") for stage in stages)
    if composite.IsLinear():
        return Transform(
            files, (checked_affine(path, linear_part(composite)),), "itk", kinds, header
        )
    step = ItkStep(path, partial(_composite, stages), lattice_of(header))
    return Transform(files, (step,), "itk", kinds, header)
