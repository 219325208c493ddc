"""The viewer in Chromium: what it draws is held against volumes that SciPy has warped."""

import base64
import io
import re
import shutil
from functools import partial

import numpy as np
import pytest
from browser import chromium, visit
from helpers import placed_stack, smooth_noise
from nibabel.affines import apply_affine
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

import regeval

pytestmark = [
    pytest.mark.filterwarnings("ignore::regeval.InputWarning"),
    pytest.mark.usefixtures("blank_figures"),
]

# Each grid's shape and voxel size, and how it is turned in degrees. The last runs along other axes.
GRIDS = {
    "oblique": ((44, 48, 40), (2, 2, 2), (15, -10, 20)),
    "thick slices": ((56, 14, 60), (-1.5, 6, 1.5), (90, 0, 0)),
    "slice": ((70, 80), (1, 1.5), (0, 0, 0)),
}
OFF_THE_MIDDLE = np.array([0.27, 0.72, 0.25])
SAME = 8  # greys: the volume has eight bits, and the browser interpolates in steps


class Planted:
    """A pair that lies aligned, and a field with an error of 12 mm in one place."""

    def __init__(self, shape, spacing, angles):
        ndim = len(shape)
        self.sizes = np.abs(spacing)
        self.affine = np.eye(4)
        turn = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
        self.affine[:3] = np.column_stack([turn * [*spacing, 1][:3], [-30, 12, 7]])
        self.image = 100 + 20 * smooth_noise(shape, np.maximum(3.5 / self.sizes, 0.6), 0)
        self.centre = np.rint(OFF_THE_MIDDLE[:ndim] * shape)
        voxels = np.moveaxis(np.indices(shape), 0, -1)
        distances = np.linalg.norm((voxels - self.centre) * self.sizes, axis=-1)
        share = np.clip(3 - distances / 7, 0, 1)
        self.field = (share**2 * (3 - 2 * share))[..., None] * np.eye(ndim)[0] * 12 / self.sizes[0]
        ends = np.moveaxis(voxels + self.field, -1, 0)
        self.warped = ndimage.map_coordinates(self.image, ends, order=1, mode="nearest")

    def compared(self, **options):
        stack = placed_stack(self.image[None], self.affine, ["ann"])
        fields = {"planted": self.field[None], "shifted": 0 * self.field[None] + 0.9}
        return regeval.compare_pairs(stack, stack, fields, tolerance=3, **options)

    def voxel_at(self, page):
        position = re.search(r"RAS \((.*?)\) mm", page.inner_text("#readout"))[1]
        voxel = apply_affine(np.linalg.inv(self.affine), np.array(position.split(","), float))
        assert np.abs(voxel - np.rint(voxel)).max() < 0.1
        return np.rint(voxel[: self.image.ndim]).astype(int)

    def expected(self, volume, voxel, plane, size):
        """The plane as a radiologist would have it, worked out from the affine alone."""
        ndim = volume.ndim
        towards = [([0, -1, 0], [-1, 0, 0]), ([0, 0, -1], [-1, 0, 0]), ([0, 0, -1], [0, -1, 0])]
        directions = self.affine[:3, :ndim] / self.sizes
        pixel = max(volume.shape * self.sizes) / size
        places = np.tile(np.float64(voxel), (size, size, 1))
        for side, direction in enumerate(towards[plane]):
            cosines = direction @ directions
            axis = np.abs(cosines).argmax()
            along = (np.indices((size, size))[side] + 0.5 - size / 2) * pixel / self.sizes[axis]
            places[..., axis] = (volume.shape[axis] - 1) / 2 + np.sign(cosines[axis]) * along
        return ndimage.map_coordinates(volume, np.moveaxis(places, -1, 0), order=1, cval=np.nan)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    made = {}

    def page_of(name):
        if name not in made:
            planted = Planted(*GRIDS[name])
            file = tmp_path_factory.mktemp("viewer") / "report.html"
            made[name] = planted, regeval.save_page(planted.compared(), file)
        return made[name]

    return page_of


def settle(page):
    page.wait_for_selector("#viewer:not([hidden], [aria-busy]) canvas")


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)
    settle(page)


