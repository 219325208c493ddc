"""The manual's table of the formats of transforms is the package's. Run this file to write it."""

import re
from pathlib import Path

from regeval.io.transforms.reading import FORMATS

PAGE = Path(__file__).parents[3] / "docs" / "fields.md"


def row_of(one):
    cells = (one.space, one.direction, "") if one.reader else ("", "", one.advice)
    return f"| {' | '.join([one.name, *cells])} |\n"


def with_table(text):
    table = "".join(map(row_of, FORMATS))
    head = r"(\| Convert it with \|\n.*\n)"
    text, count = re.subn(head + r"(\|.*\n)*", lambda found: found[1] + table, text)
    assert count == 1
    return text


def test_the_manual_lists_every_format_as_it_is():
    assert PAGE.read_text("utf-8") == with_table(PAGE.read_text("utf-8"))


if __name__ == "__main__":
    PAGE.write_text(with_table(PAGE.read_text("utf-8")), "utf-8")
