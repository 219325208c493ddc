"""The sides of a picture, and what survives its shrinking."""

import base64
import io
import json

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

from regeval.output.thumbnails import (
    FOLD_COLOUR,
    JACOBIAN_COLOURS,
    Thumbnails,
    camera_for,
    room_for_an_image,
    shrunk_thumbnails,
)
from regeval.stack.grid import Grid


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


@pytest.mark.parametrize("n_cases", [1, 10**7])
def test_one_folded_voxel_shows_however_small_the_picture(n_cases):
    jacobian = np.full((600, 600), 4, np.float32)
    jacobian[:, :300] = 0.25
    jacobian[451, 101] = -0.1
    camera = camera_for(Grid.unplaced((600, 600)), None, None)
    thumbnails = Thumbnails(camera.jpeg(jacobian, None), camera.jacobian_png(jacobian))
    picture = decoded(shrunk_thumbnails(thumbnails, room_for_an_image(n_cases, 9)).jacobian)
    folded = np.argwhere((picture == FOLD_COLOUR).all(axis=-1)) / picture.shape[:2]
    np.testing.assert_allclose(folded.mean(axis=0), [451 / 600, 101 / 600], atol=0.02)
    np.testing.assert_array_equal(picture[0, [0, -1]], JACOBIAN_COLOURS[[0, -1]])
