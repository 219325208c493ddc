"""Finished pairs are not worked on again, and the result is that of a fresh run."""

import os
import shutil
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import dask.array
import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import xarray as xr
from duels import astray, textured_pairs
from helpers import pulled, save_field, save_image, voxel_indices
from PIL import Image
from scipy import fft

import regeval
from regeval import InputWarning

SHAPE = (40, 44)
AFFINE = np.diag([1.0, 1.5, 1, 1])
FIXED, MOVING, TRUE = textured_pairs(SHAPE, 3)
HOLED = astray(TRUE, 0.3, 30)
HOLED[:, :6] = np.nan
FIELDS = {"near": astray(TRUE, 0.1, 10), "far": astray(TRUE, 1.2, 20), "holed": HOLED}
NAMES = ["s1", "s2", "s3"]

pytestmark = pytest.mark.usefixtures("blank_figures")


def save(folder, arrays, names=NAMES):
    for name, array in zip(names, arrays, strict=True):
        write = save_field if array.ndim == 3 else save_image
        write(np.float32(array), AFFINE, Path(folder, f"{name}.nii.gz"))


def wait_for_the_clock():
    """A file that changed within the clock's last tick could change again unseen, so it is read."""
    newest = max(file.stat().st_ctime_ns for file in Path().rglob("*"))
    tick = 0.06 if newest % 10**9 else 3.1
    time.sleep(max(newest / 1e9 + tick - time.time(), 0))


class Work(NamedTuple):
    """Each evaluation of a method on a pair draws one map of errors, and only searches use FFTs."""

    evaluations: int = 0
    ffts: int = 0
    files: tuple[str, ...] = ()

    def read_from(self, folder):
        return [
            Path(file).name.split(".")[0] for file in self.files if Path(file).parts[0] == folder
        ]


@pytest.fixture
def work(reads, monkeypatch):
    """Writes the pairs. Calling it gives the `Work` that was done since the last call."""
    for folder, arrays in {"fixed": FIXED, "moving": MOVING, **FIELDS}.items():
        save(folder, arrays)
    wait_for_the_clock()
    done = []
    save_picture = Image.Image.save
    transform = fft.irfftn

    def counted_save(picture, *arguments, **options):
        if "transparency" in picture.info:  # only a map of errors has clear parts
            done.append("evaluation")
        return save_picture(picture, *arguments, **options)

    def counted_transform(*arguments, **options):
        done.append("fft")
        return transform(*arguments, **options)

    monkeypatch.setattr(Image.Image, "save", counted_save)
    monkeypatch.setattr(fft, "irfftn", counted_transform)

    def since_last_asked():
        found = Work(done.count("evaluation"), done.count("fft"), tuple(sorted(reads)))
        done.clear()
        reads.clear()
        return found

    return since_last_asked


def compared(*methods, fixed="fixed", moving="moving", cache="cache", **settings):
    fields = {name: name for name in methods}
    wait_for_the_clock()
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return regeval.compare_pairs(fixed, moving, fields, cache=cache, **settings)


def assert_as_fresh(result, *methods, **settings):
    xr.testing.assert_identical(result, compared(*methods, cache=None, **settings))


def test_a_second_run_reads_nothing(work):
    compared("near", cache=None)
    for_one_method = work()
    compared("near", "far")
    first = work()
    assert first.evaluations == 6 and first.read_from("near") == first.read_from("far") == NAMES
    assert first.ffts == for_one_method.ffts > 0  # a pair's methods share its search
    again = compared("far", "near")
    assert work() == Work()
    assert_as_fresh(again, "far", "near")


def test_an_added_case_costs_only_itself(work):
    def add(name, change):
        for folder, arrays in {"fixed": FIXED, "moving": MOVING, **FIELDS}.items():
            save(folder, arrays[:1, ::-1] + change, [name])

    # Every convention is tried on eight cases, and the added ones displace some of those.
    for number in range(4, 10):
        add(f"s{number}", number / 100)
    compared("near", "far")
    add("s10", 0)
    add("s11", 1)
    work()
    result = compared("near", "far")
    added = work()
    assert added.evaluations == 4
    assert added.read_from("near") == added.read_from("far") == ["s10", "s11"]
    assert {Path(file).name for file in added.files} == {"s10.nii.gz", "s11.nii.gz"}
    assert_as_fresh(result, "near", "far")


def test_an_added_method_costs_only_itself(work):
    compared("near")
    work()
    result = compared("near", "far")
    added = work()
    assert (added.evaluations, added.ffts) == (3, 0)
    assert added.read_from("far") == NAMES and not added.read_from("near")
    assert_as_fresh(result, "near", "far")


def test_a_method_that_changes_what_is_scored_changes_the_others_scores_too(work):
    before = compared("near")
    work()
    with_holes = compared("near", "holed")
    added = work()
    assert (added.evaluations, added.ffts) == (6, 0)
    assert added.read_from("near") == added.read_from("holed") == NAMES
    assert (with_holes.score[0] != before.score[0]).all()
    assert_as_fresh(with_holes, "near", "holed")
    assert_as_fresh(compared("far", "near", "holed"), "far", "near", "holed")
    xr.testing.assert_identical(compared("near"), before)


