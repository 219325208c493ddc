"""A paper's supplement: a static site of finished runs, free of this machine's paths."""

import html
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import nbformat
import pandas as pd
from latex2mathml.converter import convert
from nbconvert import HTMLExporter
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath
from pygments.formatters import HtmlFormatter

from regeval.errors import InputError, warn
from regeval.io.text import reading
from regeval.output.files import make_folder, write_text
from regeval.output.folder import OutputFolder
from regeval.output.results import load_results, results_if_valid, save_results
from regeval.output.text import latex_text, render
from regeval.runner.manifest import NAME, read_manifest, run_folders, write_manifest
from regeval.runner.notebooks import cells_digest
from regeval.runner.runs import SITE
from regeval.runner.scrubbing import REMOVED, Scrubber, input_paths, is_folder
from regeval.runner.sweeps import name_part

_STAND_INS = {
    **dict.fromkeys((".html", ".htm", ".svg", ".xml"), html.escape(REMOVED)),
    ".tex": latex_text(REMOVED),
}


class _MathMLRenderer(IPythonRenderer):
    def block_math(self, body: str) -> str:
        return convert(body, display="block")

    def inline_math(self, body: str) -> str:
        return convert(body)


class _Exporter(HTMLExporter):
    def markdown2html(self, source: str) -> str:
        renderer = _MathMLRenderer(escape=False, exclude_anchor_links=True)
        return MarkdownWithMath(renderer=renderer).render(source)


def _as_text(content: bytes) -> str | None:
    is_binary = b"\0" in content or content.startswith(b"%PDF")
    try:
        return None if is_binary else content.decode("utf-8")
    except UnicodeDecodeError:
        return None


def _export_file(source: Path, target: Path, scrubber: Scrubber) -> bool:
    """Whether the file could be freed of local folders, and so was written."""
    if source.suffix == ".nc":
        with suppress(InputError):  # a notebook's own netCDF is treated as any other file
            save_results(scrubber.dataset(load_results(source)), target)
            return True
    with reading(source):
        content = source.read_bytes()
    if (text := _as_text(content)) is not None:
        write_text(target, scrubber.text(text, _STAND_INS.get(source.suffix.lower(), REMOVED)))
    elif scrubber.shows_in(content):
        warn(f"{source} is left out of the site, since it holds the name of a local folder")
        return False
    else:
        make_folder(target.parent)
        target.write_bytes(content)
    return True


def _export_notebook(source: Path, target: Path, scrubber: Scrubber) -> str | None:
    """Write the notebook and its page, and return its title if it has one."""
    with reading(source):
        notebook = nbformat.from_dict(scrubber.value(nbformat.read(source, 4)))
    notebook.metadata.pop("papermill", None)
    write_text(target, nbformat.writes(notebook))
    exporter = _Exporter(
        template_name="basic", exclude_input_prompt=True, exclude_output_prompt=True
    )
    exporter.log.setLevel("ERROR")
    body, _ = exporter.from_notebook_node(notebook)
    css = HtmlFormatter().get_style_defs(".highlight")
    page = render("regeval.runner", "notebook.html", title=target.parent.name, body=body, style=css)
    write_text(target.with_name("notebook.html"), page)
    opening = notebook.cells[0].source if notebook.cells else ""
    title = re.search(r"^# (.+)", opening, re.MULTILINE)
    return title[1] if title else None


def _stems(names: Sequence[str], folder: str, ending: str) -> list[str]:
    chosen = (name for name in names if name.startswith(f"{folder}/") and name.endswith(ending))
    return [name.removesuffix(ending) for name in chosen]


def _export_run(folder: Path, target: Path) -> dict[str, Any]:
    """Write one run, and return its entry for the index."""
    stored = read_manifest(folder)
    scrubber = Scrubber(folder, stored)
    notebook = Path(stored["notebook"]["file"]).name
    names = [
        name
        for name in stored["outputs"]
        if name == notebook or _export_file(folder / name, target / name, scrubber)
    ]
    title = _export_notebook(folder / notebook, target / notebook, scrubber)
    manifest = scrubber.manifest(stored)
    manifest["outputs"] = {name: (target / name).stat().st_size for name in names}
    if stored["notebook"].get("cells") == cells_digest(folder / notebook):
        manifest["notebook"]["cells"] = cells_digest(target / notebook)
    write_manifest(manifest, target)
    claims = None
    if "tables/claims.csv" in names:
        with reading(folder / "tables/claims.csv"):
            claims = pd.read_csv(target / "tables/claims.csv", dtype=str, keep_default_na=False)
    return {
        "name": target.name,
        "title": title or manifest["notebook"]["name"],
        "manifest": manifest,
        "data": results_if_valid(target).attrs.get("data", ""),
        "claims": claims,
        "figures": _stems(names, "figures", ".png"),
        "tables": _stems(names, "tables", ".csv"),
        "files": [name for name in names if "/" not in name],
    }


def _site_names(folders: Sequence[Path]) -> list[str]:
    """Each run's own, unless that is taken or, in a sweep over folders, names one of them."""
    names: list[str] = []
    for folder in folders:
        name = Path(os.path.realpath(folder)).name
        for local in filter(is_folder, input_paths(read_manifest(folder))):
            name = re.sub(rf"={re.escape(name_part(local))}(?=,|-\w{{6}}$)", "=local", name)
        numbered = (f"{name}-{number}" for number in count(len(names) + 1))
        names.append(name if name not in names else next(n for n in numbered if n not in names))
    return names


def _runs_in(paths: Sequence[Path], out: Path) -> list[Path]:
    """A search that starts above the site passes over the site's own copies of runs."""
    site = out.resolve()
    earlier = OutputFolder(out, SITE, "export").earlier()
    exported = {site / name for name, unchanged in earlier.items() if unchanged}
    found: dict[Path, Path] = {}
    for path in paths:
        starts_above = path.resolve() in site.parents
        for folder in run_folders(path):
            if not (starts_above and folder.resolve() / NAME in exported):
                found.setdefault(folder.resolve(), folder)
    if not found:
        raise InputError(f"{out} holds the runs themselves; choose another --out")
    return sorted(found.values(), key=lambda folder: read_manifest(folder)["notebook"]["file"])


def export_site(paths: Sequence[Path], out: Path, title: str) -> Path:
    """Write the runs at or below `paths` in place of an earlier site; return its index."""
    folders = _runs_in(paths, out)
    names = _site_names(folders)
    inputs = [run / name for run in folders for name in (NAME, *read_manifest(run)["outputs"])]
    output = OutputFolder(out, SITE, "export", inputs)
    output.check_is_free_or_ours()
    foreseen = [SITE.seal, *(f"{name}/{NAME}" for name in names)]
    with output.opened(foreseen), output.staging() as site:
        targets = (make_folder(site / name) for name in names)
        runs = list(map(_export_run, folders, targets))
        index = render("regeval.runner", "supplement.html", title=title, runs=runs)
        write_text(site / SITE.seal, index)
        output.commit(site)
    return out / SITE.seal
