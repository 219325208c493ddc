"""Scoring a group: from its subjects' files to a few small matrices. See `score_group`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from regeval.comparison.case import (
    BYTES_A_VOXEL,
    CaseFeatures,
    Frame,
    blamed_on,
    most_cases_at_once,
    unmoved_subject,
    warp_case,
)
from regeval.comparison.evaluation import Evaluation, MethodResult, Plan
from regeval.comparison.pairwise import MethodRows, landmark_transfers, models_of
from regeval.comparison.prepare import GroupScope, prepare_group
from regeval.comparison.reader import MethodFiles, Reader, Stored, files_of_cases, has_rivals
from regeval.comparison.request import BASELINE, Request
from regeval.core.overlap import WEIGHTINGS, OverlapParts
from regeval.core.texture import without_missing
from regeval.engine.rows import IN_MEMORY, row_store, unparked, whole_row
from regeval.engine.tasks import compute, sent_once, task, task_for
from regeval.kernels.label_sums import GradientSums, fuzzy_sums, gradient_sums, hard_sums_of_rows
from regeval.models.context import Matches
from regeval.output.thumbnails import camera_for
from regeval.output.volumes import Volume, fixed_volume
from regeval.scores.detail import detail_on_grid
from regeval.scores.group_misfit import counted_points, group_misfit_terms, weights_of
from regeval.scores.image_stats import CountedVoxels, image_stats, mean_and_deviation
from regeval.scores.residual import agreement_of
from regeval.stack.group import Group
from regeval.stack.labels import SparseLabels, sparse_hard
from regeval.warps.fields import identity_field
from regeval.warps.smoothing import cell_sums

_ByMethod = dict[str, list[CaseFeatures]]


def score_group(request: Request, plan: Plan) -> Evaluation:
    """Read every file once, in one task a subject, and then reduce the rows method by method."""
    grid = request.reference.grid
    most_at_once = most_cases_at_once(request)
    files = files_of_cases(request.cases)
    with row_store(BYTES_A_VOXEL * grid.size * len(files) * len(request.methods)) as store:
        frame = prepare_group(request, plan, files, store)
        counted = np.ones(grid.shape, bool) if frame.mask is None else frame.mask
        scope = GroupScope(frame, store, CountedVoxels.of(counted, grid, frame.layout))
        scope.check_lattice()

        # Warp each subject by every method.
        shared = sent_once(scope)
        tasks = []
        for case, one in zip(request.cases, files, strict=True):
            baseline = [one.methods[0].as_baseline()] if request.wants_baseline else []
            how = {"methods": one.methods + baseline, "has_landmarks": bool(case.landmarks)}
            tasks.append(task_for(f"subject {case.name}", _warp_subject, one.files, shared, **how))
        warped, failures = zip(*compute(tasks, "Subjects", most_at_once), strict=True)

        # Put the methods on equal terms: the same subjects, and the same voxels.
        request = request.without(failures)
        kept = [one for one, causes in zip(warped, failures, strict=True) if not causes]
        subjects = {method: [one[method] for one in kept] for method in request.methods}
        scope = _without_nan(request, subjects, scope)
        if scope.known is not None:
            subjects = _summarised_again(subjects, scope)
        if plan.case_measures:
            subjects = {one: _with_values(request, one, subjects[one], scope) for one in subjects}

        # Build each method's models, and measure what the plan asks for.
        methods = [MethodRows(request, method, group, scope) for method, group in subjects.items()]
        models, members, modelled = models_of(methods)
        results = _measured(methods, models, members)

        unmoved = [one[BASELINE] for one in kept if BASELINE in one]
        baselines = []
        if len(unmoved) == len(kept):
            rows = MethodRows(request, request.methods[0], unmoved, scope)
            baselines = _measured([rows], [MethodResult([one.result for one in unmoved])], members)

    scenes, fixed_volumes = _scenes(results, frame)
    evaluation = Evaluation(
        request,
        dict(zip(request.methods, results, strict=True)),
        scales=[frame.context_lattice.scale] if frame.context_lattice else [],
        scenes=scenes,
        fixed_volumes=fixed_volumes,
        is_masked=frame.mask is not None,
        members=members,
        modelled=modelled,
        n_voxels=int(np.count_nonzero(scope.voxels.counted)),
    )
    return evaluation.with_baseline(baselines[0], request.cases) if baselines else evaluation


def _measured(
    methods: list[MethodRows], models: list[MethodResult], members: np.ndarray
) -> list[MethodResult]:
    scope = methods[0].scope
    results = [
        replace(model, overlap=_overlap(rows), transfers=landmark_transfers(rows))
        for rows, model in zip(methods, models, strict=True)
    ]
    details = [[subject.detail for subject in rows.subjects] for rows in methods]
    if "misfit" in scope.frame.plan.features:
        results = _with_misfit(results, details, members, scope)
    if "residual" in scope.frame.plan.features:
        results = _with_residuals(results, details, members, scope)
    return results


def _gradients(image: np.ndarray, labels: Any, scope: GroupScope) -> GradientSums:
    frame = scope.frame
    row = image if scope.known is None else np.where(scope.known, image, np.nan)
    labels = labels if isinstance(labels, SparseLabels) else sparse_hard(frame.image_of(labels))
    return gradient_sums(labels.within(scope.counted), frame.image_of(row), frame.grid.spacing)


def _summarise(scope: GroupScope, *, features: CaseFeatures) -> CaseFeatures:
    """With its sums over the voxels that count."""
    frame = scope.frame
    folded_share = features.folded_share(scope.known, frame.grid.size)
    result = replace(features.result, folded_share=folded_share)
    if features.image is None:
        return replace(features, result=result)
    image = whole_row(features.image)
    mean, deviation = mean_and_deviation(image, scope.voxels.counted.ravel())
    if frame.options.diagnose:
        result = replace(result, image_stats=image_stats(image, deviation, scope.voxels))
    needs_gradients = features.labels is not None and WEIGHTINGS[frame.options.weighting][1]
    gradients = _gradients(image, features.labels, scope) if needs_gradients else None
    return replace(features, result=result, mean=mean, deviation=deviation, gradients=gradients)


def _warp_subject(
    stored: Sequence[Stored], scope: GroupScope, *, methods: list[MethodFiles], has_landmarks: bool
) -> tuple[dict[str, CaseFeatures], dict[str, str]]:
    """By method: what is kept of the subject, and the failures. One field is held at a time."""
    frame = scope.frame
    reader = Reader(stored)
    kept = {}
    failures: dict[str, str] = {}
    for files in methods:
        with blamed_on(files, reader, frame, failures, has_rivals=has_rivals(methods)):
            if files.method == BASELINE:
                still = IN_MEMORY.keep_array(identity_field(frame.grid)) if has_landmarks else None
                features = unmoved_subject(reader, files, frame, scope.store)
                kept[BASELINE] = replace(features, field=still)
                continue
            features, field = warp_case(reader, files, frame, scope.store)
            if has_landmarks and field is not None:  # it will carry the other subjects' landmarks
                features = replace(features, field=features.field or scope.store.keep_array(field))
            kept[files.method] = _set_aside(features, scope)
            del features, field
    return kept, failures


def _set_aside(features: CaseFeatures, scope: GroupScope) -> CaseFeatures:
    plan = scope.frame.plan
    if "texture" not in plan.features and not plan.case_measures:
        features = replace(features, image=None)
    features = replace(features, result=features.result.set_aside(plan))
    if features.missing is None:  # or else the sums must wait until all that is NaN is known
        features = _summarise(scope, features=features)
    return features.kept(scope.store)


def _summarised_again(subjects: _ByMethod, scope: GroupScope) -> _ByMethod:
    """Over the voxels that are not NaN, from the rows and not from the files."""
    scope.check_lattice()
    shared = sent_once(scope)
    tasks = [
        [task(_summarise, shared, features=one) for one in group] for group in subjects.values()
    ]
    return dict(zip(subjects, compute(tasks), strict=True))


def _mean_image(scope: GroupScope, *, rows: list[Any]) -> np.ndarray:
    total = sum(whole_row(row).astype(np.float32) for row in rows)
    return scope.frame.image_of(np.divide(total, len(rows)))


def _measure_subject(
    scope: GroupScope, fixed: np.ndarray, *, features: CaseFeatures, name: str, method: str
) -> dict[str, float]:
    everywhere = np.ones_like(scope.counted)
    return features.case_values(scope.frame, name, method, fixed, scope.counted, everywhere)


def _with_values(
    request: Request, method: str, subjects: list[CaseFeatures], scope: GroupScope
) -> list[CaseFeatures]:
    """Of the measures of one case. Without a template, they must wait for the group's mean."""
    shared = sent_once(scope)
    mean = task(_mean_image, shared, rows=[subject.image for subject in subjects])
    fixed = mean if scope.frame.fixed is None else sent_once(scope.frame.fixed)
    tasks = [
        task(_measure_subject, shared, fixed, features=subject, name=name, method=method)
        for subject, name in zip(subjects, request.case_names, strict=True)
    ]
    found = zip(subjects, compute(tasks, "Measures"), strict=True)
    return [replace(one, result=replace(one.result, values=values)) for one, values in found]


