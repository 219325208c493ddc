import json

import dask
import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import oblique_affine, phantom, pulled, save_group, smooth_field, smooth_noise
from scipy import ndimage

import regeval
from regeval import InputError
from regeval.registration import methods
from regeval.registration.fluid import BULK, ViscousFluid
from regeval.registration.local_correlation import window_mean
from regeval.registration.masks import Aligned
from regeval.registration.piecewise import pairwise_moves
from regeval.warps.jacobian import least_corner_determinant
from regeval.warps.mesh import Mesh
from regeval.warps.unfold import unfolded

SHAPES = [(72, 80), (36, 40, 34)]


def known_warp(method, shape):
    if method == "fluid":
        return smooth_field(shape, 1.3, 7)
    mesh = Mesh(shape, 16)
    moves = np.random.default_rng(0).normal(0, 1.1, mesh.nodes.shape)
    return (mesh.basis(np.moveaxis(np.indices(shape), 0, -1)) @ moves).reshape(*shape, -1)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("method", ["fluid", "pairwise", "groupwise"])
def test_a_known_warp_is_recovered_without_folds(method, shape):
    image, inside = phantom(shape)
    truth = known_warp(method, shape)
    fields = regeval.register(np.array([pulled(image, truth), 3 * image]), method, reference="0")
    found = regeval.into_frame(fields, np.zeros(fields.shape), "0").values[1]
    error, size = (np.linalg.norm(v, axis=-1)[inside].mean() for v in (found - truth, truth))
    assert error < 0.35 * size
    assert min(least_corner_determinant(field).min() for field in fields.values) > 0


@pytest.mark.parametrize("shape", SHAPES)
def test_no_cell_inverts_even_for_unrelated_images_and_no_stiffness(shape):
    fixed, moving = (Aligned(np.float32(smooth_noise(shape, 2, seed))) for seed in (0, 1))
    moves, level = pairwise_moves(fixed, moving, np.ones(len(shape)), stiffness=0.01)
    assert 0 < Mesh(shape, np.array(level.box)).volume_ratios(moves).min() < 0.2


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


@pytest.mark.parametrize("shape", [(13, 9), (9, 13, 5)])
def test_the_mesh_reproduces_affines_and_its_cells_tile_space(shape):
    mesh, rng = Mesh(shape, 4), np.random.default_rng(0)
    points, matrix = (
        rng.uniform(0, np.array(shape) - 1, (500, len(shape))),
        rng.normal(0, 0.2, (len(shape),) * 2),
    )
    nodes, weights = mesh.locate(points)
    assert weights.min() >= 0
    assert set(map(frozenset, nodes)) <= set(map(frozenset, mesh.cells))
    np.testing.assert_allclose(
        mesh.basis(points) @ (mesh.nodes @ matrix), points @ matrix, atol=1e-5
    )
    expected = np.linalg.det(np.eye(len(shape)) + matrix)
    np.testing.assert_allclose(mesh.volume_ratios(mesh.nodes @ matrix), expected, rtol=1e-4)
    assert len(set(map(frozenset, mesh.cells))) == len(mesh.cells)


def test_the_velocity_solves_the_fluid_equation():
    x, y = np.indices((60, 60)) - 30.0
    force = [
        np.float32(np.exp(-(x**2 + y**2) / 50)),
        np.float32(x / 5 * np.exp(-(x**2 + y**2) / 40)),
    ]
    v = np.moveaxis(ViscousFluid((60, 60), np.ones(2), 2.0).velocity(force), -1, 0)
    grad_div = np.gradient(np.gradient(v[0], axis=0) + np.gradient(v[1], axis=1))
    for axis in (0, 1):
        left = v[axis] - 4 * (ndimage.laplace(v[axis]) + BULK * grad_div[axis])
        np.testing.assert_allclose(left, force[axis], atol=0.01)


@pytest.mark.parametrize("shape", [(9, 4), (3, 8, 7)])
def test_the_window_mean_is_scipys(shape):
    image = np.random.default_rng(0).random(shape, np.float32)
    np.testing.assert_allclose(
        window_mean(image), ndimage.uniform_filter(image, 5, mode="nearest"), 1e-5
    )


@pytest.mark.parametrize("shape", [(40, 40), (16, 18, 20)])
def test_unfolding_touches_only_the_folds(shape):
    field = smooth_field(shape, 0.3)
    field[(5,) * len(shape)] += 4
    mended = unfolded(field)
    assert least_corner_determinant(field).min() < 0 < least_corner_determinant(mended).min()
    np.testing.assert_array_equal(mended[10:], field[10:])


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


def test_an_interrupted_run_goes_on_and_other_results_are_kept(cli, tmp_path, monkeypatch):
    files_to_register(tmp_path, (48, 52), np.eye(4))
    out, calls, fluid = tmp_path / "out", [], methods.TO_REFERENCE["fluid"]

    def interrupted(**inputs):
        calls.append(len(calls))
        if len(calls) == 2:
            raise KeyboardInterrupt
        return fluid(**inputs)

    monkeypatch.setitem(methods.TO_REFERENCE, "fluid", interrupted)
    command = ("register", tmp_path / "images", "--out", out)
    with dask.config.set(scheduler="synchronous"):
        assert [cli(*command)[0] for _ in range(3)] == [130, 0, 0]
    assert len(calls) == 3
    before = (out / "fields/sub-01.nii.gz").read_bytes()
    status, _, err = cli(*command, "--method", "affine")
    assert status == 2 and "--overwrite" in err
    assert cli(*command, "--reference", "nobody", "--overwrite")[0] == 2
    assert (out / "fields/sub-01.nii.gz").read_bytes() == before
    assert cli(*command, "--method", "affine", "--overwrite")[0] == 0
    assert json.loads((out / "registration.json").read_text())["request"]["method"] == "affine"
    status, _, err = cli("register", tmp_path / "images", "--out", tmp_path, "--overwrite")
    assert status == 2 and "is an input" in err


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
