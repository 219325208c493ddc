"""Tables of labels and landmarks read the same however they were saved."""

import numpy as np
import pytest

from regeval import InputError, read_label_names, read_landmarks

NAMES = {2: "Left-White", 17: "Hippocampe é"}
STYLES = {
    "plain": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "title": lambda text: f"Atlas, version 2 of 2024\n\n{text}".encode(),
    "padded title": lambda text: f"Table 1,,,\n,,,\n{text}".encode(),
    "empty rows": lambda text: text.replace("\n", "\n,,\n\n").encode(),
}


@pytest.mark.parametrize("style", STYLES)
def test_label_names_and_landmarks(tmp_path, style):
    path = tmp_path / "table.csv"
    path.write_bytes(STYLES[style]("Name,ID,Class\nLeft-White,2,WM\nHippocampe é,17,GM\n"))
    assert read_label_names(path) == NAMES
    path.write_bytes(STYLES[style]("name,x,y,z\nAC,1.5,-2.25,3\nPC,0,10.125,-4.5\n"))
    points = read_landmarks(path, "lps")
    assert points.index.tolist() == ["AC", "PC"]
    np.testing.assert_array_equal(points, [[-1.5, 2.25, 3], [0, -10.125, -4.5]])


@pytest.mark.parametrize(
    "text",
    [
        "#No. Label Name: R G B A\n\n2   Left-White  245 245 245 0\n17  Hippocampus 220 216 20 0\n",
        "index\tname\tcolor\n2\tLeft-White\t#ffffff\n17\tHippocampus\t#000000\n",
        "2,Left-White\n17,Hippocampus\n",
        "label,name\n2.0,Left-White\n17.0,Hippocampus\n",
    ],
)
def test_freesurfer_bids_and_bare_tables(tmp_path, text):
    (tmp_path / "names.txt").write_text(text)
    assert read_label_names(tmp_path / "names.txt") == {2: "Left-White", 17: "Hippocampus"}


@pytest.mark.parametrize(
    "read, text, message",
    [
        (read_label_names, "id,name\n1,a\n1,b\n", "line 3: label 1 is listed twice"),
        (read_label_names, "id,name\n1,a\nx,b\n", "line 3.*should be a number"),
        (read_label_names, "id,name\nx,b\n1,a\n2,c\n", "line 2.*should be a number"),
        (read_label_names, "nothing here\n", "no rows"),
        (read_landmarks, "1,2,3,4\n5,6,7,8\n", "title the coordinates"),
        (read_landmarks, "x,y,z\n1,2,3\n4,5,\n", "line 3"),
        (read_landmarks, "x,y,z\n1,5,2,5,3,5\n4,5,5,5,6,5\n", "line 2.*more cells"),
    ],
)
def test_bad_tables_name_the_line(tmp_path, read, text, message):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(InputError, match=rf"bad\.csv.*{message}"):
        read(tmp_path / "bad.csv")


def test_the_real_tables(real_data):
    assert read_label_names(real_data / "oasis-2d/seg24_labels.txt")[11] == "Left-Hippocampus"
    (table,) = (real_data / "miccai2012-3d").glob("*.csv")
    assert read_label_names(table)[47] == "Right Hippocampus"
