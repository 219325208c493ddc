"""What release 49de983 wrote, and what its page saved and kept, opens and comes out again.

`group` and `pairs` are comparisons, with marks in `*_marks.csv`. `clicked` is a close duel, which
`points.csv` settled; `markups` has the same clicks. A script made the marks and clicks in Chromium,
placed the markups, and made the paths in their descriptions relative. `local_storage.json` is what
the browser then held for each page.
"""

import json
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from browser import chromium, load, saved, visit
from folders import contents, plant
from release.comparing import (
    assert_opens_whole,
    assert_same_json,
    assert_same_variables,
    commands_in,
)

import regeval

STORED = Path(__file__).parents[1] / "stored" / "1-49de983"
STUDY = STORED / "study"
COMPARISONS = {
    "group": "compare --study group.yaml",
    "pairs": "compare --study pairs.yaml --tolerance 1.2 --error-maps",
    "clicked": "compare --fixed duel/fixed --moving duel/moving "
    "--fields near=duel/near --fields far=duel/far",
}
# By comparison: a pattern for each name that has been corrected since, and why. It is sought in
# variables, keys of the JSON and error maps. Their new values are pinned in `values/`. A corrected
# "score" also means that old marks and clicks belong to the stored result, and not to a new one.
WITNESSES = {
    r"^(median_)?error(_low|_high)?$|_error(_high)?\.nii|judged|outcome|flag": (
        "the estimate weighs independent witnesses, and its bounds are wider"
    )
}
CORRECTED = {"group": {}, "pairs": WITNESSES, "clicked": WITNESSES}

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.fixture
def call(cli, tmp_path, monkeypatch):
    """Runs a command in a copy of the stored study, and returns its stdout."""
    run = commands_in(STORED, cli, tmp_path, monkeypatch)
    return lambda line: run(line)[0]


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def is_corrected(name, *keys):
    return any(re.search(pattern, str(key)) for pattern in CORRECTED[name] for key in keys)


def assert_same_values(name, folder):
    before = regeval.open_results(STUDY / name)
    prose = [key for key in before if key in ("warning", "reason", "error_note")]
    corrected = [key for key in before if is_corrected(name, key)]
    now = regeval.open_results(folder)
    assert before.keys() <= now.keys()
    assert before.attrs.keys() <= now.attrs.keys()
    assert_same_variables(before.drop_vars(prose + corrected), now)


def assert_same_table(file, stored):
    before, now = pd.read_csv(STUDY / stored), pd.read_csv(file)
    columns = before.columns.drop("reason", errors="ignore")
    pd.testing.assert_frame_equal(now[columns], before[columns], rtol=1e-3)


# Comparisons


@pytest.mark.parametrize("name", COMPARISONS)
def test_a_stored_comparison_opens_whole_and_gives_its_page(name, tmp_path):
    assert_opens_whole(STUDY / name, tmp_path)


@pytest.mark.parametrize(("name", "line"), COMPARISONS.items(), ids=COMPARISONS)
def test_a_comparison_gives_the_same_results_and_replaces_only_its_files(call, name, line):
    """That of the pairs starts from the cache that the release left in its folder."""
    plant(Path(name), {"tables/mine.csv": "mine"})
    printed = call(f"{line} --out {name} --json")
    file = STORED / "printed" / f"{'duel' if name == 'clicked' else name}.json"
    assert_same_json(file, printed, lambda *keys: is_corrected(name, *keys))
    assert_same_values(name, name)
    assert contents(STUDY / name).keys() < contents(Path(name)).keys()
    assert Path(name, "tables/mine.csv").read_text() == "mine"
    for table in (STUDY / name / "tables").glob("*.csv"):
        assert set(pd.read_csv(table)) <= set(pd.read_csv(Path(name, "tables", table.name)))


def test_the_releases_cache_is_tolerated_and_the_error_maps_come_out_again(call):
    assert any(Path("pairs/.regeval/cache").iterdir())
    call(f"{COMPARISONS['pairs']} --cache pairs/.regeval/cache --out again")
    assert_same_values("pairs", "again")
    files = sorted((STUDY / "pairs").glob("error_maps/*/*.nii.gz"))
    assert len(files) == 16
    for file in files:
        before, now = nib.load(file), nib.load("again" / file.relative_to(STUDY / "pairs"))
        np.testing.assert_allclose(now.affine, before.affine)
        if not is_corrected("pairs", file.name):
            # Single voxels round worse than their means do, so this is in mm.
            np.testing.assert_allclose(now.get_fdata(), before.get_fdata(), atol=1e-3)


@pytest.mark.parametrize("name", ["group", "pairs"])
def test_inspect_prints_the_same_json(call, name):
    printed = call(f"inspect --study {name}.yaml --json")
    assert_same_json(STORED / "printed" / f"inspect_{name}.json", printed)


