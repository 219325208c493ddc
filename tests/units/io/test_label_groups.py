"""Tables that put labels into groups."""

import pytest

from regeval.io.tables import read_label_groups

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
def test_label_groups(tmp_path, style):
    path = tmp_path / "table.csv"
    path.write_bytes(STYLES[style]("Name,ID,Class\nLeft-White,2,WM\nHippocampe é,17,GM\n"))
    assert read_label_groups(path) == {2: "WM", 17: "GM"}


def test_the_bundled_label_groups():
    assert len(set(read_label_groups("neuromorphometrics").values())) == 18
