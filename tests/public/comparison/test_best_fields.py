"""A transform to go on with: fused, registered, saved for other tools, and applied to points."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import SimpleITK as sitk
from duels import AFFINE, COMPARE, NAMES, at, save_duel, textured_pairs
from helpers import placed_stack, save_group, smooth_field, smooth_noise
from PIL import Image
from scipy import ndimage

import regeval
from regeval.cli import main
from regeval.report.scores import verdict

pytestmark = [
    pytest.mark.filterwarnings("ignore::regeval.InputWarning"),
    pytest.mark.usefixtures("blank_figures"),
]

SHAPE = (80, 64)


def bump(row):
    rows, columns = np.indices(SHAPE)
    return 3 * np.exp(-((rows - row) ** 2 + (columns - 32) ** 2) / 120)[..., None] * [1, 0]


@pytest.fixture(scope="module")
def study():
    """Two methods that are each wrong in their own place, and one that is lost."""
    fixed, moving, true = textured_pairs(SHAPE, 2)
    fields = {"top": true + bump(20), "bottom": true + bump(60), "lost": true + 15}
    return fixed, moving, fields, true


def test_the_fused_field_is_better_than_any_that_went_into_it(study):
    fixed, moving, fields, true = study
    best = regeval.best_fields(regeval.compare_pairs(fixed, moving, fields, pictures=False))
    assert list(best) == ["0", "1"]
    for field, truth in zip(best.values(), true, strict=True):
        assert field.dims == ("x", "y", "axis")
        assert np.linalg.norm(field - truth, axis=-1).mean() < 0.4 * bump(20).sum(axis=-1).mean()
        assert set(field.methods) == {"top", "bottom"}
        assert sum(field.methods.values()) == pytest.approx(1, abs=0.01)
        assert regeval.jacobian_determinant(field).min() > 0
    again = regeval.compare_pairs(fixed, moving, {"fused": best, "top": fields["top"]})
    assert "chose and fused the fields of fused" in verdict(again)
    assert "chose and fused" in regeval.paper_table(again).caption
    assert regeval.warp(moving, best).shape == moving.shape


@pytest.mark.parametrize(("shift", "n_methods"), [(2.5, 2), (8, 1)])
def test_fields_that_do_not_fold_give_none_that_does(shift, n_methods):
    """One patch lies at another shift. A slight clash is smoothed, and a gross one is not fused."""
    fixed = 100 + 25 * smooth_noise((200, 200), 1.5)
    moving = ndimage.shift(fixed, [shift, 0], mode="wrap")
    moving[70:130, 70:130] = ndimage.shift(fixed, [-2 * shift, 0], mode="wrap")[70:130, 70:130]
    fields = {str(by): np.full((200, 200, 2), [by, 0]) for by in (shift, -2 * shift)}
    (best,) = regeval.best_fields(regeval.compare_pairs(fixed, moving, fields)).values()
    assert len(best.methods) == n_methods
    assert best[20, 20, 0] == pytest.approx(shift, abs=0.5)
    assert (best[105, 100, 0] < 0) == (n_methods == 2)
    assert regeval.jacobian_determinant(best).min() > 0


def test_a_selection_fuses_only_what_it_has(study):
    fixed, moving, fields, _ = study
    result = regeval.compare_pairs(fixed, moving, fields, diagnose=False)
    (field,) = regeval.best_fields(result.sel(pair="1", registration=["top", "lost"])).values()
    assert np.allclose(field, fields["top"][1], atol=1e-5)


def test_a_gap_in_one_field_is_filled_by_the_others(study):
    fixed, moving, fields, _ = study
    holed = fields["top"][0].copy()
    holed[:6] = np.nan
    result = regeval.compare_pairs(fixed[0], moving[0], {"a": holed, "b": fields["bottom"][0]})
    assert np.allclose(regeval.best_fields(result)["0"][:6], fields["bottom"][0, :6], atol=1e-4)


def test_what_cannot_be_fused_is_refused(study):
    fixed, moving, fields, _ = study
    with pytest.raises(regeval.InputError, match="every method's fields"):
        regeval.best_fields(regeval.compare_pairs(fixed[0], warped={"a": moving[0]}))
    with pytest.raises(regeval.InputError, match="for pairs"):
        regeval.best_fields(regeval.compare({"a": [*fixed, *moving]}, n_samples=100))
    changing = fields["top"].copy()
    result = regeval.compare_pairs(fixed, moving, {"a": changing}, diagnose=False)
    changing += 1
    with pytest.raises(regeval.InputError, match="changed since"):
        regeval.best_fields(result)


def by_simpleitk(fixed, moving, field):
    transform = sitk.DisplacementFieldTransform(sitk.ReadImage(field, sitk.sitkVectorFloat64))
    images = (sitk.ReadImage(file, sitk.sitkFloat32) for file in (moving, fixed))
    return sitk.GetArrayFromImage(sitk.Resample(*images, transform))


def test_itk_applies_what_the_command_writes_on_oblique_grids(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save_duel(tmp_path)
    assert main([*COMPARE.split(), "--best", "best"]) == 0
    sources = pd.read_csv("best/sources.csv")
    assert set(sources.method) == {"near", "far"} and len(sources) == 2 * len(NAMES)
    best = regeval.best_fields(regeval.open_results("out"))
    ours = regeval.warp("moving/007.nii", best["007"]).values[0]
    theirs = by_simpleitk("fixed/007.nii", "moving/007.nii", "best/007.nii.gz").T
    assert np.abs(ours - theirs)[3:-3, 3:-3, 3:-3].max() < 0.05
    capsys.readouterr()
    assert main(["compare", "--fixed", "fixed", "--moving", "moving", "--fields", "best=best"]) == 0
    printed = capsys.readouterr().out
    assert "chose and fused the fields of best" in printed and "of 3" in printed


def test_itk_applies_the_field_of_two_pictures(study, tmp_path):
    fixed, moving, fields, _ = study
    files = tmp_path / "fixed.png", tmp_path / "moving.png"
    for image, file in zip((fixed[0], moving[0]), files, strict=True):
        Image.fromarray(np.uint8(image)).save(file)
    result = regeval.compare_pairs(*files, {"a": fields["top"][0]}, diagnose=False)
    for found in regeval.best_fields(result), regeval.register_pairs(*files, "plain-fluid"):
        (saved,) = regeval.save_fields(found, tmp_path / "out", "itk")
        ours = regeval.warp(files[1], found, interpolation="linear").values[0]
        assert np.abs(ours - by_simpleitk(*files, saved))[6:-6, 6:-6].max() < 0.05
        reopened = regeval.warp(files[1], saved, interpolation="linear").values[0]
        assert np.allclose(reopened, ours, atol=0.01)


def test_saving_keeps_to_its_folder_and_to_its_own_files(tmp_path):
    field = smooth_field((8, 9), 1)
    (file,) = regeval.save_fields({"../up": field}, tmp_path / "out", "voxel")
    assert file.resolve().is_relative_to(tmp_path / "out") and np.allclose(np.load(file), field)
    (tmp_path / "out/mine.npy").write_text("mine")
    with pytest.raises(regeval.InputError, match="will not replace"):
        regeval.save_fields({"mine": field}, tmp_path / "out", "voxel")
    with pytest.raises(regeval.InputError, match="Choose from: ants"):
        regeval.save_fields(field, tmp_path / "other", "fsl")


def test_points_go_where_itk_takes_them_and_come_back(tmp_path):
    field = smooth_field((16, 14, 12), 0.8)
    opened = regeval.open_fields(field[None], "voxel", images=placed_stack([field[..., 0]], AFFINE))
    (file,) = regeval.save_fields(opened, tmp_path)
    transform = sitk.DisplacementFieldTransform(sitk.ReadImage(file, sitk.sitkVectorFloat64))
    points = nib.affines.apply_affine(AFFINE, np.random.default_rng(0).uniform(3, 9, (6, 3)))
    flip = np.array([-1, -1, 1])
    expected = np.array([transform.TransformPoint(point * flip) for point in points]) * flip
    there = regeval.warp_points(points, file, to="moving")
    assert np.allclose(there, expected, atol=1e-3)
    assert np.allclose(regeval.warp_points(there, opened), points, atol=0.01)


def test_bare_points_stay_indices_whatever_the_voxel_size():
    field = smooth_field((20, 20), 1)
    points = np.array([[5.0, 6], [12, 9]])
    for spacing in (None, (2, 0.5)):
        found = regeval.warp_points(points, field, to="moving", spacing=spacing)
        assert np.allclose(found, points + at(field, points), atol=1e-4)


def test_pairs_are_registered_each_to_its_own_fixed_image(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shapes = {"a": (48, 40), "b": (40, 56)}
    for shift, (name, shape) in enumerate(shapes.items(), 2):
        image = np.float32(100 + 25 * smooth_noise(shape, 3))[None, ..., None]
        save_group(tmp_path / "fixed", image, np.eye(4), f"{name}.nii")
        save_group(tmp_path / "moving", np.roll(image, shift, 1), np.eye(4), f"{name}.nii")
        save_group(tmp_path / "labels", np.roll(image, shift, 1) // 100, np.eye(4), f"{name}.nii")
    fields = regeval.register_pairs("fixed", "moving", "affine")
    assert [float(one[20, 20, 0]) for one in fields.values()] == pytest.approx([2, 3], abs=0.2)
    result = regeval.compare_pairs("fixed", "moving", {"affine": fields})
    assert result.error.max() < 0.5
    assert regeval.paper_table(result).values.time_mean["affine"] > 0

    command = "register --fixed fixed --moving moving --labels labels --method affine --out out"
    assert main(command.split()) == 0
    assert np.allclose(regeval.open_fields("out/fields/b.nii.gz")[0], fields["b"], atol=1e-3)
    carried = nib.load("out/labels/b.nii.gz").get_fdata()
    assert (carried == image[0, ..., 0] // 100)[:-4].mean() > 0.97
    assert main(command.split()) == 0
    assert "up to date" in capsys.readouterr().err
    assert main([*command.split(), "fixed/a.nii"]) == 2
    with pytest.raises(regeval.InputError, match="method for pairs"):
        regeval.register_pairs("fixed", "moving", "groupwise")


def test_a_groups_registration_serves_its_pairs_only_if_it_was_to_their_fixed_image(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    image = np.float32(100 + 25 * smooth_noise((48, 48), 3))[..., None]
    save_group(tmp_path, [np.roll(image, n, 0) for n in range(3)], np.eye(4), "t{}.nii")
    assert (
        main(
            [
                "register",
                "t1.nii",
                "t2.nii",
                "t3.nii",
                "--reference",
                "t1",
                "--method",
                "affine",
                "--out",
                "a",
            ]
        )
        == 0
    )
    assert (
        main(["compare", "--fixed", "t1.nii", "--moving", "t[23].nii", "--fields", "a=a/fields"])
        == 0
    )
    assert (
        main(["compare", "--fixed", "t2.nii", "--moving", "t[13].nii", "--fields", "a=a/fields"])
        == 2
    )
    assert "was registered to t1" in capsys.readouterr().err


def test_references_of_one_subject_each_draw_no_warning(tmp_path, capsys):
    labels = np.uint8([smooth_noise((20, 20, 1), 2, seed) > 0 for seed in range(3)])
    save_group(tmp_path / "labels", labels, np.eye(4))
    regeval.save_fields(
        {f"sub-{index:02d}": np.zeros((20, 20, 2)) for index in (1, 2, 3)}, tmp_path / "fields"
    )
    folders = [str(tmp_path / name) for name in ("labels", "labels", "fields")]
    assert main(["metrics", folders[0], "--reference", folders[1], "--fields", folders[2]]) == 0
    assert "the reference is" not in capsys.readouterr().err
