"""Ordinary actions in Chromium must not lose a reviewer's marks, nor put them on another case."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from browser import chromium, load, saved, visit
from helpers import smooth_noise

import regeval

pytestmark = [
    pytest.mark.filterwarnings("ignore::regeval.InputWarning"),
    pytest.mark.usefixtures("blank_figures"),
]

NAMES = ["ann", "bo", "cy", "di"]
IMAGES = {name: 100 + 20 * smooth_noise((48, 52), 2, seed) for seed, name in enumerate(NAMES)}


def shifts(*lengths):
    return {name: np.full((48, 52, 2), one) for name, one in zip(NAMES, lengths, strict=True)}


MINE = shifts(0.9, 0.7, 0.5, 0.3)


def report(fields, **options):
    result = regeval.compare_pairs(IMAGES, IMAGES, fields, **options)
    return regeval.save_page(result, Path("report.html").absolute())


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def opened(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return partial(visit, browser, report({"mine": MINE}).as_uri())


def marks(page):
    """The mark and the comment of each case of the first method that has either."""
    table = pd.read_csv(saved(page, "marks.csv"), keep_default_na=False)
    rows = table[table.registration == "mine"]
    return {
        row.pair: (row.mark, row.comment) for row in rows.itertuples() if row.mark or row.comment
    }


def choose(page, name):
    page.click(f".list tbody tr:visible >> text={name}")


def fail(page, comment):
    page.click("#fail")
    page.keyboard.type(comment)
    page.keyboard.press("Enter")


def test_two_tabs_keep_each_others_marks(opened):
    with opened() as first:
        second = first.context.new_page()
        second.goto(first.url)
        for page, name in ((first, "ann"), (second, "cy")):
            choose(page, name)
            page.click("#pass")
        first.wait_for_selector("#tally:has-text('2 passed')")
        second.reload()
        assert marks(second) == {"ann": ("pass", ""), "cy": ("pass", "")}


def test_a_comment_that_is_typed_after_a_fail_belongs_to_that_case(opened):
    with opened() as page:
        fail(page, "poor at the apex")
        page.keyboard.type("nfine")  # the key for a comment
        page.keyboard.press("Enter")
        assert marks(page) == {"ann": ("fail", "poor at the apex"), "bo": ("", "fine")}


def test_a_double_click_or_a_held_key_passes_one_case(opened):
    with opened() as page:
        page.dblclick("#pass")
        assert list(marks(page)) == ["ann"]
        for _ in range(3):
            page.keyboard.down("p")
        page.keyboard.up("p")
        assert list(marks(page)) == ["ann", "bo"]


@pytest.mark.parametrize(("choice", "kept"), [("#keep-mine", "fail"), ("#take-theirs", "pass")])
def test_loaded_marks_that_differ_are_shown_and_not_taken_unasked(opened, choice, kept):
    with opened() as page:
        page.keyboard.type("pp")
        saved(page, "theirs.csv")
    with opened() as page:
        fail(page, "mine")
        assert load(page, "theirs.csv", "#marks-message") == "Loaded 1 of 4."
        (conflict,) = page.locator("#conflicts li").all_inner_texts()
        assert conflict == "ann by mine: here fail, “mine”; in the file pass"
        assert marks(page)["ann"] == ("fail", "mine")
        page.click(choice)
        assert marks(page) == {"ann": (kept, "mine"), "bo": ("pass", "")}
        assert page.locator("#conflicts").is_hidden()


def test_marks_stay_with_a_further_method_and_a_tolerance(opened):
    with opened() as page:
        fail(page, "why")
        page.click("#pass")
        before = marks(page)
        report({"other": shifts(2, 2, 2, 3), "mine": MINE}, tolerance=0.6)
        page.reload()
        assert marks(page) == before
        assert page.inner_text("#tally") == "1 passed, 1 failed, 6 to go"


def test_a_mark_on_a_field_that_has_changed_no_longer_applies_and_the_page_says_so(opened):
    with opened() as page:
        fail(page, "why")
        page.click("#pass")
        saved(page, "before.csv")
        report({"mine": shifts(0.95, 0.7, 0.5, 0.3)})
        page.reload()
        assert "1 earlier mark no longer applies" in page.inner_text("#marks-message")
        assert "(fail, “why”) no longer applies" in page.inner_text("article.current .marked")
        assert "Left out" in load(page, "before.csv", "#marks-message")
        assert marks(page) == {"bo": ("pass", "")}


def test_a_page_that_flickers_prints_with_the_right_captions_and_the_marks(opened):
    with opened(reduced_motion="no-preference") as page:
        fail(page, "poor at the apex")
        page.click("#pass")
        page.wait_for_selector("#cases.swapped")
        page.emulate_media(media="print")
        first = page.locator("article").first
        for _ in range(2):
            assert first.locator(".warped figcaption").inner_text() == "registered"
            assert (
                first.locator(".warped use.fixed").evaluate(
                    "one => getComputedStyle(one).visibility"
                )
                == "hidden"
            )
            page.wait_for_timeout(600)
        notes = page.locator(".marked:visible").all_inner_texts()
        assert notes == ["Marked: fail, “poor at the apex”", "Marked: pass"]
        assert page.locator("td.mark").all_inner_texts() == ["fail", "pass", "", ""]


@pytest.mark.parametrize("width", [1280, 360])
def test_the_marks_and_the_viewer_fit_the_screen_and_one_length_is_shown(opened, width):
    with opened(viewport={"width": width, "height": 720}) as page:
        page.wait_for_selector("#planes canvas")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        mark, whole = (page.locator(one).bounding_box() for one in ("th.mark", ".list"))
        assert mark["x"] + mark["width"] <= whole["x"] + whole["width"]
        assert page.locator(".chart img").first.bounding_box()["width"] >= 600
        assert "residual" not in page.inner_text("#cases").lower()
