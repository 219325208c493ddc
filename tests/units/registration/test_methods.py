"""The registrations' parts, against independent answers."""

import json

import dask
import numpy as np
import pytest
from helpers import phantom, pulled, save_group, smooth_field, smooth_noise
from scipy import ndimage

import regeval
from regeval.registration.fluid import BULK, ViscousFluid, window_mean
from regeval.registration.methods import TO_REFERENCE
from regeval.registration.piecewise import Mesh, pairwise_moves
from regeval.warps.jacobian import least_corner_determinant, unfolded
from regeval.warps.working import Aligned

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


def files_to_register(folder, shape, affine):
    image, _ = phantom([size for size in shape if size > 1])
    images = np.array([pulled(image, smooth_field(image.shape, 1, 6, seed)) for seed in range(3)])
    save_group(
        folder / "labels", np.digitize(images, [50, 100]).astype("i2").reshape(3, *shape), affine
    )
    return save_group(folder / "images", images.reshape(3, *shape), affine)


def test_an_interrupted_run_goes_on_and_other_results_are_kept(cli, tmp_path, monkeypatch):
    files_to_register(tmp_path, (48, 52), np.eye(4))
    out, calls, fluid = tmp_path / "out", [], TO_REFERENCE["fluid"]

    def interrupted(**inputs):
        calls.append(len(calls))
        if len(calls) == 2:
            raise KeyboardInterrupt
        return fluid(**inputs)

    monkeypatch.setitem(TO_REFERENCE, "fluid", interrupted)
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