@pytest.mark.slow
def test_a_users_copy_of_the_comparisons_notebook_runs(call):
    shutil.copy(STORED / "notebooks/06_your_data.ipynb", "copy.ipynb")
    assert "done" in call("run copy.ipynb -p study group.yaml --out runs")
    if not is_corrected("group", "misfit"):
        before, now = map(regeval.open_results, ("group", "runs/copy"))
        xr.testing.assert_allclose(now.misfit, before.misfit, rtol=1e-4)


# Clicks


def test_the_stored_duel_suggests_the_same_points(tmp_path):
    points = regeval.suggest_points(regeval.open_results(STUDY / "clicked"))
    points.to_csv(tmp_path / "points.csv", index=False)
    assert_same_table(tmp_path / "points.csv", "suggested.csv")


@pytest.mark.parametrize("clicks", ["points.csv", "markups", "clicked/settled/tables/clicks.csv"])
def test_stored_clicks_give_the_stored_settlement(clicks):
    before = regeval.open_results(STUDY / "clicked/settled")
    now = regeval.settle(regeval.open_results(STUDY / "clicked"), STUDY / clicks)
    assert (now.winner, now.n_clicks, now.n_skipped) == ("near", 59, 1)
    if clicks == "markups":  # these have no comments
        before = before.drop_vars("comment")
    assert_same_variables(before, now)


def test_markups_are_written_as_before(tmp_path):
    result = regeval.open_results(STUDY / "clicked")
    folder = regeval.save_markups(result, pd.read_csv(STUDY / "suggested.csv"), tmp_path / "new")
    assert contents(folder).keys() == contents(STUDY / "markups").keys()
    for case in "ab":
        name = f"{case}_fixed.mrk.json"
        now, before = (regeval.read_landmarks(one / name) for one in (folder, STUDY / "markups"))
        pd.testing.assert_frame_equal(now, before)


@pytest.mark.parametrize("how", ["kept", "settled again", "compared again"])
def test_the_command_gives_the_stored_verdict(call, how):
    if how == "compared again":
        if is_corrected("clicked", "score"):
            pytest.skip("the scores tell one comparison from another")
        call(f"{COMPARISONS['clicked']} --out clicked")
    if how != "kept":
        shutil.rmtree("clicked/settled")
    printed = call(f"settle clicked {'' if how == 'kept' else 'points.csv'} --json")
    assert_same_json(STORED / "printed/settled.json", printed)
    assert_same_table("clicked/settled/tables/clicks.csv", "clicked/settled/tables/clicks.csv")
    assert "59 clicks" in Path("clicked/report.html").read_text(encoding="utf-8")


# Today's page


def restore(page, name):
    """Leaves the browser as the release's page left it."""
    kept = json.loads((STORED / "local_storage.json").read_text(encoding="utf-8"))[name]
    page.evaluate("kept => Object.assign(localStorage, kept) && null", kept)
    page.reload()


@pytest.mark.parametrize("how", ["stored", "compared again"])
@pytest.mark.parametrize("name", ["group", "pairs"])
def test_stored_marks_return_to_the_page(browser, call, name, how):
    if how == "stored":
        regeval.save_page(regeval.open_results(name), f"{name}/report.html")
    elif is_corrected(name, "score"):
        pytest.skip("marks return only to the same scores")
    else:
        call(f"{COMPARISONS[name]} --out {name}")
    for source in ("file", "browser"):
        with visit(browser, Path(name, "report.html").absolute().as_uri()) as page:
            assert page.inner_text("#tally").startswith("0 passed, 0 failed")
            if source == "file":
                assert load(page, f"{name}_marks.csv", "#marks-message") == "Loaded 4 of 8."
            else:
                restore(page, name)
            assert page.inner_text("#tally").startswith("2 passed, 2 failed")
            again = pd.read_csv(saved(page, "again.csv"))
        before = pd.read_csv(f"{name}_marks.csv").drop(columns="reason")
        names = list(before.columns[:2])  # corrected flags change the order of the rows
        tables = (one.set_index(names).sort_index() for one in (again[before.columns], before))
        pd.testing.assert_frame_equal(*tables, rtol=1e-3)


@pytest.mark.parametrize("source", ["file", "browser"])
def test_stored_clicks_return_to_the_page(browser, call, source):
    shutil.rmtree("clicked/settled")
    call("settle clicked")
    with visit(browser, Path("clicked/report.html").absolute().as_uri()) as page:
        if source == "browser":
            restore(page, "clicked")
        page.click("#start-clicking")
        if source == "file":
            assert load(page, "points.csv", "#clicks-message") == "Loaded 60 of 60."
        assert_same_table(saved(page, "again.csv"), "points.csv")
