"""What a result was made from, so that it can be read again; and what was given and left out."""

import json
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from regeval.comparison.request import Case, Request
from regeval.engine.cache import digest
from regeval.errors import InputError, InputWarning, listed
from regeval.io.study_file import Study, located_study
from regeval.stack.skipped import carried_by

FORMAT_VERSION = 1
STORED_AS = "regeval_inputs"  # an attribute of results.nc, and a key of a result's encoding
FINGERPRINTS = "regeval_fingerprints"  # likewise
LEFT_OUT_DIM = "left_out"
LEFT_OUT_REASON = "left_out_reason"
SIGNED_VALUES = 50_000  # of an array
SIGNATURE_TOLERANCE = 1e-3  # another processor may round a composed transform differently


class Signature(NamedTuple):
    """Of one method on one case, to tell whether its files have changed."""

    images: float
    field: float


def signature_of(*arrays: Any) -> float:
    """A number that changes with the arrays' values, and hardly with their rounding errors.

    >>> ramp = np.arange(12.0).reshape(3, 4)
    >>> [signature_of(one) == signature_of(ramp) for one in (ramp + 1e-7, ramp[::-1])]
    [True, False]
    """
    total = 0.0
    for array in arrays:
        n_long_axes = max(sum(size > 3 for size in array.shape), 1)
        stride = math.ceil((array.size / SIGNED_VALUES) ** (1 / n_long_axes))
        sample = array[tuple(slice(None, None, stride if size > 3 else 1) for size in array.shape)]
        values = np.nan_to_num(sample.astype(float), posinf=0, neginf=0).ravel()
        weights = np.random.default_rng(0).uniform(-1, 1, len(values))
        total += np.arcsinh(values @ weights / len(values) ** 0.5)
    return round(float(total), 4)


def placement_of(case: Case) -> str:
    """Changes with where the headers put the case's images."""
    first = next(iter(case.inputs.values())).image
    images = filter(None, (case.fixed and case.fixed.image, case.moving or first))
    # Adding zero takes the sign from a negative one.
    return digest([(one.grid.shape, one.grid.affine.round(4) + 0.0) for one in images])[:8]


def check_unchanged(source: str, stored: float, *arrays: np.ndarray) -> None:
    if abs(signature_of(*arrays) - stored) > SIGNATURE_TOLERANCE:
        raise InputError(f"{source} has changed since the comparison was made; compare again")


@dataclass(eq=False)
class InputRecord:
    """It rides in a result's encoding, which leaves the result a plain Dataset to its user.

    Attributes
    ----------
    identity
        Tells this comparison from any other.
    signatures
        By method, and then by case.
    study, homes
        A command's files as they were typed, and the folders from which those may be found.
    request_of
        Opens the study's files again.
    placements, masks
        Each case's `placement_of`, and the signature of its mask. Release 0.2 has neither.
    former
        The identities of that release's comparisons of these images, which this one has replaced.
    """

    identity: str
    signatures: dict[str, dict[str, Signature]]
    request: Request | None = None
    study: Study | None = None
    homes: tuple[Path, ...] = ()
    request_of: Callable[[Study], Request] | None = None
    placements: dict[str, str] = field(default_factory=dict)
    masks: dict[str, float] = field(default_factory=dict)
    former: tuple[str, ...] = ()

    @cached_property
    def cases_key(self) -> str:
        return digest(sorted(self._images()))

    @property
    def identities(self) -> tuple[str, ...]:
        return self.identity, *self.former

    def _images(self) -> dict[str, Signature]:
        return next(iter(self.signatures.values()))

    def images_key(self, case: str) -> str:
        """Changes with a case's images and mask, and with nothing else."""
        images = self._images()[case].images
        return digest(case, images, self.placements.get(case), self.masks.get(case))[:12]

    def succeed(self, earlier: "InputRecord") -> None:
        """Take over the identities in an earlier comparison's points, if those still hold."""
        ours, theirs = self._images(), earlier._images()
        if all(case in ours and ours[case].images == one.images for case, one in theirs.items()):
            self.former = earlier.former if earlier.placements else earlier.identities

    def __deepcopy__(self, _: dict) -> "InputRecord":
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A pickled result holds no images."""
        return vars(self) | {"request": None}

    def to_json(self, study: Study, folder: Path) -> str:
        """For a results.nc in the `folder`, which may be moved along with the study's files."""
        try:
            home = Path(os.path.relpath(Path.cwd(), folder.resolve())).as_posix()
        except ValueError:  # on another drive
            home = Path.cwd().as_posix()
        entries = {"identity": self.identity, "signatures": self.signatures, "study": study}
        entries |= {"placements": self.placements, "masks": self.masks, "former": self.former}
        return json.dumps({"format": FORMAT_VERSION, **entries, "home": home}, default=str)

    @classmethod
    def from_json(
        cls, text: str, folder: Path, request_of: Callable[[Study], Request]
    ) -> "InputRecord":
        entries = json.loads(text)
        signatures = {
            method: {case: Signature(*numbers) for case, numbers in cases.items()}
            for method, cases in entries["signatures"].items()
        }
        homes = (folder.resolve() / entries["home"]).resolve(), Path.cwd()
        record = cls(entries["identity"], signatures, None, entries["study"], homes, request_of)
        record.placements = entries.get("placements", {})
        record.masks = entries.get("masks", {})
        record.former = tuple(entries.get("former", ()))
        return record

    def _request_from(self, study: Study, home: Path) -> Request:
        assert self.request_of
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # given once already
            request = self.request_of(located_study(study, home))
        names = self._images()
        cases = {case.name: case for case in request.cases}
        if lacking := [name for name in names if name not in cases]:
            raise InputError(f"the files of {listed(lacking, 3)} are missing")
        moved = [name for name, one in self.placements.items() if placement_of(cases[name]) != one]
        if moved:
            raise InputError(f"the headers of {listed(moved, 3)} have changed; compare again")
        return replace(request, cases=[cases[name] for name in names])

    def opened(self) -> Request:
        if self.request:
            return self.request
        if self.study is None:
            raise InputError("a result that was pickled has lost its images; compare again")
        causes = []
        for home in self.homes:
            try:
                self.request = self._request_from(self.study, home)
                return self.request
            except InputError as error:
                causes.append(error)
        raise InputError(f"the comparison's inputs are no longer where they were: {causes[0]}")


def record_of(result: xr.Dataset) -> InputRecord | None:
    """There is one if every method was compared with its fields."""
    return result.encoding.get(STORED_AS)


def with_left_out(result: xr.Dataset, reasons: dict[str, str]) -> None:
    if reasons:
        about = {"long_name": "file, frame or row that was given and is not used"}
        result.coords[LEFT_OUT_DIM] = LEFT_OUT_DIM, np.array(list(reasons), object), about
        about = {"long_name": "why it is left out"}
        result[LEFT_OUT_REASON] = LEFT_OUT_DIM, np.array(list(reasons.values()), object), about


def left_out_reasons(found: object) -> dict[str, str]:
    if isinstance(found, xr.Dataset) and LEFT_OUT_REASON in found:
        return found[LEFT_OUT_REASON].to_series().to_dict()
    return carried_by(found)
