"""The rule: with a file or a row added, dropped, repeated or damaged, the same is read, or the
cause is named."""

import json
import shutil
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from dicom_files import write_series, write_structure_set
from helpers import group
from PIL import Image

import regeval
from regeval import InputError, InputWarning
from regeval.comparison.inputs.arguments import make_request
from regeval.core.grid import Grid
from regeval.engine.tasks import compute
from regeval.io.write import save_field

NAMES = ["sub-11", "sub-22", "sub-33", "sub-44"]
SHAPE = (12, 10, 8)
IMAGES, LABELS = group(len(NAMES), SHAPE)
AFFINE = np.diag([2.0, 2, 2, 1])
POINTS = np.array([[4.5, 5, 6], [7, 8.5, 9], [10, 3, 2.5], [6, 6, 6.5]])


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def new(path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    return Path(path)


def niftis(pattern, arrays=IMAGES):
    for name, array in zip(NAMES, arrays, strict=True):
        nib.save(nib.Nifti1Image(np.float32(array), AFFINE), new(pattern.format(name)))


def fields(pattern="f/{}.nii"):
    for index, name in enumerate(NAMES):
        save_field(
            np.full((*SHAPE, 3), index / 4, np.float32),
            Grid(SHAPE, AFFINE),
            Path(pattern.format(name)),
        )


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


def outcome(read):
    """What is read, or None; and all that is said or recorded."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        try:
            found, record = read()
        except InputError as error:
            found, record = None, str(error)
    messages = [str(one.message) for one in caught]
    assert len(set(messages)) == len(messages), "each warning is raised once"
    return found, " ".join([*messages, record])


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


TABLES = {
    "plain.csv": ("", "{1},{2},{3}"),
    "titled.csv": ("name,x,y,z\n", "{0},{1},{2},{3}"),
    "numbered.tsv": ("\tx\ty\tz\n", "{4}\t{1}\t{2}\t{3}"),
    "slicer.fcsv": ("# CoordinateSystem = RAS\n", "{4},{1},{2},{3},0,0,0,1,1,1,0,{0},,"),
    "elastix.txt": ("point\n4\n", "{1} {2} {3}"),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_damaged_row_changes_nothing_or_is_named(name):
    head, form = TABLES[name]

    def read():
        points = regeval.read_landmarks(name)
        return points.to_numpy().tolist(), regeval.left_out(points).to_csv()

    def with_cells(row, columns, value):
        cells = [[f"P{index}", *point, index + 1] for index, point in enumerate(POINTS)]
        for column in columns:
            cells[row][column] = value
        Path(name).write_text(head + "".join(form.format(*one) + "\n" for one in cells))
        return outcome(read)

    expected, _ = with_cells(0, [], "")
    assert len(expected) == len(POINTS)
    for row in (0, 1, 3):
        for columns in ([1], [3], [2, 3], [1, 2, 3]):
            for value in (
                "nan",
                "NA",
                "inf",
                "#DIV/0!",
                "?" if len(columns) < 3 or head else "nan",
            ):
                found, said = with_cells(row, columns, value)
                assert name in said and found != expected, (row, columns, value, found)


def test_the_record_reaches_inspect_the_result_and_the_page(cli):
    niftis("t1/{}.nii")
    fields()
    Path("t1/<notes>.txt").touch()
    Path("f/sub-22.nii").unlink()
    words = "--originals", "t1", "--fields", "a=f"
    status, out, err = cli("inspect", *words)
    assert status == 0 and "t1/<notes>.txt  not of a format" in out and "t1/sub-22.nii" in out
    assert err.count("sub-22") == 1 and "notes" not in err
    assert cli("compare", *words, "--n-samples", 100, "--out", "out")[0] == 0
    record = regeval.left_out(regeval.open_results("out"))
    assert record.item.tolist() == ["t1/<notes>.txt", "t1/sub-22.nii"]
    assert "t1/&lt;notes&gt;.txt" in Path("out/report.html").read_text()
    assert Path("out/tables/left_out.csv").read_text() == record.to_csv(index=False)
    with pytest.warns(InputWarning, match="sub-22"):
        result = regeval.compare(
            regeval.open_stack("t1"), fields={"a": "f"}, n_samples=100, diagnose=False
        )
    assert regeval.left_out(result).equals(record)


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


def test_a_bids_subject_or_session_without_a_result_is_named():
    niftis("prep/{0}/ses-1/anat/{0}_ses-1_space-MNI_T1w.nii")
    new("prep/sub-55/anat/sub-55_T1w.json").touch()
    new("prep/sub-11/ses-2/anat/sub-11_ses-2_T1w.json").touch()
    with pytest.warns(InputWarning, match="prep/sub-11/ses-2, prep/sub-55"):
        regeval.open_stack("prep")
    with pytest.warns(InputWarning, match="prep/sub-55"):
        regeval.open_stack("prep/sub-*/*/anat/*space-MNI*")
