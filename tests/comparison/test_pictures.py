"""What the page's pictures show, how large it gets, and the summary in a notebook."""

import base64
import io
import json
import warnings

import nibabel as nib
import numpy as np
import pytest
from helpers import aligned_group, phantom, smooth_field
from PIL import Image

import regeval
from regeval import InputError, InputWarning
from regeval.comparison.report.verdict import verdict
from regeval.core.grid import Grid
from regeval.io.thumbnails.camera import FOLD_COLOUR, JACOBIAN_COLOURS, camera_for
from regeval.io.thumbnails.shrinking import room_for_an_image, shrunk_thumbnails

ORIGINALS, TRUE = aligned_group((48, 52), 4)
FIXED, _ = phantom((48, 52))


def decoded(text):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(text))).convert("RGB"))


@pytest.mark.parametrize("codes", ["RAS", "LAS", "LIA", "PSR", "ILP"])
def test_each_side_is_labelled_as_it_lies_however_the_file_is_stored(codes):
    right, front, top = np.indices((20, 30, 12)) / np.reshape([20, 30, 12], (3, 1, 1, 1))
    ramps = {"R": right, "L": 1 - right, "A": front, "P": 1 - front, "S": top}
    turn = nib.orientations.ornt_transform(*map(nib.orientations.axcodes2ornt, ("RAS", codes)))
    for letter, ramp in ramps.items():
        stored = nib.Nifti1Image(ramp, np.diag([2.0, 1, 3, 1])).as_reoriented(turn)
        camera = camera_for(Grid(stored.shape, stored.affine), None, None)
        scene = json.loads(camera.scene("fixed", stored.get_fdata(), None, None))
        panels = scene["panels"]
        assert [own["name"] for own in panels] == ["axial", "coronal", "sagittal"]
        assert [own["sides"] for own in panels] == ["RLA", "RLS", "APS"]
        assert [own["box"][2:] for own in panels] == [[40, 30], [40, 36], [30, 36]]  # in mm
        for own in (panel for panel in panels if letter in panel["sides"]):
            x, y, width, height = own["box"]
            part = decoded(scene["image"])[y : y + height, x : x + width, 0]
            edges = [part[:, :3].mean(), part[:, -3:].mean(), part[:3].mean()]
            assert own["sides"][np.argmax(edges)] == letter


def test_an_array_is_not_given_sides_that_it_may_not_have(tmp_path):
    result = regeval.compare_pairs(FIXED, ORIGINALS, {"a": TRUE})
    page = regeval.save_page(result, tmp_path / "page.html").read_text(encoding="utf-8")
    assert "left and right are unknown" in page and ">L</text>" not in page


@pytest.mark.parametrize("n_cases", [1, 10**7])
def test_one_folded_voxel_shows_however_small_the_picture(n_cases):
    jacobian = np.full((600, 600), 4, np.float32)
    jacobian[:, :300] = 0.25
    jacobian[451, 101] = -0.1
    camera = camera_for(Grid.unplaced((600, 600)), None, None)
    thumbnails = camera.thumbnails(jacobian, None, jacobian)
    picture = decoded(shrunk_thumbnails(thumbnails, room_for_an_image(n_cases, 9)).jacobian)
    folded = np.argwhere((picture == FOLD_COLOUR).all(axis=-1)) / picture.shape[:2]
    np.testing.assert_allclose(folded.mean(axis=0), [451 / 600, 101 / 600], atol=0.02)
    np.testing.assert_array_equal(picture[0, [0, -1]], JACOBIAN_COLOURS[[0, -1]])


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
    assert verdict(result).replace("<i>", "&lt;i&gt;")[:50] in html
    assert "<i>" not in html and "Misfit" in html
    score = result.ranked_by
    for part in (result.sel(registration="none"), result[["misfit"]], result.drop_vars(score)):
        assert 'class="verdict"' not in part._repr_html_()
