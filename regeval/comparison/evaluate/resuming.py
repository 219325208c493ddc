"""What is kept of a pair, under the content of its inputs, so that a later run need not repeat it.

There are four kinds of entry: the hash of a file's voxels, under its recipe; the searches of two
images; one method's result; and the terms on which a whole set of methods was scored.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from regeval.comparison.evaluate.reader import FileRef, MethodFiles, Reader, Stored
from regeval.comparison.evaluate.results import CaseError, CaseResult
from regeval.comparison.inputs.record import Signature
from regeval.engine.cache import ResultCache, digest
from regeval.engine.recipes import recipe_of
from regeval.errors import InputError, warn, warnings_sent_to
from regeval.io.checksums import state_of
from regeval.io.thumbnails.camera import Thumbnails
from regeval.measures.convention_check import Samples
from regeval.measures.error.matcher import Matcher
from regeval.measures.error.reference import Reference
from regeval.measures.error.result import ErrorSummary
from regeval.measures.error.search import Found
from regeval.measures.error.warp import Blocks, Warp
from regeval.measures.misfit.group import MisfitTerms
from regeval.measures.misregistration import Parts
from regeval.measures.residual import Residual


class Content(NamedTuple):
    """The hash of a file's voxels, and the warnings that reading them gives."""

    key: str
    warnings: list[str]


class Scored(NamedTuple):
    """One method on one pair. Its `terms` stand for all that it shares with the other methods.

    `detail` is there if the pairs are a group too, and `error_maps` are the bytes of their files.
    """

    terms: str
    result: CaseResult
    detail: np.ndarray | None
    error_maps: list[bytes]


class Common(NamedTuple):
    """What a pair has for all its methods."""

    terms: str
    scale: float
    scene: str
    has_nan: bool


_STORED = (
    *(Content, Scored, Common, CaseResult, CaseError, ErrorSummary, MisfitTerms, Parts, Residual),
    *(Samples, Signature, Thumbnails, Reference, Found, Matcher, Warp, Blocks),
)


def cache_in(folder: Path | None) -> ResultCache:
    return ResultCache(folder, _STORED)


def recipes_of(files: Sequence[Stored], cache: ResultCache) -> list[str | None]:
    return [recipe_of(file, state_of) if cache.folder else None for file in files]


class HashingReader(Reader):
    """Knows the content of its files: from the cache, or else by reading them.

    A file that is read for its hash waits for the next `read`. Without `files`, none is.
    """

    def __init__(
        self, files: Sequence[Stored], recipes: Sequence[str | None], results: ResultCache
    ) -> None:
        super().__init__(files)
        self._recipes = recipes
        self._results = results
        self._contents: dict[int, Content | None] = {}
        self._waiting: dict[int, np.ndarray] = {}

    def _read_and_hash(self, file: FileRef) -> Content | None:
        warnings: list[str] = []
        try:
            with warnings_sent_to(warnings.append):
                voxels = self._waiting[file.place] = super().read(file)
        except InputError:  # it is raised again where it can be blamed on a method
            return None
        return Content(digest(voxels.shape, voxels.strides, voxels.ravel("K")), warnings)

    def _recalled_or_read(self, file: FileRef) -> Content | None:
        recipe = self._recipes[file.place]
        key = recipe and digest(recipe, file.grid)
        content = self._results.get(key)
        if content or not self._files:
            return content
        if content := self._read_and_hash(file):
            self._results.put(key, content)
        return content

    def _content(self, file: FileRef) -> Content | None:
        if self._results.folder and file.place not in self._contents:
            self._contents[file.place] = self._recalled_or_read(file)
        return self._contents.get(file.place)

    def key_of(self, *files: FileRef | None) -> str | None:
        """None if some file's content is not known."""
        parts: list[Any] = []
        for file in files:
            content = file and self._content(file)
            if file and not content:
                return None
            parts.append(file and content and (content.key, file.grid, repr(file.channels)))
        return digest(*parts)

    def read(self, file: FileRef) -> np.ndarray:
        if file.place in self._waiting:
            return self._waiting.pop(file.place)
        if not self._contents.get(file.place):
            return super().read(file)
        with warnings_sent_to(lambda _: None):
            return super().read(file)

    def release(self, files: MethodFiles) -> None:
        """Of a method that need not be evaluated. Others may share its original."""
        unshared = (files.field, files.warped) if files.field else (files.image, files.labels)
        for file in filter(None, unshared):
            self._waiting.pop(file.place, None)

    def give_warnings(self) -> None:
        """As reading the files would, whether or not they were read."""
        for content in filter(None, self._contents.values()):
            for message in content.warnings:
                warn(message)


class FixedKeys(NamedTuple):
    """Of the fixed image alone; and of all its files, with the settings."""

    image: str | None
    whole: str | None


class PairCache:
    """The entries of one pair. No entry is found or kept under a key that is None."""

    def __init__(
        self, results: ResultCache, reader: HashingReader, fixed: FixedKeys, landmarks: object
    ) -> None:
        self._results = results
        self.reader = reader
        self._fixed_image = fixed.image
        self._shared = fixed.whole and digest(fixed.whole, landmarks)

    def _method_key(self, files: MethodFiles) -> str | None:
        content = self.reader.key_of(files.image, files.field, files.labels, files.warped)
        probe = files.probe and replace(files.probe.direction_only(), source="")
        return self._shared and content and digest("method", self._shared, content, probe)

    def _common_key(self, methods: Sequence[MethodFiles]) -> str | None:
        keys: list[Any] = list(map(self._method_key, methods))
        return digest("common", sorted(keys)) if all(keys) else None

    def _searches_key(self, image: FileRef) -> str | None:
        content = self.reader.key_of(image)
        return self._fixed_image and content and digest("searches", self._fixed_image, content)

    def scored(self, files: MethodFiles, with_detail: bool) -> Scored | None:
        found = self._results.get(self._method_key(files))
        if found is None or (with_detail and found.detail is None):
            return None
        samples = files.probe and files.probe.part_of(found.result.samples)
        if files.probe and not samples:
            return None
        result = replace(found.result, samples=samples)
        return found._replace(result=result, detail=found.detail if with_detail else None)

    def keep_scored(self, files: MethodFiles, scored: Scored) -> None:
        self._results.put(self._method_key(files), scored)

    def common(self, methods: Sequence[MethodFiles]) -> Any:
        return self._results.get(self._common_key(methods))

    def keep_common(self, methods: Sequence[MethodFiles], common: Common) -> None:
        self._results.put(self._common_key(methods), common)

    def searches(self, image: FileRef) -> dict:
        return self._results.get(self._searches_key(image)) or {}

    def keep_searches(self, image: FileRef, searches: dict | None) -> None:
        if searches:
            self._results.put(self._searches_key(image), searches)
