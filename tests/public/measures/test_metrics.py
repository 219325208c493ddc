import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import SimpleITK as sitk
import xarray as xr
from helpers import group, oblique_affine, placed_stack, save_group, smooth_field, voxel_indices
from scipy import ndimage
from scipy.spatial.distance import cdist

import regeval
from regeval import InputError, field_metrics, label_metrics

HEADERS = [
    np.eye(4),
    np.diag([-1, 2, 3.0, 1]),
    oblique_affine(),
    oblique_affine((1, -2, 3), (90, 0, 90)),
]


def stack(arrays, spacing):
    return placed_stack(arrays, np.diag([*spacing, 1, 1][:4]))


def brute_force(a, b, spacing):
    found = {}
    for part, sets in {
        "volume": (a, b),
        "boundary": [s & ~ndimage.binary_erosion(s) for s in (a, b)],
    }.items():
        gaps = cdist(*(np.argwhere(s) * spacing for s in sets))
        there, back, shared = gaps.min(axis=1), gaps.min(axis=0), (sets[0] & sets[1]).sum()
        found |= {
            f"{part}_dice": 2 * shared / sum(gaps.shape),
            f"{part}_jaccard": shared / (sets[0] | sets[1]).sum(),
            f"{part}_target_overlap": shared / gaps.shape[1],
            f"{part}_hausdorff": max(there.max(), back.max()),
            f"{part}_average_hausdorff": (there.mean() + back.mean()) / 2,
        }
    return found | {
        "hd95_pooled": np.percentile([*there, *back], 95),
        "hd95_directed": max(np.percentile(there, 95), np.percentile(back, 95)),
        "surface_dice": np.mean(np.r_[there, back] <= 1.5),
    }


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape, spacing", [((30, 26), (0.7, 1.3)), ((13, 11, 9), (1.1, 0.6, 2.5))])
def test_label_metrics_equal_brute_force(shape, spacing, seed):
    images, labels = group(3, shape, seed)
    maps, pictures = stack(labels.astype(int) * 40_000, spacing), stack(images, spacing)
    result = label_metrics(
        maps[1:], maps[0], images=pictures[1:], reference_image=pictures[0], tolerance=1.5
    )
    for label in (1, 2, 3):
        found, inside = result.sel(subject="2", label=label * 40_000), labels[0] == label
        for name, value in brute_force(labels[2] == label, inside, spacing).items():
            assert float(found[name]) == pytest.approx(value, rel=1e-5), name
        assert float(found.pearson) == pytest.approx(
            np.corrcoef(images[2][inside], images[0][inside])[0, 1]
        )


def test_volume_metrics_agree_with_simpleitk():
    _, labels = group(2)
    maps = stack(labels, (1, 1.5, 2))
    result = label_metrics(maps[1:], maps[0]).sel(label=3).squeeze()
    pair = [sitk.GetImageFromArray((one == 3).astype(np.uint8)) for one in labels[::-1]]
    for image in pair:
        image.SetSpacing((2, 1.5, 1))
    distances, overlaps = (
        sitk.HausdorffDistanceImageFilter(),
        sitk.LabelOverlapMeasuresImageFilter(),
    )
    distances.Execute(*pair)
    overlaps.Execute(*pair)
    assert float(result.volume_hausdorff) == pytest.approx(distances.GetHausdorffDistance())
    assert float(result.volume_average_hausdorff) == pytest.approx(
        distances.GetAverageHausdorffDistance()
    )
    assert float(result.volume_dice) == pytest.approx(overlaps.GetDiceCoefficient())
    assert float(result.volume_target_overlap) == pytest.approx(
        1 - overlaps.GetFalseNegativeError()
    )


@pytest.mark.parametrize("start", [0, 3])
def test_a_cube_moved_by_one_thick_slice(start):
    cube = np.zeros((12, 12, 12), int)
    cube[start : start + 5, start : start + 5, start : start + 5] = 1
    maps = stack([cube, np.roll(cube, 1, axis=2)], (1, 1, 5))
    result = label_metrics(maps[1:], maps[0])
    assert result.volume_hausdorff.item() == result.boundary_hausdorff.item() == 5


def test_the_hd95_variants_differ_for_a_far_island():
    square = np.zeros((80, 80), int)
    square[5:25, 5:25] = 1
    island = square.copy()
    island[60:62, 60:63] = 1
    result = label_metrics(island[None], square)
    assert result.hd95_pooled.item() == 0 and result.hd95_directed.item() > 40


def test_losing_a_label_never_improves_a_score():
    _, labels = group(2)
    kept, lost = (
        label_metrics(one[None], labels[0]).mean("label")
        for one in (labels[1], labels[1] * (labels[1] != 2))
    )
    for name in kept.data_vars:
        assert (
            lost[name] > kept[name] if "haus" in name or "hd95" in name else lost[name] < kept[name]
        )


def world_field(affine, shape, displacement):
    world = nib.affines.apply_affine(affine, voxel_indices(shape))
    vectors = displacement(world) @ np.linalg.inv(affine[:3, :3]).T
    parts = [placed_stack(part[None], affine) for part in np.moveaxis(vectors, -1, 0)]
    return xr.concat(parts, "axis").assign_coords(axis=list("xyz")).transpose(..., "axis")