def test_a_method_whose_pose_leads_to_a_better_search_changes_the_others_scores_too(work):
    far_off = np.pad(MOVING, [(0, 0), (0, 0), (60, 0)], constant_values=100)
    for name, image in zip(NAMES, far_off, strict=True):
        save_image(np.float32(image), AFFINE, Path(f"moving/{name}.nii.gz"))
    save("shifted", TRUE + np.array([0, 60]))
    save("half", TRUE + np.array([0, 12]))
    before = compared("half")
    after = compared("half", "shifted")
    assert after.has_reference.all() and not before.has_reference.any()
    assert_as_fresh(after, "half", "shifted")
    xr.testing.assert_identical(compared("half"), before)


def test_an_added_set_of_warped_images_costs_only_itself(work):
    save("whole", map(pulled, MOVING, TRUE))
    save("cut", np.array(list(map(pulled, MOVING, TRUE))) * (np.arange(SHAPE[1]) < 20))
    before = compared(moving=None, warped={"cut": "cut"})
    work()
    both = {"moving": None, "warped": {"cut": "cut", "whole": "whole"}}
    result = compared(**both)
    added = work()
    assert added.evaluations == 3 and added.ffts > 0
    assert added.read_from("whole") == NAMES and not added.read_from("cut")
    assert (result.score[0] > before.score[0]).all()  # it is now known to have lost anatomy
    assert_as_fresh(result, **both)


def test_pairs_are_known_by_their_content_and_not_by_their_names_or_dates(work):
    compared("near", "far")
    shutil.copytree("near", "copy")
    for_three_pairs = work()
    compared("copy", "far")
    renamed = work()
    assert (renamed.evaluations, renamed.ffts) == (0, 0)

    file = Path("fixed/s2.nii.gz")
    before = file.stat()
    save("fixed", FIXED[1:2] ** 2, ["s2"])
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    result = compared("near", "far")
    changed = work()
    assert changed.evaluations == 2 and 3 * changed.ffts == for_three_pairs.ffts
    assert changed.read_from("near") == changed.read_from("far") == ["s2"]
    assert_as_fresh(result, "near", "far")


def test_a_change_in_the_other_half_of_a_file_is_seen(work):
    Path("halves").mkdir()
    for name, image in zip(NAMES, MOVING, strict=True):
        nib.save(nib.Nifti1Pair(np.float32(image), AFFINE), f"halves/{name}.img")
    compared("near", moving="halves")
    Path("halves/s1.img").write_bytes(np.float32(MOVING[0] ** 2).tobytes("F"))
    assert_as_fresh(compared("near", moving="halves"), "near", moving="halves")


def test_a_users_own_lazy_reader_is_run_again(work):
    def lazily():
        images = dask.array.from_delayed(
            dask.delayed(np.load, pure=True)("m.npy"), MOVING.shape, "f8"
        )
        return {"fixed": FIXED, "moving": images, "fields": {"a": TRUE}}

    np.save("m.npy", MOVING)
    regeval.compare_pairs(**lazily(), cache="cache")
    np.save("m.npy", MOVING**2)
    result = regeval.compare_pairs(**lazily(), cache="cache")
    xr.testing.assert_identical(result, regeval.compare_pairs(**lazily()))


