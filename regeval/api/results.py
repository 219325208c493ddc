"""What is done with a result: showing, checking, saving, opening, and settling it by clicks."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Self, TypeAlias

import pandas as pd
import xarray as xr

from regeval.api.study import study_request
from regeval.clicks import page
from regeval.clicks.page import comparison_page
from regeval.clicks.rounds import ClickingRound, comparison_and_settlement
from regeval.clicks.sampling import N_POINTS
from regeval.clicks.table import checked_table, markup_files, rows_of
from regeval.comparison.pictures import by_name, volumes_of, within_budget
from regeval.comparison.record import FINGERPRINTS, STORED_AS, InputRecord, left_out_reasons
from regeval.comparison.registry import PICTURES, decided_by, is_a_whole_comparison
from regeval.comparison.reporting import tables
from regeval.comparison.reporting.page import cases_in_a_frame, notebook_summary
from regeval.comparison.run_times import RUN_TIMES
from regeval.comparison.stats.ranking import DIM, in_order
from regeval.errors import InputError, check_choice, check_count, listed
from regeval.output.files import write_text
from regeval.output.folder import FolderKind, OutputFolder
from regeval.output.results import load_results, save_results
from regeval.output.text import SIGNATURE, save_table
from regeval.stack.inputs import PathLike

if TYPE_CHECKING:
    from IPython.display import HTML

IN_THE_ENCODING = (FINGERPRINTS, RUN_TIMES)  # and stored as attributes, in JSON
MOST_POINTS = 10_000
NOTEBOOK_BYTES = 40e6  # of volumes in a cell's output
VOLUMES = FolderKind("viewer", unrecorded=lambda _: {})
PointsInput: TypeAlias = pd.DataFrame | PathLike


class _Result(xr.Dataset):
    """A Dataset like any other, but that it shows its verdict in a notebook."""

    __slots__ = ()

    @classmethod
    def of(cls, plain: xr.Dataset) -> Self:
        result = cls(plain.data_vars, plain.coords, plain.attrs)
        result.encoding = plain.encoding
        return result


class Comparison(_Result):
    """Of `compare` and `compare_pairs`."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        variables = super()._repr_html_()
        if is_a_whole_comparison(self):
            with suppress(AttributeError, KeyError):  # some of its variables have been dropped
                return notebook_summary(self, variables)
        return variables