def show_planted(page):
    settle(page)
    if "by planted" not in page.inner_text("article.current h3"):
        press(page, "ArrowRight", "w")
    press(page, "c")


def drawn(page, plane=0):
    address = page.locator("#planes canvas").nth(plane).evaluate("canvas => canvas.toDataURL()")
    file = io.BytesIO(base64.b64decode(address.partition(",")[2]))
    return np.asarray(Image.open(file).convert("RGB"), float)


def misfit(picture, expected):
    """In greys, once the window is fitted. The crosshair, the letters and white are left out."""
    is_grey = (np.ptp(picture, axis=-1) == 0) & (picture[..., 0] > 0) & (picture[..., 0] < 255)
    counts = ndimage.binary_erosion(is_grey, iterations=2) & np.isfinite(expected)
    assert counts.mean() > 0.4
    line = np.polyfit(expected[counts], picture[counts, 0], 1)
    assert line[0] > 0
    return np.percentile(np.abs(np.polyval(line, expected[counts]) - picture[counts, 0]), 98)


@pytest.mark.parametrize("name", GRIDS)
def test_a_case_opens_at_its_planted_error_and_draws_the_warped_volume(browser, pages, name):
    planted, file = pages(name)
    with visit(browser, file.as_uri()) as page:
        show_planted(page)
        voxel = planted.voxel_at(page)
        assert np.linalg.norm((voxel - planted.centre) * planted.sizes) < 16
        told = re.search(r"Worst place 1 of .* error (\S+) mm", page.inner_text("#readout"))
        assert float(told[1]) == pytest.approx(12, abs=1)
        n_planes = page.locator("#planes canvas:visible").count()
        assert n_planes == (3 if planted.image.ndim == 3 else 1)
        for plane in range(n_planes):
            picture = drawn(page, plane)
            expected = partial(planted.expected, voxel=voxel, plane=plane, size=len(picture))
            assert misfit(picture, expected(planted.warped)) < SAME
            assert misfit(picture, expected(planted.image)) > 20
        press(page, "t")
        assert misfit(drawn(page, plane), expected(planted.image)) < SAME


def test_the_planes_are_linked_and_another_method_keeps_the_place(browser, pages):
    planted, file = pages("oblique")
    with visit(browser, file.as_uri()) as page:
        show_planted(page)
        worst = planted.voxel_at(page)
        page.locator("#planes canvas").first.hover()
        page.mouse.wheel(0, -100)
        page.wait_for_selector("#readout:not(:has-text('Worst'))")
        press(page, ".", "PageUp", ",")
        assert (planted.voxel_at(page) - worst).tolist() == [0, 0, 2]
        page.locator("#planes canvas").nth(1).click()
        voxel = planted.voxel_at(page)
        assert np.abs(voxel - [21.5, worst[1], 19.5]).max() <= 0.5
        picture = drawn(page, 2)
        assert misfit(picture, planted.expected(planted.warped, voxel, 2, len(picture))) < SAME
        press(page, "ArrowRight")
        assert "by shifted" in page.inner_text("article.current h3")
        assert (planted.voxel_at(page) == voxel).all()
        press(page, "ArrowLeft")
        press(page, "w", "w")
        assert "Worst place 2" in page.inner_text("#readout")
        assert np.linalg.norm((planted.voxel_at(page) - worst) * planted.sizes) > 15