def _without_nan(request: Request, subjects: _ByMethod, scope: GroupScope) -> GroupScope:
    """A voxel that is NaN for one method, or one subject, is left out for all."""
    gaps: dict[str, np.ndarray] = {}
    holes = []
    for method, found in subjects.items():
        where = f" in {method}" if len(subjects) > 1 else ""
        for given, features in zip(request.inputs_of(method), found, strict=True):
            if features.missing is None:
                continue
            source = given.image.source + where
            gaps[source] = features.missing | gaps.get(source, 0)
            if features.matches:
                vectors: Matches = unparked(features.matches)
                holes.append([~np.isfinite(part).all(axis=-1) for part in vectors])
    if not gaps:
        return scope
    frame = scope.frame
    counted = frame.image_of(without_missing(scope.voxels.counted.ravel(), gaps))
    missing = np.unpackbits(np.bitwise_or.reduce(list(gaps.values())), count=frame.grid.size)
    unmapped = [np.logical_or.reduce(flags) for flags in zip(*holes, strict=True)]
    voxels = CountedVoxels.of(counted, frame.grid, frame.layout)
    return replace(
        scope, voxels=voxels, known=missing == 0, unmapped=Matches(*unmapped) if holes else None
    )


def _overlap(method: MethodRows) -> OverlapParts | None:
    scope = method.scope
    maps = [given.labels for given in method.request.inputs_of(method.name)]
    labelled = [subject for subject, labels in zip(method.subjects, maps, strict=True) if labels]
    if not labelled:
        return None
    files, channels = zip(*filter(None, maps), strict=True)
    rows: list[Any] = [subject.labels for subject in labelled]
    is_masked = not scope.voxels.counted.all()
    is_fuzzy = channels[0] is not None
    if is_fuzzy:
        counted = np.ascontiguousarray(scope.counted)
        sums = fuzzy_sums([row.within(counted) for row in rows], counted.size)
    else:
        sums = hard_sums_of_rows(rows, scope.voxels.counted.ravel() if is_masked else None)
    gradients = [subject.gradients for subject in labelled if subject.gradients]
    return OverlapParts.of(sums, gradients, Group(files, channels[0]), is_fuzzy, is_masked)