@pytest.mark.parametrize(
    "settings",
    [
        {"scale": 5},
        {"mask": np.s_[5:30, 5:30]},
        {"convention": "afni"},
        {"tolerance": 0.3},
        {"diagnose": False},
        {"rigid": True},
        {"fixed_landmarks": {"s1": [[10, 15, 0]]}, "moving_landmarks": {"s1": [[11, 15, 0]]}},
        {"fixed_labels": FIXED > 100, "moving_labels": MOVING > 100},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_other_settings_give_their_own_results(work, settings):
    compared("near")
    assert_as_fresh(compared("near", **settings), "near", **settings)


def test_rigid_anatomy_is_searched_anew(work):
    compared("near")
    work()
    compared("near", rigid=True)
    again = work()
    assert again.evaluations == 3 and again.ffts > 0


def test_the_same_fields_from_the_own_search_are_judged_anew(work):
    plain = regeval.open_fields("near")
    regeval.compare_pairs("fixed", "moving", {"a": plain}, cache="cache")
    marked = {"a": plain.assign_attrs(from_own_search=1)}
    assert regeval.compare_pairs("fixed", "moving", marked, cache="cache").from_own_search.item()


def test_the_errors_of_structures_are_kept_and_follow_the_labels_and_the_tolerance(work):
    both = {"fixed_labels": FIXED > 100, "moving_labels": MOVING > 100, "pictures": False}
    assert "structure_error" not in compared("near", **both)
    alone = {"fixed_labels": FIXED > 100}
    for settings in (both | {"tolerance": 2}, alone, alone, {"fixed_labels": FIXED > 110}):
        result = compared("near", **settings)
        assert result.structure_error.notnull().all()
        assert_as_fresh(result, "near", **settings)


def test_pairs_of_one_fixed_image_resume_as_a_group(work):
    one = {"fixed": "fixed/s1.nii.gz"}
    compared("near", **one)
    work()
    result = compared("near", **one)
    assert work() == Work(files=("fixed/s1.nii.gz",)) and "off_template" in result
    assert_as_fresh(result, "near", **one)


def test_a_warning_from_reading_a_finished_pair_is_given_again(work):
    save("doubled", [voxel_indices(SHAPE)] * 3)
    wait_for_the_clock()
    for _ in range(2):
        with pytest.warns(InputWarning) as caught:
            regeval.compare_pairs("fixed", "moving", {"a": "doubled"}, cache="cache")
        assert sum("s2.nii.gz: doubles every" in str(one.message) for one in caught) == 1
    assert work().evaluations == 3


def test_damaged_entries_are_made_again(work):
    fresh = compared("near", "far")
    for index, file in enumerate(sorted(Path("cache").glob("*/*"))):
        content = file.read_bytes()
        file.write_bytes([content, content[:-9], b"", content[:-9] + bytes(9)][index % 4])
    xr.testing.assert_identical(compared("near", "far"), fresh)


COMPARE = "compare --fixed fixed --moving moving --fields near=near --out out"


def test_the_command_resumes_by_itself_error_maps_and_all(work, cli):
    first = cli(*COMPARE.split(), "--error-maps")
    maps = {file: file.read_bytes() for file in Path("out/error_maps").glob("*/*")}
    shutil.rmtree("out/error_maps")
    work()
    assert cli(*COMPARE.split(), "--error-maps") == first and work() == Work()
    assert len(maps) == 6 and all(file.read_bytes() == maps[file] for file in maps)
    cli(*COMPARE.split(), "--error-maps", "--no-cache")
    assert work().evaluations == 3


def test_a_cache_that_cannot_be_written_is_said_once_and_costs_nothing_else(work, cli):
    Path("taken").touch()
    status, out, err = cli(*COMPARE.split(), "--cache", "taken")
    assert (status, out) == cli(*COMPARE.split())[:2]
    assert err.count("Name another folder with --cache") == 1


@pytest.mark.parametrize("kind", ["mha", "tfm", "series"])
def test_other_kinds_of_file_are_not_read_again_either(work, kind):
    Path("affines").mkdir()
    Path("mha").mkdir()
    for name in NAMES:
        sitk.WriteTransform(sitk.TranslationTransform(2, [0.5, 0]), f"affines/{name}.tfm")
        sitk.WriteImage(sitk.ReadImage(f"moving/{name}.nii.gz"), f"mha/{name}.mha")
    in_time = np.moveaxis(np.float32(MOVING), 0, -1)[:, :, None]
    nib.save(nib.Nifti1Image(in_time, AFFINE), "4d.nii")
    arguments = {"mha": ("near", "mha"), "tfm": ("affines", "moving"), "series": ("near", "4d.nii")}
    method, moving = arguments[kind]
    first = compared(method, moving=moving)
    work()
    xr.testing.assert_identical(compared(method, moving=moving), first)
    assert work() == Work()


def test_opened_stacks_are_not_read_again_either(work):
    def opened():
        wait_for_the_clock()
        fields = {"near": regeval.open_fields("near")}
        return regeval.open_stack("fixed"), regeval.open_subjects("moving"), fields

    first = regeval.compare_pairs(*opened(), cache="cache")
    work()
    xr.testing.assert_identical(regeval.compare_pairs(*opened(), cache="cache"), first)
    assert work() == Work()


def squared_in_place(stack):
    stack.data[:, :, :] = stack.data**2
    return stack


@pytest.mark.parametrize(
    "change",
    [lambda stack: stack**2, lambda stack: stack.copy(data=stack.data[::-1]), squared_in_place],
    ids=["computed on", "given other data", "changed in place"],
)
def test_a_stack_that_the_user_has_changed_is_not_taken_for_its_files(work, change):
    before = compared("near", moving=regeval.open_stack("moving"))
    moving = change(regeval.open_stack("moving"))
    result = compared("near", moving=moving)
    assert (result.score != before.score).any()
    assert_as_fresh(result, "near", moving=moving)
    xr.testing.assert_identical(compared("near"), before)


def test_what_was_read_before_its_file_changed_is_not_kept_for_that_file(work):
    held = regeval.open_stack("moving").persist()
    save("moving", MOVING**2)
    compared("near", moving=held)
    assert_as_fresh(compared("near"), "near")


def test_a_method_that_is_taken_away_costs_one_evaluation_a_pair(work):
    save("third", astray(TRUE, 0.5, 40))
    compared("near", "far", "third")
    work()
    result = compared("near", "far")
    assert work()[:2] == (3, 0)
    assert_as_fresh(result, "near", "far")
