"""What the page's pictures show, how large it gets, and the summary in a notebook."""

import warnings

import numpy as np
import pytest
from helpers import aligned_group, phantom, smooth_field, smooth_noise
from matplotlib.figure import Figure
from pages import page_of, verdict_in

import regeval
from regeval import InputError, InputWarning

ORIGINALS, TRUE = aligned_group((48, 52), 4)
FIXED, _ = phantom((48, 52))


def test_an_array_is_not_given_sides_that_it_may_not_have(tmp_path):
    result = regeval.compare_pairs(FIXED, ORIGINALS, {"a": TRUE})
    page = regeval.save_page(result, tmp_path / "page.html").read_text(encoding="utf-8")
    assert "left and right are unknown" in page and ">L</text>" not in page


@pytest.mark.slow
def test_a_hundred_noisy_cases_fit_in_20_mb(tmp_path):
    shape = (256, 256)
    fixed, moving = np.random.default_rng(0).random((2, 100, *shape), np.float32)
    rough = np.broadcast_to(smooth_field(shape, 1, 1), (100, *shape, 2))
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        result = regeval.compare_pairs(fixed, moving, dict.fromkeys("abc", rough), scale=12)
    assert 8e6 < regeval.save_page(result, tmp_path / "page.html").stat().st_size < 20e6


def test_a_page_replaces_only_another(tmp_path):
    result = regeval.compare({"a": ORIGINALS}, n_samples=100)
    for _ in range(2):
        assert "pictures=True" in regeval.save_page(result, tmp_path / "a.html").read_text("utf-8")
    (tmp_path / "mine.html").write_text("mine")
    with pytest.raises(InputError, match="not a page of regeval"):
        regeval.save_page(result, tmp_path / "mine.html")
    assert (tmp_path / "mine.html").read_text() == "mine"


@pytest.mark.parametrize("is_of_pairs", [False, True])
def test_a_result_shows_its_verdict_in_a_notebook_but_a_part_of_it_does_not(is_of_pairs):
    fields = {"<i>": TRUE, "none": 0 * TRUE}
    if is_of_pairs:
        result = regeval.compare_pairs(FIXED, ORIGINALS, fields)
    else:
        result = regeval.compare(dict.fromkeys(fields, ORIGINALS), fields=fields, n_samples=100)
    html = result._repr_html_()
    assert verdict_in(page_of(result)).replace("<i>", "&lt;i&gt;")[:50] in html
    assert "<i>" not in html and "Label-free score" in html
    score = result.ranked_by
    for part in (result.sel(registration="none"), result[["misfit"]], result.drop_vars(score)):
        assert 'class="verdict"' not in part._repr_html_()


def test_scores_that_span_decades_are_on_an_axis_of_plain_numbers(monkeypatch):
    labels = []
    save = Figure.savefig

    def saved(figure, *arguments, **options):
        save(figure, *arguments, **options)
        for axes in (one for one in figure.axes if one.get_xscale() == "log"):
            labels.extend(one.get_text() for one in axes.get_xticklabels(which="both"))

    monkeypatch.setattr(Figure, "savefig", saved)
    images = np.array([smooth_noise((48, 48), 2, seed) for seed in range(3)])
    fields = np.ones((3, 48, 48, 2)) * np.reshape([0, 0.5, 9], (3, 1, 1, 1))
    page_of(regeval.compare_pairs(images, images, {"mine": fields}))
    assert "0.1" in labels and not any("$" in label for label in labels)
