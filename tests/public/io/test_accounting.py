"""The rule: with a file or a row added, dropped, repeated or damaged, the same is read, or the
cause is named."""

import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import group, save_field

import regeval
from regeval import InputError, InputWarning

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
            AFFINE,
            Path(pattern.format(name)),
        )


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


def test_a_bids_subject_or_session_without_a_result_is_named():
    niftis("prep/{0}/ses-1/anat/{0}_ses-1_space-MNI_T1w.nii")
    new("prep/sub-55/anat/sub-55_T1w.json").touch()
    new("prep/sub-11/ses-2/anat/sub-11_ses-2_T1w.json").touch()
    with pytest.warns(InputWarning, match="prep/sub-11/ses-2, prep/sub-55"):
        regeval.open_stack("prep")
    with pytest.warns(InputWarning, match="prep/sub-55"):
        regeval.open_stack("prep/sub-*/*/anat/*space-MNI*")
