"""A request reads what it was given, or names what it leaves out."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from dicom_files import write_series, write_structure_set
from PIL import Image
from public.io.test_accounting import (
    AFFINE,
    IMAGES,
    LABELS,
    NAMES,
    POINTS,
    fields,
    new,
    niftis,
    outcome,
)

import regeval
from regeval import InputWarning
from regeval.api.group_request import group_request
from regeval.api.pair_request import pair_request
from regeval.comparison.request import Options
from regeval.engine.tasks import compute


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make_request(inputs):
    return (pair_request if "fixed" in inputs else group_request)(Options(), **inputs)


def a_group(images="t1", **more):
    return {"stacks": images, "fields": {"a": "f"}} | more


def pairs(**more):
    niftis("fixed/{}.nii")
    return {"fixed": "fixed", "moving": "t1", "fields": {"a": "f"}} | more


def in_a_folder():
    return "t1", a_group()


def by_a_pattern():
    niftis("x/{}/t1.nii.gz")
    return "x", a_group("x/*/*")


def in_subfolders():
    niftis("x/{}/t1.nii.gz")
    return "x", a_group("x")


def in_bids():
    niftis("x/{0}/anat/{0}_space-MNI_desc-preproc_T1w.nii.gz")
    return "x", {"stacks": {"a": "x"}}


def as_dicom():
    for name, image in zip(NAMES, IMAGES, strict=True):
        write_series(f"x/{name}", image, AFFINE)
    return "x", a_group("x")


def from_ants():
    fields("x/{}_1Warp.nii.gz")
    for name in NAMES:
        sitk.WriteTransform(sitk.TranslationTransform(3, [1, 0, 0]), f"x/{name}_0GenericAffine.mat")
    return "x", a_group(fields={"a": "x"})


def as_labels():
    niftis("x/{}.nii", LABELS)
    return "x", a_group(labels="x")


def as_structure_sets():
    for name, image in zip(NAMES, IMAGES, strict=True):
        slices = write_series(f"ct/{name}", image, AFFINE)
        write_structure_set(f"x/{name}/RS.dcm", slices, {"a": [((1, 1, 1), (6, 6, 6))]}, AFFINE)
    return "x", pairs(fixed_labels="x", moving_labels="x")


def as_landmarks():
    for name in NAMES:
        np.savetxt(new(f"x/{name}.csv"), POINTS, delimiter=",", header="x,y,z", comments="")
    return "x", a_group(landmarks="x")


def as_fixed_images():
    return "fixed", pairs()


def as_moving_images():
    return "t1", pairs()


def as_the_fields_of_pairs():
    return "f", pairs()


def as_masks():
    niftis("x/{}.nii", LABELS)
    return "x", pairs(mask="x")


def read_request(arguments):
    request = make_request(arguments)
    found = []
    for case in request.cases:
        given = case.inputs["a"]
        subjects = [given.image, given.field, given.labels and given.labels.subject]
        subjects += [case.fixed.image, case.fixed.mask] if case.fixed else []
        voxels = compute([subject.data for subject in subjects if subject])
        found += [one.tobytes() for one in (*voxels, *(case.landmarks or ())[:1])]
    return found, json.dumps(request.left_out)


def stray(file, rng):
    name = str(rng.choice(["notes.txt", "sub-99.mif", "zz.png", f"sub-99{''.join(file.suffixes)}"]))
    if name.endswith(".png"):
        Image.new("L", (5, 5)).save(file.with_name(name))
    else:
        file.with_name(name).write_bytes(b"1, 2\n" * 50)
    return file.with_name(name)


def dropped(file, rng):
    file.unlink()
    return file


def repeated(file, rng):
    return Path(shutil.copy(file, file.with_name(file.name.replace(".", " copy.", 1))))


def damaged(file, rng):
    file.write_bytes(file.read_bytes()[: int(rng.uniform(0, 0.7) * file.stat().st_size)])
    return file


SOURCES = [
    *(in_a_folder, by_a_pattern, in_subfolders, in_bids, as_dicom, from_ants, as_labels),
    *(as_structure_sets, as_landmarks, as_fixed_images, as_moving_images, as_the_fields_of_pairs),
    as_masks,
]


@pytest.mark.parametrize("source", SOURCES)
def test_a_change_of_files_changes_nothing_or_is_named(source):
    niftis("t1/{}.nii")
    fields()
    folder, arguments = source()
    expected, said = outcome(lambda: read_request(arguments))
    assert expected and said == "{}"
    shutil.copytree(folder, "sound")
    # Without its first or last slice, a series is a smaller one.
    files = [
        one for one in sorted(Path(folder).rglob("*.*")) if one.name not in ("CT0.dcm", "CT1.dcm")
    ]
    rng = np.random.default_rng(SOURCES.index(source))
    for change in (stray, dropped, repeated, damaged) * 3:
        file = change(files[rng.integers(len(files))], rng)
        found, said = outcome(lambda: read_request(arguments))
        subject = next((name for name in [*NAMES, "sub-99"] if name in str(file)), file.name)
        is_named = file.name in said or subject in said
        assert is_named or (change is damaged and found == expected), (change.__name__, file, said)
        shutil.rmtree(folder)
        shutil.copytree("sound", folder)


def test_ants_inverses_are_noticed_unless_they_were_asked_for():
    niftis("t1/{}.nii")
    for ending in ("1Warp", "1InverseWarp"):
        fields(f"ants/{{}}_{ending}.nii")
    for name in NAMES:
        sitk.WriteTransform(sitk.AffineTransform(3), f"ants/{name}_0GenericAffine.mat")
    for ending in ("Warped", "InverseWarped"):
        niftis(f"ants/{{}}_{ending}.nii")
    with pytest.warns(InputWarning, match="inverse warped images are left out"):
        assert len(regeval.open_stack("ants/*Warped.nii")) == len(NAMES)
    with pytest.warns(InputWarning, match="inverse transforms are taken as the forward ones"):
        make_request(a_group(fields={"a": regeval.open_fields("ants/*InverseWarp.nii")}))
    make_request(a_group(fields={"a": regeval.open_fields("ants", invert=True)}))
