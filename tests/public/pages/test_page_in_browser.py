"""The page in Chromium, used as a reviewer would. It has no volumes, and shows fixed pictures."""

import io
from functools import partial

import numpy as np
import pandas as pd
import pytest
from browser import chromium, load, saved, visit
from helpers import aligned_group, phantom, placed_stack
from PIL import Image

import regeval

SHAPE = (30, 34, 28)
NAMES = ["<img src=x onerror=alert(1)>", '=HYPERLINK("a","b")', "@é,\"1'", "-2+3", "s10", "s9"]
METHODS = ["</script><b>good</b>", "+half"]


@pytest.fixture(scope="module")
def result():
    moving, true = aligned_group(SHAPE, len(NAMES))
    true[4, ..., 0] += 3
    affine = np.diag([2.0, 2, 2, 1])
    fixed = placed_stack(phantom(SHAPE)[0][None], affine)
    fields = dict(zip(METHODS, (true, true / 4), strict=True))
    return regeval.compare_pairs(fixed, placed_stack(moving, affine, NAMES), fields, viewer_mb=0)


@pytest.fixture(scope="module")
def opened(result, tmp_path_factory):
    address = regeval.save_page(result, tmp_path_factory.mktemp("page") / "report.html").as_uri()

    with chromium() as browser:
        yield partial(visit, browser, address)


def listed(page):
    return page.locator(".list tbody tr:visible th").all_inner_texts()


def shown(page):
    return page.locator("article:visible h3").inner_text()


def pixels(page):
    picture = page.locator("article:visible .warped svg").first.screenshot()
    return np.asarray(Image.open(io.BytesIO(picture)).convert("RGB"), float)


def test_it_opens_with_the_verdict_and_the_worst_case_and_names_stay_text(opened, result):
    with opened() as page:
        assert METHODS[0] in page.locator(".verdict").inner_text()
        assert page.locator(".scores tbody td:first-child").all_inner_texts() == METHODS
        assert listed(page) == regeval.quality_control(result).pair.tolist()
        assert shown(page) == f"s10 by {METHODS[0]} matches better shifted as a whole"
        assert page.locator("b, img[src=x]").count() == 0


def test_cases_sort_and_filter(opened, result):
    by_score = result.score[0].to_series().sort_values().index.tolist()
    with opened() as page:
        page.click("th[data-sort=score]")
        assert listed(page) == by_score[::-1]
        page.click("th[data-sort=score]")
        assert listed(page) == by_score and shown(page).startswith(by_score[0])
        page.click("th[data-sort=case]")
        assert listed(page)[-2:] == ["s9", "s10"]
        page.check("#only-flagged")
        assert listed(page) == ["s10"]
        page.uncheck("#only-flagged")
        page.select_option("#method", label="all methods")
        assert len(listed(page)) == 12


def test_the_keyboard_steps_through_cases_and_methods(opened):
    with opened() as page:
        order = listed(page)
        for key, place in [("ArrowUp", 0), ("ArrowDown", 1), ("j", 2), ("k", 1)]:
            page.keyboard.press(key)
            assert shown(page).startswith(f"{order[place]} by {METHODS[0]}")
        page.keyboard.press("ArrowRight")
        assert shown(page).startswith(f"{order[1]} by {METHODS[1]}")
        page.click(".list tbody tr:visible >> text=s9")
        assert shown(page).startswith("s9")


def test_it_flickers_between_the_two_images_and_draws_contours(opened):
    def n_yellow(picture):
        return np.count_nonzero(picture[..., 0] - picture[..., 2] > 80)

    with opened() as page:
        assert n_yellow(pixels(page)) > 500
        page.keyboard.press("c")
        registered = pixels(page)
        assert n_yellow(registered) == 0
        page.keyboard.press("t")
        assert np.abs(pixels(page) - registered).mean() > 5
        page.keyboard.press("f")
        for caption in ("fixed image", "registered", "fixed image"):
            page.wait_for_selector(f"article.current .warped span:visible:text-is('{caption}')")
        page.keyboard.press("f")
        np.testing.assert_array_equal(pixels(page), registered)


def test_marks_outlast_a_reload_and_save_as_csv_without_a_formula(opened):
    with opened() as page:
        order = listed(page)
        page.fill("#comment", "=1+1")
        page.press("#comment", "Enter")
        for key in ("x", "Enter", *"pppku"):
            page.keyboard.press(key)
        page.reload()
        with page.expect_download() as saving:
            page.keyboard.press("s")
        table = pd.read_csv(saving.value.path(), keep_default_na=False)
    texts = table.drop(columns="score").to_numpy().ravel()
    assert not any(text.lstrip().startswith(("=", "+", "-", "@")) for text in texts)
    first = table[table.registration == METHODS[0]]
    assert first.pair.str.removeprefix("'").tolist() == order
    assert first.mark.tolist() == ["fail", "pass", "pass", "", "", ""]
    assert (first.comment[0], len(table)) == ("'=1+1", 12)


@pytest.mark.parametrize("how", ["without scripts", "in print"])
def test_every_case_can_be_read(opened, how):
    with opened(java_script_enabled=how == "in print") as page:
        page.emulate_media(media="print" if how == "in print" else "screen")
        assert len(listed(page)) == page.locator("article:visible").count() == 12
        assert page.locator(".controls:visible").count() == 0
        assert page.locator(".reason span:visible").first.inner_text().startswith("matches better")
        assert pixels(page).std() > 30


def test_saved_marks_load_in_another_browser_even_after_a_spreadsheet(opened, tmp_path):
    with opened() as page:
        page.fill("#comment", '=SUM(1;2), "<b>"')
        page.keyboard.press("Enter")
        for key in ("x", "Enter", "p", "x", "Enter", "p", "p", "x", "Enter"):
            page.keyboard.press(key)
        marks = pd.read_csv(saved(page, tmp_path / "marks.csv"))
    german = {"sep": ";", "decimal": ",", "index": False, "encoding": "cp1252"}
    marks.round(2)[::-1].to_csv(tmp_path / "german.csv", **german)
    marks.assign(fingerprint="f0").to_csv(tmp_path / "other.csv", index=False)
    marks.replace({"pass": "fine"}).to_csv(tmp_path / "odd.csv", index=False)
    with opened() as page:
        assert "another comparison" in load(page, tmp_path / "other.csv", "#marks-message")
        assert "line 3: a mark is pass or fail" in load(
            page, tmp_path / "odd.csv", "#marks-message"
        )
        assert page.inner_text("#tally").startswith("0 passed, 0 failed")
        assert load(page, tmp_path / "german.csv", "#marks-message") == "Loaded 6 of 12."
        pd.testing.assert_frame_equal(pd.read_csv(saved(page, tmp_path / "again.csv")), marks)
        assert page.input_value("#comment") == '=SUM(1;2), "<b>"'
