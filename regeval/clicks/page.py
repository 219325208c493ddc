"""Clicking as users see it: the points on a page, and what the clicks have settled."""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from regeval.clicks.inputs import Inputs, ShownImage, by_case, compute_jobs
from regeval.clicks.names import comparison_name
from regeval.clicks.rounds import ClickingRound, clicks_of, comparison_and_settlement
from regeval.clicks.sampling import LEAST_CLICKS, N_ROUNDS
from regeval.clicks.table import listed_points, numbers_of, points_of
from regeval.comparison.reader import FileRef, Reader, Stored, TaskFiles, remembered
from regeval.comparison.record import record_of
from regeval.comparison.reporting import page
from regeval.comparison.reporting.tables import interval_name
from regeval.comparison.reporting.text import plain
from regeval.comparison.reporting.verdict import BY_CLICKING, in_words
from regeval.comparison.request import Request
from regeval.engine.rows import MEMORY_BYTES
from regeval.errors import InputError
from regeval.output.planes import crop_view
from regeval.output.text import render, to_text, with_error
from regeval.stack.grid import Reorientation

PAGE_BYTES = 2.4e6  # for all the points; as text they take a third more
FIXED_SHARE = 0.25  # of a volume's bytes, for its three planes
REACH = {2: 40, 3: 22}  # voxels from a view's centre to its edge, at the least
MOST_REACH = {2: 200, 3: 44}
LARGE_SLICE = 16  # a larger slice's view reaches one part in so many of its side
OFF_CENTRE = 0.25  # of the reach: how far a view may be moved from the predictions' mean
N_TRIES = 16

# Points need every field again. That takes long in a large study, so there they wait to be asked.
MOST_CASES = 300
MOST_GROUP_VOXELS = 3e7

Crop = Callable[[np.ndarray], dict[str, Any]]  # takes one point's view from an image's voxels

ENDS = ("difference", "difference_low", "difference_high", "new_cases_low", "new_cases_high")
# What `regeval settle` replaces. Users' text cannot imitate these, since it is escaped.
_SUMMARY = re.compile(r"<!-- summary -->.*<!-- end of summary -->", re.DOTALL)
_CLICKING_HASH = re.compile(r"(?<=script-src ')sha256-[^']*")


def _centre(ends: np.ndarray, spacing: np.ndarray, reach: float, seed: int) -> np.ndarray:
    """Near the predictions (methods, ndim), at random, and on none: a click may follow the eye."""
    rng = np.random.default_rng(seed)
    offsets = rng.uniform(-1, 1, (N_TRIES, len(spacing))) * OFF_CENTRE * reach
    centres = ends.mean(axis=0) + offsets / spacing
    clearances = np.linalg.norm((centres[:, None] - ends) * spacing, axis=-1).min(axis=1)
    return centres[np.minimum(clearances, OFF_CENTRE * reach / 2).argmax()]


def _reach(fixed: ShownImage, moving: ShownImage, ends: np.ndarray) -> float:
    """In mm, and alike for both images."""
    ndim = ends.shape[1]
    voxel = max(fixed.spacing.min(), moving.spacing.min())
    least = max(REACH[ndim], max(moving.grid.shape) / LARGE_SLICE if ndim == 2 else 0) * voxel
    farthest = np.abs((ends - ends.mean(axis=0)) * moving.spacing).max()
    return min(max(least, 2 * farthest), MOST_REACH[ndim] * moving.spacing.min())


def _crops(files: Sequence[Stored], image: FileRef, turn: Reorientation, crops: list[Crop]) -> list:
    values = turn(Reader(files).original(image, may_be_constant=True))
    return [crop(values) for crop in crops]


def _views(images: list[ShownImage], cases: np.ndarray, crops: Sequence[Crop]) -> list[dict]:
    """Take each point's crop from the image of its case, one task a case."""
    rows_of = by_case(cases)
    jobs = []
    for case, rows in rows_of.items():
        files = TaskFiles()
        of_image = partial(_crops, image=files.add(images[case].subject), turn=images[case].turn)
        jobs.append((files, partial(of_image, crops=[crops[row] for row in rows])))
    views: dict[int, dict] = {}
    for rows, found in zip(rows_of.values(), compute_jobs(jobs), strict=True):
        views |= dict(zip(rows.tolist(), found, strict=True))
    return [views[row] for row in range(len(cases))]