def _with_misfit(
    results: list[MethodResult], details: list[list[Any]], members: np.ndarray, scope: GroupScope
) -> list[MethodResult]:
    frame = scope.frame
    lattice = frame.detail_lattice
    assert lattice
    missing = None if scope.known is None else frame.image_of(~scope.known)
    counted, known = counted_points(lattice, scope.counted, missing)
    shared = {"lattice": lattice, "members": members, "counted": counted, "known": known}
    tasks = []
    for result, subjects in zip(results, details, strict=True):
        coverage = np.array([case.coverage for case in result.cases])
        how = {"subjects": subjects, "coverage": coverage, "is_masked": frame.mask is not None}
        tasks.append(task(group_misfit_terms, **how, **shared))
    found = zip(results, compute(tasks, "Misfit"), strict=True)
    return [replace(result, misfit=terms) for result, terms in found]


def _with_residuals(
    results: list[MethodResult], details: list[list[Any]], members: np.ndarray, scope: GroupScope
) -> list[MethodResult]:
    frame = scope.frame
    lattice = frame.detail_lattice
    assert lattice
    counted = cell_sums(scope.counted, lattice.strides) > 0
    template = None
    if frame.fixed is not None:
        row = detail_on_grid(frame.fixed, lattice, IN_MEMORY).detail
        template = whole_row(row).reshape(lattice.shape)
    found = []
    for result, subjects in zip(results, details, strict=True):
        weights = weights_of(subjects, lattice, counted, frame.mask is not None)
        rows = [subject.detail for subject in subjects]
        agreement = agreement_of(rows, members, lattice, weights, template)
        pairs = zip(result.cases, agreement.subjects, strict=True)
        cases = [replace(case, residual=residual) for case, residual in pairs]
        found.append(replace(result, cases=cases, agreement=agreement))
    return found


def _scenes(results: list[MethodResult], frame: Frame) -> tuple[list[Any], list[Any]]:
    """By method: the picture and the volume of the template, or else of the method's own mean."""
    if frame.camera is None:
        return [], []
    title = "template"
    images: list[Any] = [frame.fixed]
    if frame.fixed is None:
        title = "mean of the group"
        maps: list[Any] = [result.texture.maps for result in results if result.texture]
        images = [frame.image_of(mean) for mean, _ in maps]
    scenes = [frame.camera.scene(title, image, None, frame.mask) for image in images]
    wanted = images if frame.options.viewer_bytes else []
    volumes = compute([task(fixed_volume, one, None, frame.mask, frame.grid) for one in wanted])
    n_repeats = len(results) // len(images)
    return scenes * n_repeats, list(volumes) * n_repeats


def _volumes_of(stored: Sequence[Stored], *, methods: list[MethodFiles], frame: Frame) -> list:
    reader = Reader(stored)
    return [warp_case(reader, files, frame, IN_MEMORY)[0].result.volume for files in methods]


def subject_volumes(request: Request) -> list[list[Volume]]:
    """For the viewer alone: by subject, and then by method."""
    space = request.space
    assert space
    plan = Plan(frozenset(), {}, keeps_volumes=True)
    camera = camera_for(space.grid, None, None)
    frame = Frame(space.grid, space.layout, plan, request.options, False, None, None, camera)
    files = files_of_cases(request.cases)
    tasks = [task(_volumes_of, one.files, methods=one.methods, frame=frame) for one in files]
    return compute(tasks, "Volumes", most_cases_at_once(request))
