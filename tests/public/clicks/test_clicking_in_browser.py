"""Clicking points in Chromium, on oblique volumes with unequal voxels, and settling by them."""

import io
import json
import shutil
from functools import partial
from itertools import product

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from browser import chromium, load, saved, visit
from duels import COMPARE, MOVING_AFFINE, clicked_in_files, save_duel
from PIL import Image
from scipy import ndimage

import regeval
from regeval.cli import main

CLICK = ["moving_i", "moving_j", "moving_k"]
COMMENT = '=1+1, "</script>" é'

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("duel")
    true = save_duel(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(COMPARE.split()) == 0
    return folder, true


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def opened(browser, made, tmp_path, monkeypatch):
    folder = shutil.copytree(made[0], tmp_path / "study")
    monkeypatch.chdir(folder)
    return partial(visit, browser, (folder / "out" / "report.html").as_uri())


def view(page, side, plane):
    return page.locator(f"#{side}-view canvas").nth(plane)


def greys(canvas):
    return np.asarray(Image.open(io.BytesIO(canvas.screenshot())).convert("L"), float)


def start(page):
    page.click("#start-clicking")
    return json.loads(page.text_content("#click-data"))


def read(file):
    return pd.read_csv(file, dtype={"case": str}).replace({"'=1+1": "=1+1"})


def test_a_click_lands_on_the_voxel_that_is_shown_there(opened):
    seen = []
    with opened() as page:
        start(page)
        for plane, step in product(range(3), (-9, 0, 7, 12)):
            canvas = view(page, "moving", plane)
            canvas.hover()
            page.keyboard.press("PageUp" if step < 0 else "PageDown")
            picture = greys(canvas)
            row, column = len(picture) // 2 + step, len(picture) // 2 - step // 2
            seen.append(picture[row, column])
            canvas.click(position={"x": column + 0.5, "y": row + 0.5})
            page.keyboard.press("Enter")
        clicks = read(saved(page, "points.csv"))

    is_inside = ((clicks[CLICK] > 0) & (clicks[CLICK] < [25, 21, 29])).all(axis=1)
    clicks, seen = clicks[is_inside], np.array(seen)[is_inside]
    assert len(seen) >= 6

    def misfit(offset):
        values = [
            ndimage.map_coordinates(image.get_fdata(), (click + offset)[:, None], order=1)[0]
            for image, click in zip(images, clicks[CLICK].to_numpy(), strict=True)
        ]
        return 1 - np.corrcoef(values, seen)[0, 1]

    images = [nib.load(f"moving/{case}.nii") for case in clicks.case]
    assert misfit(0) < 0.02
    assert all(misfit(offset) > misfit(0) for offset in [*np.eye(3), *-np.eye(3)])


def test_the_views_are_blind_upright_and_to_scale(opened, made):
    result = regeval.open_results("out")
    with opened() as page:
        data = start(page)
        assert not {"near", "far"} & set(page.inner_text("#clicker").split())
    assert '"near"' not in json.dumps(data) and '"far"' not in json.dumps(data)
    points = pd.DataFrame([point["row"] for point in data["points"]])
    pd.testing.assert_frame_equal(points[[*data["columns"]]], regeval.suggest_points(result))
    centres = points.assign(
        **dict(
            zip(
                CLICK,
                np.transpose([point["moving"]["centre"] for point in data["points"]]),
                strict=True,
            )
        )
    )
    assert regeval.settle(result, centres).click_error.min() > 1
    moving = data["points"][0]["moving"]
    assert moving["spacing"] == pytest.approx([1.5, 2.5, 1])
    axial = moving["panels"][0]
    down, across = (MOVING_AFFINE[:3, :3][:, axial["axes"]] * axial["signs"]).T
    assert (axial["name"], axial["sides"]) == ("axial", "RLA")
    assert down[1] < -1 and across[0] < -0.8


def test_clicks_are_undone_saved_reloaded_and_settled(opened, made, cli):
    with opened() as page:
        start(page)
        view(page, "moving", 0).click()
        page.fill("#click-comment", COMMENT)
        for key in ("Enter", "Enter", "x", "Enter"):  # the last has no mark to accept
            page.keyboard.press(key)
        assert page.inner_text("#click-count") == "Point 3 of 60, 1 skipped"
        view(page, "moving", 1).click()
        for key in ("Enter", "u", "u"):
            page.keyboard.press(key)
        assert page.inner_text("#click-count") == "Point 3 of 60, 1 skipped"
        assert page.inner_text("#tally").startswith("0 passed, 0 failed")
        first = read(saved(page, "first.csv"))
        assert first.moving_i.isna().tolist() == [False, True]
        page.reload()
        start(page)
        assert page.inner_text("#click-count") == "Point 3 of 60, 1 skipped"

    points = clicked_in_files(regeval.suggest_points(regeval.open_results("out")), made[1])
    points[2:12].to_csv("more.csv", sep=";", decimal=",", index=False)
    points[:2].assign(moving_j=np.nan).to_csv("half.csv", index=False)
    points[:2].assign(moving_j=99).to_csv("outside.csv", index=False)
    points[:2].assign(point="p1-bbbbbb").to_csv("other.csv", index=False)
    with opened() as page:
        start(page)
        assert load(page, "first.csv", "#clicks-message") == "Loaded 2 of 60."
        for name, cause in {
            "half": "half filled",
            "outside": "outside",
            "other": "another",
        }.items():
            assert cause in load(page, f"{name}.csv", "#clicks-message")
        assert load(page, "more.csv", "#clicks-message") == "Loaded 10 of 60."
        both = read(saved(page, "both.csv"))
    pd.testing.assert_frame_equal(both[:2], first)
    np.testing.assert_allclose(both[CLICK][2:], points[CLICK][2:12])
    assert regeval.settle(regeval.open_results("out"), "both.csv").comment[0] == COMMENT

    assert cli("settle", "out", "both.csv")[0] == 0
    assert cli("settle", "out")[0] == 0
    with opened() as page:
        assert page.locator(".verdict").first.inner_text().startswith("No winner after")
        assert page.locator("article:visible image").count() > 0
        assert start(page)["points"][0]["row"]["point"].startswith("p13-")
        page.keyboard.press("x")
        again = read(saved(page, "again.csv"))
    pd.testing.assert_frame_equal(again[:12], both)
    assert len(again) == 13


def click_once(page):
    view(page, "moving", 0).click()
    page.keyboard.press("Enter")


def test_a_placed_point_stays_when_the_wheel_turns(opened):
    with opened() as page:
        start(page)
        click_once(page)
        before = read(saved(page, "before.csv"))
        page.keyboard.press("u")
        shown = greys(view(page, "moving", 0))
        for _ in range(3):
            page.mouse.wheel(0, 100)
        page.wait_for_timeout(200)
        assert np.abs(greys(view(page, "moving", 0)) - shown).mean() > 1
        pd.testing.assert_frame_equal(read(saved(page, "after.csv")), before)


def test_going_back_and_closing_keeps_the_earlier_click(opened):
    with opened() as page:
        start(page)
        click_once(page)
        for key in ("u", "Escape"):
            page.keyboard.press(key)
        page.reload()
        start(page)
        assert page.inner_text("#click-count") == "Point 2 of 60"
        assert read(saved(page, "points.csv")).moving_i.notna().tolist() == [True]


@pytest.mark.parametrize("n_rounds", [1, 3])
def test_unsaved_clicks_are_still_offered_after_settling(opened, made, cli, n_rounds):
    """One round leaves the page with other points, and three with none."""
    others = regeval.suggest_points(regeval.open_results("out"), 4 * n_rounds, seed=1)
    others = clicked_in_files(others, made[1])
    with opened() as page:
        names = [point["row"]["point"] for point in start(page)["points"][:2]]
        click_once(page)
        click_once(page)
        for start_at in range(0, len(others), 4):
            others[start_at : start_at + 4].to_csv("others.csv", index=False)
            assert cli("settle", "out", "others.csv")[0] == 0
        page.reload()
        assert page.locator("#start-clicking").count() == (n_rounds == 1)
        assert "2 earlier clicks" in page.inner_text("#unsettled")
        with page.expect_download() as download:
            page.click("#save-unsettled")
        download.value.save_as("all.csv")
        assert read("all.csv").point.tolist()[-2:] == names
        assert (
            json.loads(cli("settle", "out", "all.csv", "--json")[1])["n_clicks"] == len(others) + 2
        )
        page.reload()
        assert page.locator("#unsettled").is_hidden()


@pytest.mark.parametrize("more", ["--tolerance 3", "--fields again=far"])
def test_clicks_and_their_verdict_stay_when_the_same_images_are_compared_again(
    opened, made, cli, more
):
    others = regeval.suggest_points(regeval.open_results("out"), seed=1)
    clicked_in_files(others, made[1]).to_csv("others.csv", index=False)
    with opened() as page:
        start(page)
        click_once(page)
        assert cli("settle", "out", "others.csv")[0] == 0
        assert " 60 clicks" in cli(*COMPARE.split(), *more.split())[2]
        page.reload()
        assert " 60 clicks" in page.locator(".verdict").first.inner_text()
        assert "1 earlier click " in page.inner_text("#unsettled")