class Settlement(_Result):
    """Of `settle`."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        variables = super()._repr_html_()
        is_whole = self.sizes.get("registration", -1) == self.sizes.get("against")
        with suppress(AttributeError, KeyError):
            return page.settlement_summary(self, variables) if is_whole else variables
        return variables


def quality_control(result: xr.Dataset, registration: str | None = None) -> pd.DataFrame:
    """One method's cases, worst first, each with a flag and its reason.

    Flagged cases come first, the surest reasons before the others, and then the higher scores.

    Parameters
    ----------
    result
        Of `compare` or `compare_pairs`, which may have been given one method alone.
    registration
        The method's name. By default it is the one that ranks first.

    Returns
    -------
    pandas.DataFrame
        A row for each `subject` or `pair`: `flagged`, `reason`, `score`, and the `residual`, which
        is how far its parts would move to match best; then the result's other numbers for it.

    Examples
    --------
    >>> import numpy as np, regeval
    >>> from scipy.ndimage import gaussian_filter
    >>> fixed = gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 2)
    >>> fields = np.zeros((3, 64, 64, 2))
    >>> fields[1] += 3
    >>> result = regeval.compare_pairs(fixed, np.array([fixed] * 3), {"mine": fields})
    >>> quality_control(result).loc[0, ["pair", "reason"]].tolist()
    ['1', 'matches better shifted as a whole']
    """
    if not isinstance(result, xr.Dataset) or not {"flagged", "against"} <= result.variables.keys():
        raise InputError(
            "quality control needs the result of compare_pairs, or of compare with diagnose=True"
        )
    if registration is None:
        registration = in_order(result, decided_by(result))[0]
    check_choice("registration", registration, result[DIM].to_numpy().tolist())
    return tables.cases_of(result, registration)


def left_out(found: object) -> pd.DataFrame:
    """Each file, frame or row that was given and is not used, with the reason.

    Parameters
    ----------
    found
        A comparison; or what `open_stack`, `open_labels`, `open_subjects`, `open_fields`,
        `open_study` or `read_landmarks` returned.

    Returns
    -------
    pandas.DataFrame
        With the columns `item` and `reason`. It is empty if everything was used.
    """
    return pd.DataFrame(list(left_out_reasons(found).items()), columns=["item", "reason"])


def open_results(path: PathLike) -> xr.Dataset:
    """Load the `results.nc` of a run or a comparison, from any release up to this one.

    Parameters
    ----------
    path
        The file, or the folder that holds it.
    """
    stored = load_results(path)
    if not is_a_whole_comparison(stored):
        return stored
    comparison = Comparison.of(stored)
    for key in IN_THE_ENCODING:
        if text := comparison.attrs.pop(key, ""):
            comparison.encoding[key] = json.loads(text)
    if text := comparison.attrs.pop(STORED_AS, ""):
        folder = Path(path) if Path(path).is_dir() else Path(path).parent
        comparison.encoding[STORED_AS] = InputRecord.from_json(text, folder, study_request)
    return comparison


def save_page(result: xr.Dataset, path: PathLike, *, verbose: bool = False) -> Path:
    """Write a comparison as one HTML file: its verdict, its scores, and every case to look at.

    If the verdict is open, the page has points to click for `settle`. The viewer's volumes, which
    hold the subjects' scans, go into a folder beside it: for `report.html`, `report_viewer`.

    Parameters
    ----------
    result
        Of `compare_pairs`; or of `compare`, which needs `pictures=True` to show its subjects; or
        of `settle`.
    path
        The file. It replaces only an earlier page of regeval's.
    verbose
        Whether to show every measure, beside the one score and the one length.

    Returns
    -------
    pathlib.Path
        The file.
    """
    comparison = whole_comparison(result)
    file = Path(os.path.expanduser(path))
    if os.path.lexists(file) and not (file.is_file() and SIGNATURE in file.read_bytes()):
        raise InputError(f"{file} exists and is not a page of regeval's; choose another name")
    viewer = OutputFolder(file.with_name(f"{file.stem}_viewer"), VOLUMES, "save_page")
    text = comparison_page(result, viewer=viewer.path.name, verbose=verbose)
    if volumes_of(comparison) or viewer.earlier():
        viewer.check_is_free_or_ours()
        with viewer.opened(), viewer.staging() as staged:
            _save_volumes(comparison, staged)
            viewer.commit(staged)
    write_text(file, text)
    return file


def whole_comparison(result: xr.Dataset, purpose: str = "a page") -> xr.Dataset:
    comparison, _ = comparison_and_settlement(result)
    if not isinstance(comparison, xr.Dataset) or not is_a_whole_comparison(comparison):
        raise InputError(f"{purpose} needs the whole result of compare or compare_pairs")
    return comparison


def _save_volumes(comparison: xr.Dataset, folder: Path) -> None:
    for name, volume in by_name(volumes_of(comparison)).items():
        write_text(folder / f"{name}.js", volume.as_script())


def show_cases(result: xr.Dataset, cases: str | Sequence[str] | None = None) -> HTML:
    """The page's list of cases and its viewer, as the output of a notebook's cell.

    The output holds the subjects' scans, and so does the notebook once it is saved.

    Parameters
    ----------
    result
        As for `save_page`.
    cases
        The names of those whose volumes to include. By default it is the worst, up to 40 MB.

    Returns
    -------
    IPython.display.HTML
    """
    from IPython.display import HTML

    comparison = whole_comparison(result)
    if "flagged" not in comparison:
        raise InputError("the cases can be shown only for a result with diagnose=True")
    kept = volumes_of(comparison)
    if cases is None:
        return HTML(cases_in_a_frame(comparison, within_budget(kept.items(), NOTEBOOK_BYTES)))
    names = [cases] if isinstance(cases, str) else list(map(str, cases))
    if lacking := [name for name in names if name not in kept]:
        raise InputError(
            f"the result has no volumes of {listed(lacking)}. Check the names, or compare again "
            "with pictures=True and a larger viewer_mb"
        )
    return HTML(cases_in_a_frame(comparison, {name: kept[name] for name in names}))


def save_comparison(
    result: xr.Dataset,
    folder: Path,
    inputs: str | None = None,
    *,
    viewer: str = "",
    verbose: bool = False,
) -> Path:
    """Write the results, the tables and the page, which alone has the pictures; return its path.

    `inputs` is their record, as JSON. The volumes are saved if a subfolder is named for the
    `viewer`. Of a settlement, the page has the verdict too.
    """
    comparison = whole_comparison(result)
    attrs = {STORED_AS: inputs} | {key: comparison.encoding.get(key) for key in IN_THE_ENCODING}
    stored = comparison.drop_vars(PICTURES, errors="ignore").assign_attrs(attrs)
    save_results(stored, folder / "results.nc")
    for name, table in tables.saved_tables(comparison).items():
        save_table(table, folder / "tables" / name)
    if len(unused := left_out(comparison)):
        save_table(unused, folder / "tables" / "left_out")
    if viewer:
        _save_volumes(comparison, folder / viewer)
    write_text(folder / "report.html", comparison_page(result, viewer=viewer, verbose=verbose))
    return folder / "report.html"


def check_point_count(n: object) -> int:
    count = check_count("n", n, 1)
    if count > MOST_POINTS:
        raise InputError(f"n can be at most {MOST_POINTS:,} points, not {count:,}")
    return count


def suggest_points(result: xr.Dataset, n: int = N_POINTS, *, seed: int = 0) -> pd.DataFrame:
    """Points whose matches would tell most about which of the leading methods is best.

    They are drawn where those methods disagree and the image has a feature, over all cases, and
    within the mask, or else the foreground. The images and fields are read again.

    Parameters
    ----------
    result
        Of `compare` or `compare_pairs` with every method's fields, or of `open_results`; or a
        selection of its methods. Give the result of `settle` for the next round's points.
    n, seed
        With one seed, more points go on where fewer stop.

    Returns
    -------
    pandas.DataFrame
        A row for each `point`: its `case`; `i`, `j` and in 3D `k`, its voxel indices along the axes
        of the fixed image's file; and its `chance` of being drawn, relative to drawing evenly. In a
        group the point lies in the subject `case`, and is to be found in the `moving_case`.
    """
    n = check_point_count(n)
    return ClickingRound(result).suggested(n, check_count("seed", seed, 0))


def settle(result: xr.Dataset, points: PointsInput | Sequence[PointsInput]) -> xr.Dataset:
    """Judge the methods by clicks on the matches of suggested points.

    The winner is about these cases. Its intervals hold over three rounds of clicking and looking.

    Parameters
    ----------
    result
        As for `suggest_points`. An earlier result of `settle` adds its clicks.
    points
        The suggested points, with the matches' voxel indices in the moving image as `moving_i`,
        `moving_j` and in 3D `moving_k`. A point with none of these counts as skipped. It may be a
        DataFrame, a CSV file, a folder of `save_markups`, or a list of those.

    Returns
    -------
    xarray.Dataset
        Along `registration`: `landmark_error`, the target registration error (TRE) in mm as a mean
        over the region, with `_stderr`. `against` each method: the `difference`, between
        `difference_low` and `difference_high` on these cases, and between `new_cases_low` and
        `new_cases_high` on others like them. Along `point`: the table, and each `click_error`.
        Its attributes have the `winner`, `n_clicks` and `n_skipped`. Without a winner, the methods
        that are `unbeaten` are `equal_within` so many mm, and `n_more_clicks` would probably part
        them; that is 0 if it would take too many.

    Examples
    --------
    >>> import numpy as np, regeval
    >>> from scipy.ndimage import gaussian_filter
    >>> image = gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 2)
    >>> fields = {"near": np.full((64, 64, 2), 0.2), "far": np.full((64, 64, 2), -0.4)}
    >>> result = regeval.compare_pairs(image, image, fields)
    >>> points = suggest_points(result, 20)
    >>> settle(result, points.assign(moving_i=points.i, moving_j=points.j)).winner
    'near'
    """
    review = ClickingRound(result)
    rows = rows_of(review.inputs, points)
    if not rows:
        raise InputError("the table of points is empty")
    return Settlement.of(review.settled(checked_table(review.inputs, rows)))


def save_markups(result: xr.Dataset, points: pd.DataFrame, folder: PathLike) -> Path:
    """Write suggested points as Slicer's markups, to be placed there and given to `settle`.

    Each case has a locked list for its fixed image, and one of unplaced points for its moving one.

    Parameters
    ----------
    result, points
        A comparison, and what `suggest_points` gave for it.
    folder
        A new or empty one.

    Returns
    -------
    pathlib.Path
        The folder.
    """
    review = ClickingRound(result)
    path = Path(os.path.expanduser(folder))
    if os.path.lexists(path) and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} exists, and may hold clicks; choose another folder")
    for name, text in markup_files(review.inputs, points).items():
        write_text(path / name, text)
    return path
