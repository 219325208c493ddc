"""Resuming a run of pairs: `resume_pair` wraps `score_pair`, and gives it only what is new.

Results are kept under hashes of the voxels, the grids and the options. The cache has four kinds
of entry:

- the hash of a file's voxels, under the file's state and the options that it is read with;
- the block matching of two images;
- one method's scores on one pair;
- the terms on which a whole set of methods was scored.
"""

from collections.abc import Hashable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from regeval.comparison.evaluation import CaseError, CaseResult, Plan
from regeval.comparison.pair import (
    MethodScores,
    PairFiles,
    ScoredPair,
    Settled,
    SharedTerms,
    error_map_files,
    score_pair,
)
from regeval.comparison.prepare import Fixed, FixedFiles, prepare_fixed
from regeval.comparison.reader import FileRef, MethodFiles, Stored, TaskFiles, load
from regeval.comparison.record import Signature
from regeval.comparison.request import BASELINE, Options
from regeval.engine.cache import ResultCache, digest
from regeval.engine.tasks import task_for
from regeval.errors import InputError, warn, warnings_sent_to
from regeval.io.checksums import state_of
from regeval.matching.matcher import Blocks, Matcher, Warp
from regeval.matching.rivals import Rivals
from regeval.matching.search import Found, Reference
from regeval.output.files import make_folder
from regeval.output.thumbnails import Thumbnails
from regeval.output.volumes import Volume
from regeval.scores.convention_check import ProbeSamples
from regeval.scores.group_misfit import MisfitTerms
from regeval.scores.outcome import ErrorSummary, LandmarkErrors, WorstPlace
from regeval.scores.pair_scorer import LocalScore, Parts
from regeval.scores.residual import Residual
from regeval.stack.origins import Origin


class HashedVoxels(NamedTuple):
    """The hash of a file's voxels, and the warnings that reading them gives."""

    key: str
    warnings: list[str]


class KeptScores(NamedTuple):
    """One method's, with the `fingerprint` of their terms and the bytes of their `error_maps`."""

    scores: MethodScores
    fingerprint: str | None
    error_maps: list[bytes]


_STORED = (
    *(HashedVoxels, KeptScores, MethodScores, SharedTerms, CaseResult, CaseError, ErrorSummary),
    *(WorstPlace, MisfitTerms, Parts, Residual, ProbeSamples, Signature, Thumbnails, Volume),
    *(Reference, Found, Matcher, Warp, Blocks, Rivals, LandmarkErrors, LocalScore),
)


def cache_in(folder: Path) -> ResultCache:
    return ResultCache(folder, _STORED, "Name another folder with --cache")


def cache_key(origin: Origin | None) -> str | None:
    """None for an array in memory, and for a file that may have changed since it was opened."""
    if origin is None:
        return None
    states = [state_of(file, origin.opened_at) for file in origin.files]
    return digest(origin.files, states, origin.steps) if all(states) else None


class HashedFiles(Sequence[Stored]):
    """One task's files, with the hashes of their voxels.

    The cache has the hashes of unchanged files. Once `with_voxels` has been called, any other file
    is read for its hash, and its voxels wait here until they are asked for.
    """

    def __init__(self, origins: Sequence[Origin | None], cache: ResultCache) -> None:
        self._cache = cache
        self._keys = list(map(cache_key, origins))
        self._hashes: list[HashedVoxels | None] = list(map(cache.get, self._keys))
        self._stored: Sequence[Stored] = ()
        self._waiting: dict[int, np.ndarray] = {}
        for known in filter(None, self._hashes):
            for message in known.warnings:
                warn(message)

    def with_voxels(self, stored: Sequence[Stored]) -> "HashedFiles":
        """A copy for the task, so that no voxels outlive it."""
        files = copy(self)
        files._stored = stored
        files._waiting = {}
        return files

    def __len__(self) -> int:
        return len(self._keys)

    def __getitem__(self, place: Any) -> Any:
        if place in self._waiting:
            return self._waiting.pop(place)
        if self._hashes[place] is None:
            return self._stored[place]
        with warnings_sent_to(lambda _: None):  # they have been given already
            return load(self._stored[place])

    def _read_and_hash(self, place: int) -> None:
        warnings: list[str] = []
        try:
            with warnings_sent_to(warnings.append):
                voxels = self._waiting[place] = load(self._stored[place])
        except InputError:  # it is raised again where it can be blamed on a method
            return
        key = digest(voxels.shape, voxels.strides, voxels.ravel("K"))
        self._hashes[place] = HashedVoxels(key, warnings)
        self._cache.put(self._keys[place], self._hashes[place])
        for message in warnings:
            warn(message)

    def key_of(self, *files: FileRef | None) -> str | None:
        """None if the voxels of some file are not known."""
        parts: list[object] = []
        for file in files:
            if file and self._stored and self._hashes[file.place] is None:
                self._read_and_hash(file.place)
            known = file and self._hashes[file.place]
            if file and not known:
                return None
            parts.append(file and known and (known.key, file.grid, repr(file.channels)))
        return digest(*parts)

    def release(self, files: MethodFiles) -> None:
        """Of a method that need not be scored. Others may share its original."""
        unshared = (files.field, files.warped) if files.field else (files.image, files.labels)
        for file in filter(None, unshared):
            self._waiting.pop(file.place, None)