def views_of(inputs: Inputs, table: pd.DataFrame, methods: Sequence[str]) -> list[dict]:
    """For each point: planes through it, and the moving image round the `methods`' predictions."""
    points = points_of(inputs, table)
    ends = inputs.predictions(points, methods, fills=True)
    share = PAGE_BYTES / len(table)
    for_fixed = share * (FIXED_SHARE if points.voxels.shape[1] == 3 else 0.5)
    of_fixed, of_moving = [], []
    for row, (case, moving_case, voxel) in enumerate(zip(*points, strict=True)):
        fixed, moving = inputs.fixed[case], inputs.moving[moving_case]
        reach = _reach(fixed, moving, ends[:, row])
        centre = _centre(ends[:, row], moving.spacing, reach, row)
        centre = np.clip(centre, 0, np.array(moving.grid.shape) - 1)
        crop = partial(crop_view, grid=fixed.grid, spacing=fixed.spacing, reach=reach)
        of_fixed.append(partial(crop, centre=voxel, is_whole=False, most_bytes=for_fixed))
        crop = partial(crop_view, grid=moving.grid, spacing=moving.spacing, reach=reach)
        of_moving.append(partial(crop, centre=centre, is_whole=True, most_bytes=share - for_fixed))
    fixed_views = _views(inputs.fixed, points.case, of_fixed)
    moving_views = _views(inputs.moving, points.moving_case, of_moving)
    pairs = zip(fixed_views, moving_views, strict=True)
    return [{"fixed": fixed, "moving": moving} for fixed, moving in pairs]


def ready_for_clicking(request: Request) -> Request:
    """Its images and fields will stay in memory for the points, if all of them fit."""
    if len(request.cases) > MOST_CASES:
        return request
    inputs = [given for case in request.cases for given in case.inputs.values()]
    fixed = {case.fixed: None for case in request.cases if case.fixed}
    subjects = [one for given in inputs for one in (given.image, given.field)]
    subjects += [one for side in fixed for one in (side.image, side.mask)]
    distinct = {id(one.data): one for one in subjects if one}
    n_values = sum(one.grid.size * one.grid.ndim for one in distinct.values())
    if len(request.methods) < 2 or "fields" not in request.provides or 4 * n_values > MEMORY_BYTES:
        return request
    voxels = dict(zip(distinct, remembered([one.data for one in distinct.values()]), strict=True))

    def kept(subject: Any) -> Any:
        return subject and subject._replace(data=voxels[id(subject.data)])

    sides = {side: replace(side, image=kept(side.image), mask=kept(side.mask)) for side in fixed}
    cases = []
    for case in request.cases:
        by_method = {
            method: replace(given, image=kept(given.image), field=kept(given.field))
            for method, given in case.inputs.items()
        }
        side = case.fixed and sides[case.fixed]
        cases.append(replace(case, inputs=by_method, fixed=side, moving=kept(case.moving)))
    return replace(request, cases=cases)


def _records(table: pd.DataFrame) -> list[dict]:
    """As JSON has them, with null for NaN."""
    return json.loads(table.to_json(orient="records"))


def clicking_for(review: ClickingRound, points: pd.DataFrame) -> dict[str, Any]:
    """The next round's `points`, as the page's script takes them."""
    inputs = review.inputs
    record = inputs.record
    entries = views_of(inputs, points, review.contenders)
    listed = listed_points(inputs, points, numbers_of(points))
    for entry, row, point in zip(entries, _records(points), listed, strict=True):
        images = list(map(record.images_key, point.cases)) if record.placements else None
        entry["row"] = row
        entry["about"] = images or [record.identity]
        entry["former_name"] = comparison_name(record.identity, point)
    return {"columns": list(points), "click_columns": inputs.click_columns, "points": entries}


def _about_the_clicks(result: xr.Dataset, settlement: xr.Dataset | None) -> dict[str, Any] | None:
    """What tells the script which of the browser's clicks apply here, and which are settled."""
    record = record_of(result)
    if record is None or result.sizes["registration"] == 1:
        return None
    return {
        "key": record.identity,
        "applies_to": [*record.identities, *map(record.images_key, record.placements)],
        "earlier": [] if settlement is None else _records(clicks_of(settlement)),
        "points": [],
    }


