"""Failed results, other grids, and transforms that were read in the wrong way."""

import json
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from chains import fsl_matrix, itk_field, save, save_itk_affine
from helpers import aligned_group, centred, oblique_affine, slow_except
from nibabel.affines import apply_affine

import regeval
from regeval import InputWarning

SHAPE = (28, 32, 26)
N = 6
GRID = centred(oblique_affine((1.5, 2, 2.5)), SHAPE)
ORIGINALS, TRUE = aligned_group(SHAPE, N)
LABELS = np.digitize(ORIGINALS, [50, 100])
SHIFTS = TRUE @ GRID[:3, :3].T
NAMES = [f"sub-{index}" for index in range(N)]
FAST = ("--n-samples", 200)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warped = regeval.warp(ORIGINALS, TRUE).values
    for index, name in enumerate(NAMES):
        save(Path(f"t1/{name}.nii"), ORIGINALS[index], GRID)
        save(Path(f"seg/{name}.nii"), LABELS[index], GRID)
        save(Path(f"done/{name}.nii"), warped[index], GRID)
        itk_field(Path(f"good/{name}.nii"), SHIFTS[index], GRID)
        itk_field(Path(f"poor/{name}.nii"), 0.1 * SHIFTS[index], GRID)


def spoil(path, how):
    if how == "missing":
        path.unlink()
    elif how == "empty":
        path.write_bytes(b"")
    elif path.parent.name == "good":
        itk_field(path, SHIFTS[0] + {"nan": np.nan, "blank": 900}[how], GRID)
    else:
        save(path, np.full(SHAPE, {"nan": np.nan, "blank": 0}[how]), GRID)


@pytest.mark.parametrize("how", ["missing", "empty", "nan", "blank"])
@pytest.mark.parametrize(
    "line",
    ["--originals t1 --original-labels seg --fields a=good --fields b=poor", "a=done b=t1"],
)
def test_a_failed_result_is_named_and_counted_against_its_method(cli, how, line):
    words = ["compare", *line.split(), *FAST, "--json"]
    spoil(Path("good" if "good" in line else "done", "sub-2.nii"), how)
    status, _, err = cli(*words)
    assert status == 2 and "sub-2" in err
    status, out, err = cli(*words, "--skip-failed")
    assert status == 0 and "a failed on sub-2" in err, err
    found = json.loads(out)
    assert found["winner"] is None and "a failed on 1 of the subjects" in found["verdict"]
    for folder in ("t1", "seg", "done", "good", "poor"):
        Path(folder, "sub-2.nii").unlink(missing_ok=True)
    rest = json.loads(cli(*words)[1])
    assert rest["winner"] == "a"
    for name, own in rest["methods"].items():
        assert found["methods"][name]["n_failed"] == (name == "a")
        for measure in own.keys() & {"specificity", "overlap"}:
            assert found["methods"][name][measure] == pytest.approx(own[measure])


def test_methods_that_failed_on_different_subjects(cli):
    Path("good/sub-0.nii").unlink()
    Path("poor/sub-5.nii").unlink()
    line = "compare --originals t1 --fields a=good --fields b=poor --skip-failed --json"
    found = json.loads(cli(*line.split(), *FAST)[1])
    assert [own["n_failed"] for own in found["methods"].values()] == [1, 1]
    assert (found["winner"], found["settings"]["n_subjects"]) == ("a", 4)


def compared(stacks, **settings):
    with pytest.warns(InputWarning, match="grids differ"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "^(?!.*grids differ)")
        return regeval.compare(stacks, n_samples=200, **settings)


def test_crops_of_one_lattice_are_scored_on_what_they_share():
    done = regeval.open_stack("done")
    labels = regeval.open_labels("seg")
    cuts = {"a": {"x": slice(2, None)}, "b": {"y": slice(28, 1, -1)}}
    stacks = {name: done.isel(cut) for name, cut in cuts.items()}
    mask = stacks["b"][0] > 20
    result = compared(stacks, labels={n: labels.isel(cut) for n, cut in cuts.items()}, mask=mask)
    shared = {"x": slice(2, None), "y": slice(2, 29)}
    inside = done[0].isel(shared) > 20
    expected = regeval.specificity(done.isel(shared), 200, mask=inside).value
    np.testing.assert_allclose(result.specificity, expected, rtol=1e-4)
    np.testing.assert_allclose(
        result.overlap, regeval.generalised_overlap(labels.isel(shared), mask=inside).value
    )