class FixedKeys(NamedTuple):
    """Of the fixed image alone, and of all its files."""

    image: str | None
    whole: str | None


@dataclass(frozen=True)
class PairCache:
    """The entries of one pair."""

    results: ResultCache
    files: HashedFiles
    fixed: FixedKeys
    pair: PairFiles
    plan: Plan
    options: Options

    def _method_key(self, files: MethodFiles) -> str | None:
        if self.options.measures:  # a user's function may have changed in ways that no hash shows
            return None
        content = self.files.key_of(files.image, files.field, files.labels, files.warped)
        probe = files.probe and replace(files.probe.direction_only(), source="")
        points = self.pair.landmarks and self.pair.landmarks[:2]
        options = self.options
        settings = (
            *(options.scale, options.diagnose, options.pictures, bool(options.error_maps)),
            *(sorted(self.plan.features), sorted(self.plan.case_measures)),
            *(options.rigid, files.is_own),
            self.pair.levels if options.pictures else None,
        )
        fixed = self.fixed.whole
        return fixed and content and digest("method", settings, fixed, points, content, probe)

    def _terms_key(self) -> str | None:
        rivals = [files for files in self.pair.methods if files.method != BASELINE]
        keys: list[Any] = list(map(self._method_key, rivals))
        return digest("terms", sorted(keys)) if all(keys) else None

    def _searches_key(self, image: FileRef) -> str | None:
        content = self.files.key_of(image)
        fixed = self.fixed.image
        return fixed and content and digest("searches", fixed, content)

    def terms(self) -> SharedTerms | None:
        """Those of this very set of methods, if it has been scored as this run needs."""
        terms = self.results.get(self._terms_key())
        return None if terms and self.plan.keeps_volumes and terms.volume is None else terms

    def scores(self, files: MethodFiles) -> KeptScores | None:
        """None if they lack something that this run needs."""
        kept = self.results.get(self._method_key(files))
        if kept is None:
            return None
        result, detail = kept.scores
        samples = files.probe and files.probe.part_of(result.samples)
        if (self.plan.keeps_details and detail is None) or (files.probe and not samples):
            return None
        if self.plan.keeps_volumes and result.volume is None and files.method != BASELINE:
            return None
        detail = detail if self.plan.keeps_details else None
        return kept._replace(scores=MethodScores(replace(result, samples=samples), detail))

    def to_score(self, finished: dict[str, KeptScores], settled: Settled) -> Iterator[MethodFiles]:
        """The new methods, and then those that are outdated. The rest are put in `finished`.

        Kept scores hold if they were made on the terms that the scored methods have `settled`, for
        then their own NaN and their own searches change nothing in those terms. A method is hashed
        only when its turn comes, so that one field is in memory at a time.
        """
        for files in self.pair.methods:
            if kept := self.scores(files):
                self.files.release(files)
                finished[files.method] = kept
            else:
                yield self._with_searches(files, settled)
        while files_again := self._first_outdated(finished, settled):
            del finished[files_again.method]
            yield self._with_searches(files_again, settled)

    def _first_outdated(
        self, finished: dict[str, KeptScores], settled: Settled
    ) -> MethodFiles | None:
        terms = settled if settled.fingerprint else self.terms()
        for files in self.pair.methods:
            kept = finished.get(files.method)
            if kept and (terms is None or kept.fingerprint != terms.fingerprint):
                return files
        return None

    def _with_searches(self, files: MethodFiles, settled: Settled) -> MethodFiles:
        """Returns the method, once the kept searches of its moving image are `settled`."""
        is_searched = files.field or files.method == BASELINE
        if is_searched and files.image.key not in settled.searches:
            kept = self.results.get(self._searches_key(files.image))
            settled.searches[files.image.key] = kept or {}
        return files

    def keep(self, scored: ScoredPair, searches: dict[Hashable, dict]) -> None:
        if scored.terms is None:
            return
        for files in self.pair.methods:
            if scores := scored.scores.get(files.method):
                paths = error_map_files(self.options, files.method, self.pair.name)
                error_maps = [path.read_bytes() for path in paths]
                kept = KeptScores(scores, scored.terms.fingerprint, error_maps)
                self.results.put(self._method_key(files), kept)
        for key, image in {one.image.key: one.image for one in self.pair.methods}.items():
            if searches.get(key):
                self.results.put(self._searches_key(image), searches[key])
        self.results.put(self._terms_key(), scored.terms)

    def restore(self, finished: dict[str, KeptScores]) -> dict[str, MethodScores]:
        """Write the error maps of these methods again, and return their scores."""
        for method, kept in finished.items():
            paths = error_map_files(self.options, method, self.pair.name)
            for path, content in zip(paths, kept.error_maps, strict=True):
                (make_folder(path.parent) / path.name).write_bytes(content)
        return {method: kept.scores for method, kept in finished.items()}

    def whole_pair(self) -> ScoredPair | None:
        """If the cache has all of its methods, on the terms that they set together."""
        terms = self.terms()
        if terms is None:
            return None
        finished: dict[str, Any] = {one.method: self.scores(one) for one in self.pair.methods}
        if not all(kept and kept.fingerprint == terms.fingerprint for kept in finished.values()):
            return None
        return ScoredPair(self.restore(finished), {}, terms)


