import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import oblique_affine, phantom, pulled, save_group, smooth_field, smooth_noise
from scipy import ndimage

import regeval
from regeval import InputError

SHAPES = [(72, 80), (36, 40, 34)]


@pytest.mark.parametrize("method", ["affine", "fluid", "pairwise"])
def test_identical_images_stay_where_they_are(method):
    image, _ = phantom(SHAPES[0])
    assert np.abs(regeval.register(np.array([image, image]), method)).max() < 0.05


def test_the_groupwise_mean_shape_does_not_drift():
    image, inside = phantom(SHAPES[0])
    images = np.array([pulled(image, smooth_field(image.shape, 1.5, 8, seed)) for seed in range(6)])
    fields = regeval.register(images, "groupwise").values[:, inside]
    assert np.abs(fields.mean(axis=0)).mean() < 0.05 * np.abs(fields).mean()


def test_affine_copes_with_other_shapes_orientations_origins_and_scales(tmp_path):
    image, inside = phantom((40, 44, 36))
    fixed_affine = np.diag([2.0, 2, 2, 1])
    truth = oblique_affine((1.1, 0.92, 1.05), (15, -25, 20), (300, -200, 90))
    truth[0, 1] += 0.05
    shape, moving_affine = (70, 52, 44), oblique_affine((1.7, 2.2, 2.6), (0, 90, 90), (0, 0, 0))
    moving_affine[:3, 3] = (truth @ [44, 40, 36, 1] - moving_affine @ [35, 26, 22, 1])[:3]
    to_fixed = np.linalg.inv(truth @ fixed_affine) @ moving_affine
    nib.save(nib.Nifti1Image(image, fixed_affine), tmp_path / "a.nii")
    moving = 40 * ndimage.affine_transform(image, to_fixed, output_shape=shape, order=1) - 1000
    nib.save(nib.Nifti1Image(moving, moving_affine), tmp_path / "b.nii")
    field = regeval.register(tmp_path, "affine", reference="a").values[1]
    points = np.argwhere(inside)
    error = 2 * (points + field[inside]) - nib.affines.apply_affine(truth, 2 * points)
    assert np.linalg.norm(error, axis=1).max() < 0.5


def test_the_reference_is_the_nearest_or_the_farthest():
    image, _ = phantom(SHAPES[0])
    noises = [5, 1, 20, 6]
    images = np.array([image * (1 + n / 100 * smooth_noise(image.shape, 2, n)) for n in noises])
    chosen = [
        regeval.register(images, "affine", reference=r).reference for r in ("nearest", "farthest")
    ]
    assert chosen == ["1", "2"]
    with pytest.raises(InputError, match="nearest, farthest or a subject"):
        regeval.register(images, reference="nobody")


@pytest.mark.parametrize("shape", [(40, 44), (20, 22, 24)])
def test_composition_and_inversion(shape):
    indices = np.moveaxis(np.indices(shape), 0, -1)
    first, second = (
        smooth_field(shape, 0.8, 5, seed) + 0.1 * (indices - 10)[..., ::-1] for seed in (1, 2)
    )
    inner = (slice(7, -7),) * len(shape)
    ends = np.moveaxis(indices + first, -1, 0)
    expected = first + np.stack(
        [ndimage.map_coordinates(c, ends, order=1) for c in np.moveaxis(second, -1, 0)], -1
    )
    np.testing.assert_allclose(
        regeval.compose(first[None], second[None])[0][inner], expected[inner], atol=1e-4
    )
    round_trip = regeval.compose(regeval.invert(first[None]), first[None])
    assert np.abs(round_trip).max() < 0.005


def test_a_common_frame_undoes_a_change_of_frame():
    shape = (40, 44)
    fields = np.array([smooth_field(shape, 1, 6, seed) for seed in range(3)])
    shifted = regeval.compose(smooth_field(shape, 1.5, 8, 9)[None], fields)
    back = regeval.into_frame(shifted, fields, "1").values
    assert np.abs(back - fields)[:, 6:-6, 6:-6].max() < 0.05


def files_to_register(folder, shape, affine):
    image, _ = phantom([size for size in shape if size > 1])
    images = np.array([pulled(image, smooth_field(image.shape, 1, 6, seed)) for seed in range(3)])
    save_group(
        folder / "labels", np.digitize(images, [50, 100]).astype("i2").reshape(3, *shape), affine
    )
    return save_group(folder / "images", images.reshape(3, *shape), affine)


CORONAL = np.array([[-1.0, 0, 0, 80], [0, 0, 1, -0.5], [0, -1, 0, 96], [0, 0, 0, 1]])


@pytest.mark.parametrize(
    "shape, affine",
    [
        ((24, 28, 22), oblique_affine()),
        ((48, 52), oblique_affine(angles=(0, 0, 30))),
        ((48, 52, 1), CORONAL),
    ],
)
def test_simpleitk_and_regeval_can_apply_the_written_fields(cli, tmp_path, shape, affine):
    paths, out = files_to_register(tmp_path, shape, affine), tmp_path / "out"
    assert (
        cli("register", tmp_path / "images", "--labels", tmp_path / "labels", "--out", out)[0] == 0
    )
    for path in paths:
        written = sitk.ReadImage(out / "images" / path.name)
        transform = sitk.DisplacementFieldTransform(
            sitk.ReadImage(out / "fields" / path.name, sitk.sitkVectorFloat64)
        )
        theirs = sitk.Resample(sitk.ReadImage(path), written, transform)
        np.testing.assert_allclose(*map(sitk.GetArrayFromImage, (theirs, written)), atol=0.01)
    labels = regeval.warp(
        regeval.open_labels(tmp_path / "labels"), regeval.open_fields(out / "fields")
    )
    assert (labels.values != regeval.open_labels(out / "labels").values).mean() < 1e-3


@pytest.mark.slow
def test_overlap_on_oasis(oasis, tmp_path):
    images, labels = oasis
    found = {
        method: float(
            regeval.generalised_overlap(
                regeval.warp(labels, regeval.register(images, method, cache=tmp_path))
            ).value
        )
        for method in ("fluid", "groupwise", "pairwise")
    }
    assert found["fluid"] >= 0.552
    assert found["groupwise"] >= max(0.512, found["pairwise"])


@pytest.mark.slow
def test_unaligned_crops_of_mixed_dtype_and_scale(real_data):
    folder = real_data / "hippocampus-3d"
    images = dict(list(regeval.open_subjects(folder / "images").items())[:8])
    labels = {
        n: one
        for n, one in regeval.open_subjects(folder / "labels", labels=True).items()
        if n in images
    }
    affine, fluid = (
        regeval.generalised_overlap(regeval.warp(labels, regeval.register(images, method))).value
        for method in ("affine", "fluid")
    )
    assert 0.35 < affine < fluid