def test_fields_at_two_voxel_sizes_meet_on_the_coarser():
    fine = regeval.open_fields("good")
    coarse = fine.isel({axis: slice(1, None, 2) for axis in "xyz"})
    originals = regeval.open_subjects("t1")
    result = compared(dict.fromkeys("ab", originals), fields={"a": fine, "b": coarse})
    assert result.mean_image.shape[1:] == coarse.shape[1:-1]
    np.testing.assert_allclose(*result.specificity, rtol=1e-3)
    np.testing.assert_allclose(*result.misfit, rtol=1e-3)


def test_registered_images_are_never_resampled_again():
    done = regeval.open_stack("done")
    with pytest.raises(regeval.InputError, match="different grid"):
        regeval.compare({"a": done, "b": done[:, ::2]})


MISREAD = {
    "freesurfer convention": lambda path, i: itk_field(path, SHIFTS[i] * [-1, -1, 1], GRID),
    "voxel convention": lambda path, i: itk_field(path, TRUE[i] * [-1, -1, 1], GRID),
    "voxel-zyx convention": lambda path, i: itk_field(path, TRUE[i, ..., ::-1] * [-1, -1, 1], GRID),
    "opposite direction": lambda path, i: itk_field(path, -SHIFTS[i], GRID),
}


@pytest.mark.parametrize("reading", slow_except(["freesurfer convention"], MISREAD))
def test_a_better_reading_is_named(cli, reading):
    for index, name in enumerate(NAMES):
        MISREAD[reading](Path(f"bad/{name}.nii"), index)
    atlas = save(Path("atlas.nii"), regeval.warp(LABELS[:1], TRUE[:1])[0], GRID)
    commands = [
        "score t1 --fields {} --n-samples 200",
        "score t1 --fields {} --warped done --n-samples 200",
        "inspect --originals t1 --fields a={} --check",
        f"metrics seg --fields {{}} --reference {atlas}",
        "metrics --images t1 --fields {} --warped done",
    ]
    for command in commands:
        assert reading in cli(*command.format("bad").split())[2], command
        assert cli(*command.format("good").split())[::2] == (0, ""), command


def test_one_inverse_among_forward_fields_is_named(cli):
    itk_field(Path("good/sub-3.nii"), -SHIFTS[3], GRID)
    assert "good/sub-3.nii may be an inverse" in cli("score", "t1", "--fields", "good", *FAST)[2]


def test_affines_that_are_applied_twice_or_not_at_all_are_named(cli):
    rng = np.random.default_rng(0)
    to_fsl = fsl_matrix(GRID, SHAPE) @ np.linalg.inv(GRID)
    x = apply_affine(GRID, np.moveaxis(np.indices(SHAPE), 0, -1))
    for index, name in enumerate(NAMES):
        shift = nib.affines.from_matvec(np.eye(3), rng.normal(0, 4, 3))
        itk_field(Path(f"twice/{name}_1Warp.nii"), SHIFTS[index], GRID)
        save_itk_affine(Path(f"twice/{name}_0GenericAffine.mat"), shift)
        without = apply_affine(np.linalg.inv(shift), x + SHIFTS[index]) - x
        save(Path(f"fsl/{name}_field.nii"), without @ to_fsl[:3, :3].T, GRID, intent_code=2006)
        np.savetxt(f"fsl/{name}_flirt.mat", to_fsl @ np.linalg.inv(to_fsl @ shift))
    assert "without its affine" in cli("score", "t1", "--fields", "twice", *FAST)[2]
    words = ["score", "t1", "--fields", "fsl", "--convention", "fsl", *FAST]
    assert "with the matrix beside it" in cli(*words)[2]
    assert cli(*words, "--affines", "fsl/*.mat")[::2] == (0, "")


def test_inspect_reads_no_voxel(cli, reads):
    Path("poor/sub-4.nii").unlink()
    status, out, _ = cli(
        *["inspect", "--originals", "t1", "--fields", "a=good", "--fields", "b=poor"]
    )
    assert status == 0 and "a: displacements in LPS millimetres" in out
    assert "Failed on sub-4" in out and "5 subjects, on a grid of 28x32x26" in out
    assert "t1/sub-3.nii" in cli("inspect", "t1")[1]
    assert not reads