def wants_more_clicks(settlement: xr.Dataset) -> bool:
    return bool(settlement.unbeaten.sum() > 1 and settlement.n_rounds < N_ROUNDS)


def clicking_if_open(result: xr.Dataset, settlement: xr.Dataset | None) -> dict[str, Any] | str:
    """The points to click; or a note on why there are none, which is empty if none are needed."""
    is_open = not result.winner if settlement is None else wants_more_clicks(settlement)
    if not is_open or record_of(result) is None or result.sizes["registration"] == 1:
        return ""
    try:
        review = ClickingRound(result if settlement is None else settlement)
        request = review.inputs.request
        n_voxels = request.reference.grid.size * len(request.cases)
        is_large_group = request.space and n_voxels > MOST_GROUP_VOXELS
        if settlement is None and (len(request.cases) > MOST_CASES or is_large_group):
            return "This study is large, so its points are drawn on request: regeval settle FOLDER."
        return clicking_for(review, review.suggested())
    except InputError as error:
        return f"There are no points to click: {error}."


def _in_order(settlement: xr.Dataset) -> list[str]:
    return settlement.landmark_error.to_series().sort_values(kind="stable").index.tolist()


def _span(low: Any, high: Any) -> str:
    """Both ends with the decimals that the interval's width calls for.

    >>> _span(-0.0312, 0.2049), _span(1.2, 30), _span(np.nan, np.nan)
    ('-0.03 to 0.20', '1 to 30', '-')
    """
    if np.isnan(low):
        return "-"
    decimals = int(np.clip(1 - np.floor(np.log10(float(high - low) or 1)), 0, 6))
    return f"{float(low):.{decimals}f} to {float(high):.{decimals}f}"


def _win(settlement: xr.Dataset) -> list[str]:
    best, second = _in_order(settlement)[:2]
    pair = settlement.sel(registration=second, against=best)
    cases = f"{settlement.case_kind}s"
    these = f"these {settlement.n_cases} {cases}" if settlement.n_cases > 1 else "this pair"
    interval = interval_name(settlement)
    sentences = [
        f"{best} is the best registration of {these}, by {settlement.n_clicks} clicks: its target "
        f"registration error is {float(pair.difference):.2g} {settlement.length_unit} lower than "
        f"that of {second} ({interval} {_span(pair.difference_low, pair.difference_high)})."
    ]
    span = _span(pair.new_cases_low, pair.new_cases_high)
    if pair.new_cases_low > 0:
        sentences.append(f"It should be ahead on new {cases} too ({span}).")
    elif span != "-":
        sentences.append(f"On new {cases} it might not be ahead ({span}).")
    return sentences


def _still_open(settlement: xr.Dataset) -> list[str]:
    tied = [name for name in _in_order(settlement) if settlement.unbeaten.loc[name]]
    start = f"No winner after {settlement.n_clicks} click{'' if settlement.n_clicks == 1 else 's'}"
    if settlement.n_clicks < LEAST_CLICKS:
        return [f"{start}: a verdict needs {LEAST_CLICKS}, and usually about 60."]
    if len(tied) == 1:
        return [f"{start}: {tied[0]} is the best only where it worked."]
    within = f"{settlement.equal_within:.2g} {settlement.length_unit}"
    sentences = [f"{start}: {in_words(tied)} are equal to within {within} in mean error."]
    if not settlement.n_more_clicks:
        sentences.append("If the gap is as small as it now seems, hundreds more would not show it.")
    elif settlement.n_rounds < N_ROUNDS:
        more = f"About {settlement.n_more_clicks} more clicks would settle it"
        sentences.append(f"{more}, if {tied[0]} is as far ahead as it now seems.")
    return sentences


def settled_verdict(settlement: xr.Dataset) -> str:
    sentences = _win(settlement) if settlement.winner else _still_open(settlement)
    if settlement.n_skipped:
        n_points = settlement.n_clicks + settlement.n_skipped
        sentences.append(f"Skipped: {settlement.n_skipped} of the {n_points} points.")
    return " ".join(sentences)