@pytest.mark.parametrize("affine", HEADERS)
@pytest.mark.parametrize("stretch", [(1.2, 1.1, 1.5), (0.5, 0.4, 0.3)])
def test_a_uniform_stretch_or_shrink_under_every_header(affine, stretch):
    fields = world_field(affine, (6, 7, 8), lambda x: x * (np.array(stretch) - 1))
    np.testing.assert_allclose(regeval.jacobian_determinant(fields), np.prod(stretch), rtol=1e-4)
    result = field_metrics(fields, inverse=regeval.invert(fields))
    assert result.fold_count == result.non_diffeomorphic_volume == 0
    assert max(result.log_jacobian_sd, result.field_laplacian, result.inverse_consistency) < 5e-3


@pytest.mark.parametrize("affine", HEADERS)
def test_folds_and_curvature_in_millimetres(affine):
    mirrored = field_metrics(world_field(affine, (6, 7, 8), lambda x: x * [-1.5, 0, 0]))
    assert mirrored.fold_count == 6 * 7 * 8
    assert mirrored.non_diffeomorphic_volume.item() == pytest.approx(
        0.5 * 5 * 6 * 7 * abs(np.linalg.det(affine)), 1e-4
    )
    curved = world_field(
        affine, (6, 7, 8), lambda x: 0.01 * (x**2).sum(axis=-1, keepdims=True) * [1, 0, 0]
    )
    inner = np.pad(np.ones((4, 5, 6)), 1)
    result = field_metrics(curved, mask=inner, truth=world_field(affine, (6, 7, 8), np.zeros_like))
    assert result.field_laplacian.item() == pytest.approx(0.06, rel=1e-3)
    sizes = np.linalg.norm(curved.values[0] @ affine[:3, :3].T, axis=-1)[inner > 0]
    assert (result.true_error.item(), result.field_sd.item()) == pytest.approx(
        (sizes.mean(), sizes.std()), 1e-4
    )


def test_a_checkerboard_fold_escapes_central_differences_only():
    field = np.zeros((1, 9, 5, 2))
    field[0, 1::2, :, 0] = 1.25
    result = field_metrics(field, mask=np.pad(np.ones((7, 5)), [(1, 1), (0, 0)]))
    assert result.fold_count == 0
    assert result.non_diffeomorphic_volume.item() == pytest.approx(4 * 4 * 0.25)


def test_field_metrics_by_label_are_those_under_each_mask():
    _, labels = group(1)
    field = smooth_field(labels.shape[1:], 1.5, 2)[None]
    by_label, masked = (
        field_metrics(field, labels[0]).sel(label=2),
        field_metrics(field, mask=labels[0] == 2),
    )
    np.testing.assert_allclose(by_label.to_dataarray(), masked.to_dataarray())


def test_landmarks_pair_by_name_in_world_space():
    fields = world_field(oblique_affine(), (6, 7, 8), lambda x: 0.1 * x)
    points = pd.DataFrame(
        nib.affines.apply_affine(oblique_affine(), [[1, 2, 3], [4.5, 1, 2]]), ["AC", "PC"]
    )
    errors = regeval.landmark_error(
        fields, points, {"0": (1.1 * points + np.array([[0, 3, 4], [0, 0, 0]]))[::-1]}
    )
    np.testing.assert_allclose(errors, [[5, 0]], atol=1e-4)
    with pytest.raises(InputError, match="outside"):
        regeval.landmark_error(fields, points + 100, {"0": points})


@pytest.mark.parametrize("shape, spacing", [((60, 64), (1, 1)), ((24, 26, 22), (2, 2, 3))])
def test_simulated_fields_keep_the_papers_limits(shape, spacing):
    labels = np.pad(group(2, np.array(shape) - 6)[1] + 1, [(0, 0)] + [(3, 3)] * len(shape))
    fields = regeval.simulate_fields(stack(labels, spacing))
    millimetres = fields.values * spacing
    for axis, step in enumerate(spacing):
        assert np.abs(np.diff(millimetres, axis=axis + 1)).max() <= 0.5001 * step
    jacobian = regeval.jacobian_determinant(fields)
    assert jacobian.min() >= 0.125 and jacobian.max() <= 8
    assert not millimetres[labels == 0].any()
    assert np.linalg.norm(millimetres, axis=-1)[labels > 0].mean() > 0.3


def test_the_metrics_command_writes_named_labels(cli, tmp_path):
    images, labels = group(3)
    paths = save_group(tmp_path / "labels", labels)
    pictures = save_group(tmp_path / "images", images)
    (tmp_path / "names.tsv").write_text(
        "index\tname\n1\t=cortex\n3\tnoyau caudé\n", encoding="utf-8"
    )
    status, out, _ = cli(
        *(
            "metrics",
            tmp_path / "labels",
            "--reference",
            paths[0],
            "--names",
            tmp_path / "names.tsv",
        ),
        *(
            "--images",
            tmp_path / "images",
            "--reference-image",
            pictures[0],
            "--out",
            tmp_path / "out",
        ),
    )
    table = pd.read_csv(tmp_path / "out/tables/labels.csv")
    assert status == 0 and "sub-03" in out
    assert table.name[:3].fillna("").tolist() == ["'=cortex", "", "noyau caudé"]
    assert (table.query("subject == 'sub-01'")[["volume_dice", "pearson"]].round(9) == 1).all(
        axis=None
    )