def resume_pair(
    stored: Sequence[Stored], fixed: Fixed, keys: FixedKeys, *, cache: PairCache
) -> ScoredPair:
    """What `score_pair` gives for all the methods, though it is given only those that need it."""
    cache = replace(cache, files=cache.files.with_voxels(stored), fixed=keys)
    finished: dict[str, KeptScores] = {}
    settled = Settled({})
    methods = cache.to_score(finished, settled)
    scored = score_pair(cache.files, fixed, pair=cache.pair, methods=methods, settled=settled)
    if scored.failures:
        return scored
    cache.keep(scored, settled.searches)
    return ScoredPair(cache.restore(finished) | scored.scores, {}, scored.terms or cache.terms())


class ResumedTasks:
    """The tasks of one fixed image and its pairs, with a cache. A finished pair needs none."""

    def __init__(self, found: TaskFiles, files: FixedFiles, plan: Plan, options: Options) -> None:
        assert options.cache
        self._results = cache_in(options.cache)
        self._plan = plan
        self._options = options
        hashed = HashedFiles(found.origins, self._results)
        # These are known without reading a file. The task finds those that are not.
        self._known_keys = FixedKeys(hashed.key_of(files.image), hashed.key_of(*files))
        prepare = partial(prepare_fixed, files=files, plan=plan, options=options)
        both: Any = task_for(
            files.image.source,
            _prepare_and_hash,
            found.files,
            hashed=hashed,
            files=files,
            prepare=prepare,
        )
        self.fixed = both[0]
        self._keys = both[1]

    def pair(self, found: TaskFiles, pair: PairFiles) -> ScoredPair | Delayed:
        hashed = HashedFiles(found.origins, self._results)
        cache = PairCache(self._results, hashed, self._known_keys, pair, self._plan, self._options)
        if finished := cache.whole_pair():
            return finished
        case = f"pair {pair.name}"
        return task_for(case, resume_pair, found.files, self.fixed, self._keys, cache=cache)


def _prepare_and_hash(
    stored: Sequence[Stored], *, hashed: HashedFiles, files: FixedFiles, prepare: partial[Fixed]
) -> tuple[Fixed, FixedKeys]:
    hashed = hashed.with_voxels(stored)
    keys = FixedKeys(hashed.key_of(files.image), hashed.key_of(*files))
    return prepare(hashed), keys
