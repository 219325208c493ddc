"""Rewrite the table of claims in docs/papers.md, and the counts of it, from finished runs.

    python benchmarks/claims_table.py 'Validation=RUN' 'Sensitivity=RUN' ...

Each title names a part of the table, and parts that are not named stay. So do the departures,
which are written by hand.
"""

import argparse
import re
from pathlib import Path

import pandas as pd

from regeval.studies.claims import tally

ROOT = Path(__file__).parents[1]
PAPERS = ROOT / "docs" / "papers.md"
TABLE = re.compile(r"(?<=\| Departure \|\n\|---\|---\|---\|---\|---\|\n)(\|.*\n)*")
TALLY = re.compile(r"Of \d+ claims, [^.]*\.")

Row = list[str]


def parts_of(table: str) -> dict[str, list[Row]]:
    """Each starts with a row whose first cell is its title, in bold."""
    parts = {}
    for line in table.splitlines():
        row = [cell.strip() for cell in line[1:-1].split("|")]
        if row[0].startswith("**"):
            rows = parts[row[0].strip("*")] = []
        rows.append(row)
    return parts


def renewed(rows: list[Row], run: Path) -> list[Row]:
    departures = {row[0]: row[-1] for row in rows}
    claims = pd.read_csv(run / "tables" / "claims.csv").query("holds != 'not tested'")
    cells = claims.replace({"holds": {"no": "**no**"}}).to_numpy().tolist()
    return [rows[0], *([*row, departures.get(row[0], "")] for row in cells)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", metavar="TITLE=RUN")
    text = PAPERS.read_text(encoding="utf-8")
    parts = parts_of(TABLE.search(text)[0])
    for title, _, run in (word.partition("=") for word in parser.parse_args().runs):
        parts[title] = renewed(parts[title], Path(run))
    lines = [f"| {' | '.join(row)} |\n" for rows in parts.values() for row in rows]
    PAPERS.write_text(TABLE.sub(lambda _: "".join(lines), text), encoding="utf-8")
    counts = tally(row[3].strip("*") for rows in parts.values() for row in rows[1:])
    for page in (PAPERS, ROOT / "README.md"):
        page.write_text(TALLY.sub(counts, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    main()
