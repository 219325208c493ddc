"""Which volumes are kept for the viewer, where, and within which budget."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import smooth_noise

import regeval

pytestmark = [
    pytest.mark.filterwarnings("ignore::regeval.InputWarning"),
    pytest.mark.usefixtures("blank_figures"),
]

SHAPE = (80, 90)
SCENE = 100 + 20 * smooth_noise(SHAPE, 2, 0)
IMAGES = SCENE + np.random.default_rng(0).normal(0, 2, (6, *SHAPE))
FIELDS = np.zeros((6, *SHAPE, 2))
FIELDS[4] += 3


def compared(kind, **options):
    if kind == "pairs":
        return regeval.compare_pairs(IMAGES, IMAGES[::-1], {"mine": FIELDS}, **options)
    return regeval.compare(IMAGES, fields={"mine": FIELDS}, pictures=True, **options)


def volumes_in(file):
    """By case, the content of the files that the page names."""
    found = re.findall(r'data-volumes="(\w+) (\w+)"><h3>(\w+)', file.read_text(encoding="utf-8"))
    folder = file.with_name(f"{file.stem}_viewer")
    return {case: [(folder / f"{one}.js").read_bytes() for one in names] for *names, case in found}


@pytest.mark.parametrize("kind", ["pairs", "group"])
def test_a_small_budget_keeps_the_same_volumes_of_the_worst_cases(kind, tmp_path):
    whole = volumes_in(regeval.save_page(compared(kind), tmp_path / "whole.html"))
    part = volumes_in(regeval.save_page(compared(kind, viewer_mb=0.04), tmp_path / "part.html"))
    assert len(whole) == 6
    assert "4" in part and len(part) < 6
    assert part == {case: whole[case] for case in part}
    assert sum(file.stat().st_size for file in tmp_path.glob("part_viewer/*.js")) <= 40_000


def test_a_new_page_removes_the_earlier_volumes_and_nothing_else(tmp_path):
    file = regeval.save_page(compared("pairs"), tmp_path / "report.html")
    (tmp_path / "report_viewer" / "mine.js").write_text("mine")
    regeval.save_page(compared("pairs", viewer_mb=0), file)
    assert [one.name for one in tmp_path.glob("report_viewer/*.js")] == ["mine.js"]


def test_no_folder_is_made_without_volumes_and_none_of_the_users_is_taken(tmp_path):
    regeval.save_page(compared("pairs", viewer_mb=0), tmp_path / "report.html")
    assert [one.name for one in tmp_path.iterdir()] == ["report.html"]
    (tmp_path / "report_viewer").mkdir()
    (tmp_path / "report_viewer" / "mine.txt").write_text("mine")
    with pytest.raises(regeval.InputError, match="report_viewer exists"):
        regeval.save_page(compared("pairs"), tmp_path / "report.html")


def test_the_command_says_what_they_hold_and_resumes_with_or_without_them(
    cli, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    for name, array in {"fixed": IMAGES[0], "moving": IMAGES[1], "field": FIELDS[4]}.items():
        np.save(f"{name}.npy", array)
    line = "compare --fixed fixed.npy --moving moving.npy --fields a=field.npy --out out"
    for budget, n_files in ((0, 0), (500, 2), (500, 2), (0, 0)):
        status, _, said = cli(*line.split(), "--convention=voxel", f"--viewer-mb={budget}")
        assert status == 0, said
        assert len(list(Path("out").glob("viewer/*.js"))) == n_files
        assert ("subjects' scans" in said) == bool(n_files)
    assert (
        "viewer_mb must be zero or" in cli(*line.split(), "--convention=voxel", "--viewer-mb=-1")[2]
    )


def test_a_notebook_gets_the_volumes_that_it_asks_for():
    result = compared("pairs")
    assert regeval.show_cases(result, "2").data.count("id=&quot;volume-") == 2
    with pytest.raises(regeval.InputError, match="no volumes of 9"):
        regeval.show_cases(result, ["2", "9"])
