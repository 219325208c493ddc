"""A paper's supplement: a static site of finished runs, free of this machine's paths."""

import json
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import nbformat
import pandas as pd

from regeval.errors import InputError
from regeval.io.atomic import make_folder, write_text
from regeval.io.compendium import ROOT
from regeval.io.formats import reading
from regeval.io.pages import render
from regeval.io.results import open_results, save_results
from regeval.runner.manifest import NAME, is_path, read_manifest
from regeval.runner.notebook_html import notebook_html
from regeval.runner.verify import REMOVED

MARKER = ".regeval-site"
TEXT_FILES = (".csv", ".tex", ".html")
# The folders of an absolute path, though not those of a URL or of base64 data.
_FOLDERS = re.compile(
    r"""(?:(?<![^\s'"(=`,\[])/(?:[\w.*?@+~-]+/)+|\b[A-Za-z]:\\+(?:[^\\\s'"]+\\+)+)"""
)


def _scrubber(folder: Path, manifest: dict[str, Any]) -> Callable[[str], str]:
    """Known folders go first, since they may hold spaces that no pattern could see past."""
    inputs = [Path(value) for name, value in manifest["parameters"].items() if is_path(name, value)]
    places = [folder.absolute(), ROOT, Path(sys.prefix), Path.home(), Path(tempfile.gettempdir())]
    known = {
        str(parent)
        for path in [*inputs, *(p / "_" for p in places)]
        for parent in path.parents
        if len(parent.parts) > 1
    }
    spellings = sorted(
        {s for text in known for s in (text, text.encode("unicode_escape").decode())},
        key=len,
        reverse=True,
    )
    pattern = re.compile(r"(?<![\w/+])(?:" + "|".join(map(re.escape, spellings)) + r")(?![\w+-])")
    return lambda text: _FOLDERS.sub(f"{REMOVED}/", pattern.sub(REMOVED, text))


def _scrubbed(value: Any, scrub: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {
            key: own if str(key).startswith("image/") else _scrubbed(own, scrub)
            for key, own in value.items()
        }
    if isinstance(value, list):
        return [_scrubbed(own, scrub) for own in value]
    return scrub(value) if isinstance(value, str) else value


def _export_run(folder: Path, target: Path) -> dict[str, Any]:
    manifest = read_manifest(folder)
    scrub, file = _scrubber(folder, manifest), Path(manifest["notebook"]["file"]).name
    names = [
        name
        for name in manifest["outputs"]
        if ".." not in Path(name).parts and not Path(name).is_absolute()
    ]
    for name in (name for name in names if name != file):
        make_folder((target / name).parent)
        with reading(folder / name):
            if name.endswith(TEXT_FILES):
                write_text(target / name, scrub((folder / name).read_text(encoding="utf-8")))
            elif name == "results.nc":
                results = open_results(folder)
                save_results(results.assign_attrs(_scrubbed(results.attrs, scrub)), target / name)
            else:
                shutil.copyfile(folder / name, target / name)
    with reading(folder / file):
        notebook = nbformat.from_dict(_scrubbed(nbformat.read(folder / file, 4), scrub))
    notebook.metadata.pop("papermill", None)
    write_text(target / file, nbformat.writes(notebook))
    title = (
        re.search(r"^# (.+)", notebook.cells[0].source, re.MULTILINE) if notebook.cells else None
    )
    write_text(
        target / "notebook.html",
        render("regeval.runner", "notebook.html", title=target.name, **notebook_html(notebook)),
    )
    manifest = _scrubbed(manifest, scrub)
    write_text(target / NAME, json.dumps(manifest, indent=2, ensure_ascii=False) + "\n")
    claims = target / "tables" / "claims.csv"
    return {
        "name": target.name,
        "title": title[1] if title else manifest["notebook"]["name"],
        "manifest": manifest,
        "data": open_results(target).attrs.get("data", "") if "results.nc" in names else "",
        "claims": pd.read_csv(claims, dtype=str, keep_default_na=False)
        if claims.exists()
        else None,
        "figures": [
            name.removesuffix(".png")
            for name in names
            if name.startswith("figures/") and name.endswith(".png")
        ],
        "tables": [
            name.removesuffix(".csv")
            for name in names
            if name.startswith("tables/") and name.endswith(".csv")
        ],
        "files": [name for name in names if "/" not in name],
    }


def export_site(folders: Sequence[Path], out: Path, title: str) -> Path:
    """Write the site, in place of an earlier one; return its index."""
    if out.exists() and not (out / MARKER).exists() and (out.is_file() or any(out.iterdir())):
        raise InputError(f"{out} exists and is not an earlier export; choose another --out")
    ordered = sorted(folders, key=lambda folder: read_manifest(folder)["notebook"]["file"])
    with tempfile.TemporaryDirectory(
        prefix=".export-", dir=make_folder(out.absolute().parent)
    ) as scratch:
        site = make_folder(Path(scratch, "site"))
        runs: list[dict[str, Any]] = []
        for folder in ordered:
            name = folder.absolute().name
            target = site / (f"{name}-{len(runs) + 1}" if (site / name).exists() else name)
            runs.append(_export_run(folder, make_folder(target)))
        write_text(
            site / "index.html", render("regeval.runner", "supplement.html", title=title, runs=runs)
        )
        # Only what an earlier export wrote is replaced, so a .git folder or a CNAME file stays.
        written = sorted(entry.name for entry in site.iterdir())
        earlier = (
            (out / MARKER).read_text(encoding="utf-8").splitlines()
            if (out / MARKER).exists()
            else []
        )
        write_text(out / MARKER, "\n".join(sorted({*written, *earlier})))
        for entry in out.iterdir():
            if entry.name in (*earlier, *written):
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
        for name in written:
            shutil.move(site / name, out / name)
    return out / "index.html"