def test_each_mode_and_overlay_shows_what_it_says(browser, pages):
    _, file = pages("slice")
    with visit(browser, file.as_uri()) as page:
        show_planted(page)
        warped = drawn(page)
        press(page, "t")
        fixed = drawn(page)
        differs = ndimage.binary_erosion(np.abs(warped - fixed).min(axis=-1) > 12)
        for mode in ("checkerboard", "wipe"):
            page.select_option("#mode", mode)
            is_fixed, is_warped = (
                np.abs(drawn(page) - one)[differs, 0] < 2 for one in (fixed, warped)
            )
            assert (
                np.mean(is_fixed | is_warped) > 0.7
                and min(is_fixed.mean(), is_warped.mean()) > 0.02
            )
        press(page, "m")
        expected = np.dstack([fixed[..., 0], warped[..., 1], fixed[..., 2]])
        assert np.abs(drawn(page) - expected).max() <= 1
        press(page, "m")
        misses = np.abs(drawn(page) - np.clip(128 + warped - fixed, 0, 255))
        assert np.median(misses[differs]) <= 1
        press(page, "m", "o")
        is_greenish = drawn(page)[..., 1] - drawn(page)[..., 2] > 20
        assert is_greenish[differs].mean() > 0.3 > 3 * is_greenish.mean() - 0.3
        press(page, "o")
        assert (drawn(page).max(axis=-1) == 0).sum() > (warped.max(axis=-1) == 0).sum() + 200
        press(page, "o", "c")
        assert np.count_nonzero(drawn(page)[..., 0] - drawn(page)[..., 2] > 60) > 500


def test_zoom_pan_and_window_change_the_view_and_reset_restores_it(browser, pages):
    planted, file = pages("slice")
    with visit(browser, file.as_uri()) as page:
        show_planted(page)
        pictures = [drawn(page)]
        voxel = planted.voxel_at(page)
        press(page, "+", "+")
        pictures.append(drawn(page))
        for button in ("middle", "right"):
            page.locator("#planes canvas").first.hover()
            box = page.locator("#planes canvas").first.bounding_box()
            page.mouse.down(button=button)
            page.mouse.move(box["x"] + box["width"] / 2 + 40, box["y"] + box["height"] / 2, steps=4)
            page.mouse.up(button=button)
            pictures.append(drawn(page))
        first, zoomed, panned, windowed = pictures
        assert np.abs(zoomed - first).mean() > 5
        assert np.median(np.abs(panned[:, 40:] - zoomed[:, :-40])) <= 1
        assert windowed[100:300, 100:300].std() < 0.95 * panned[100:300, 100:300].std()
        assert (planted.voxel_at(page) == voxel).all()
        press(page, "0")
        np.testing.assert_array_equal(drawn(page), first)


def test_a_page_that_is_sent_alone_says_so_and_shows_its_pictures(browser, pages, tmp_path):
    page = browser.new_page()
    page.goto(shutil.copy(pages("oblique")[1], tmp_path / "alone.html").as_uri())
    assert "report_viewer" in page.locator("#viewer-message:not(:empty)").inner_text()
    assert page.locator("article.current .warped svg").is_visible()
    page.close()


def test_a_group_in_a_notebooks_output_opens_where_a_subject_differs(browser, tmp_path):
    planted = Planted(*GRIDS["oblique"])
    noises = np.random.default_rng(0).normal(0, 1, (5, *planted.image.shape))
    images = planted.image + noises
    images[3] = planted.warped + noises[3]
    result = regeval.compare({"mine": placed_stack(images, planted.affine)}, pictures=True)
    file = tmp_path / "notebook.html"
    file.write_text(regeval.show_cases(result).data, encoding="utf-8")
    with visit(browser, file.as_uri()) as page:
        frame = page.frames[1]
        settle(frame)
        frame.uncheck("#contours")
        voxel = planted.voxel_at(frame)
        assert np.linalg.norm((voxel - planted.centre) * planted.sizes) < 21
        picture = drawn(frame)
        assert misfit(picture, planted.expected(images[3], voxel, 0, len(picture))) < SAME


def test_a_microscopes_errors_are_shown_in_microns(browser, tmp_path):
    """The pixels are of 0.5 µm, and the field is six of them off."""
    image = 100 + 20 * smooth_noise((70, 80), 2, 0)
    fields = {"shifted": np.tile([6.0, 0], (70, 80, 1))}
    result = regeval.compare_pairs(image, image, fields, spacing=0.0005, tolerance=0.001)
    with visit(browser, regeval.save_page(result, tmp_path / "report.html").as_uri()) as page:
        settle(page)
        error = re.search(r"estimated error (\S+) µm", page.inner_text("#readout"))[1]
        assert float(error) == pytest.approx(3, rel=0.15)
        assert page.locator(".scale .step span").all_inner_texts()[:3] == ["0.25", "0.5", "1"]
        assert "(mm)" not in page.inner_text("body")