def settled_table(settlement: xr.Dataset) -> pd.DataFrame:
    """Each method against the one with the lowest error."""
    order = _in_order(settlement)
    rows = []
    for name in order:
        method = settlement.sel(registration=name, against=order[0])
        gaps = [
            f"{float(method.difference):.2g}",
            _span(method.difference_low, method.difference_high),
            _span(method.new_cases_low, method.new_cases_high),
        ]
        error = with_error(float(method.landmark_error), float(method.landmark_error_stderr))
        rows.append([name, error, *(["-"] * 3 if name == order[0] else gaps)])
    unit = settlement.length_unit
    cases = f"{settlement.case_kind}s"
    titles = f"TRE ({unit})", f"Behind by ({unit})", f"On these {cases}", f"On new {cases}"
    return pd.DataFrame(rows, columns=["Method", *titles])


def _settled(settlement: xr.Dataset) -> dict[str, Any]:
    """What the terminal, the page and a notebook show."""
    return {
        "verdict": settled_verdict(settlement),
        "table": settled_table(settlement),
        "footnote": f"Each TRE includes the error of the clicks. The {interval_name(settlement)}s "
        f"allow for {N_ROUNDS} rounds of clicking, and this is round {settlement.n_rounds}.",
    }


def settled_text(settlement: xr.Dataset) -> str:
    shown = _settled(settlement)
    return f"{shown['verdict']}\n\n{to_text(shown['table'])}\n{shown['footnote']}"


def settled_json(settlement: xr.Dataset) -> dict[str, Any]:
    methods = {}
    for name in _in_order(settlement):
        method = settlement.sel(registration=name)
        others = [other for other in _in_order(settlement) if other != name]
        methods[name] = {
            "landmark_error": plain(method.landmark_error),
            "landmark_error_stderr": plain(method.landmark_error_stderr),
            "against": {one: {end: plain(method[end].loc[one]) for end in ENDS} for one in others},
        }
    attrs = {key: plain(value) for key, value in settlement.attrs.items()}
    outcome = {"winner": settlement.winner or None, "verdict": settled_verdict(settlement)}
    return {"methods": methods, **attrs, **outcome}


def summary_with_clicking(
    result: xr.Dataset,
    settlement: xr.Dataset | None,
    clicking: dict | str,
    *,
    verbose: bool = False,
) -> str:
    """`clicking` is the points to click, or a note on why there are none."""
    opening = page.opening_of(result, verbose=verbose)
    if settlement is not None:
        opening["advice"] = []
    elif isinstance(clicking, dict):
        opening["advice"] = [line for line in opening["advice"] if line != BY_CLICKING]
    settled = None if settlement is None else _settled(settlement)
    note = clicking if isinstance(clicking, str) else ""
    data = _about_the_clicks(result, settlement)
    if data and isinstance(clicking, dict):
        data |= clicking
    shown = {"settled": settled, "clicking": data, "clicking_note": note}
    script = page.page_script(page.CLICKING)
    return render(page.PACKAGE, "summary.html", **opening, **shown, script=script)


def comparison_page(
    result: xr.Dataset, summary: str | None = None, *, viewer: str = "", verbose: bool = False
) -> str:
    """The whole page, of a comparison or a settlement.

    By default its `summary` has points to click if the verdict is open. The result's volumes lie in
    the folder `viewer` beside it, if one is named.
    """
    comparison: Any
    comparison, settlement = comparison_and_settlement(result)
    if summary is None:
        clicking = clicking_if_open(comparison, settlement)
        summary = summary_with_clicking(comparison, settlement, clicking, verbose=verbose)
    return page.page_around(comparison, summary, viewer, verbose=verbose)


def with_clicking(saved: str, review: ClickingRound, clicking: dict | str) -> str:
    """A saved page with a new summary. It alone has the cases' pictures, so the rest stays."""
    summary = summary_with_clicking(review.comparison, review.earlier, clicking)
    if not _SUMMARY.search(saved):
        return comparison_page(review.comparison, summary)
    saved = _CLICKING_HASH.sub(page.script_hash(page.page_script(page.CLICKING)), saved, count=1)
    return _SUMMARY.sub(lambda _: summary, saved)


def settlement_summary(settlement: xr.Dataset, variables: str) -> str:
    settled = _settled(settlement)
    return render(page.PACKAGE, "in_notebook.html", settled=settled, variables=variables)
