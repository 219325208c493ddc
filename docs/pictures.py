"""Make the manual's pictures again: of the tutorial's report, and of the tables in evidence/.

    python docs/pictures.py

It needs Chromium on the PATH.
"""

import io
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import Page, sync_playwright

import regeval
from regeval.output.figures import new_figure, png_of, series_style, styled

DOCS = Path(__file__).parent
FIGURES = DOCS / "figures"
CELL = re.compile(r"^```\{code-cell\}\n(?:---\n.*?---\n)?(.*?)^```", re.MULTILINE | re.DOTALL)
WIDTH = 1340  # of the browser's window
MARGIN = 4

GROUPS = {
    "oasis C": "Brain slices",
    "oasis skulls C": "Brain slices with skulls",
    "miccai coronal C": "Brain slices, MICCAI",
    "miccai cortex C": "Cortex, 3D",
    "hippocampus C": "Hippocampus, 3D",
    "acdc C": "Hearts, ACDC",
    "acdc systole C": "Hearts at systole, ACDC",
    "sunnybrook C": "Hearts, Sunnybrook",
    "echo C": "Echo",
    "head and neck C": "Head-and-neck CT, 3D",
}
PAIRS = {
    "oasis C": "Brain slices to a template (10)",
    "acdc to systole": "ACDC, to systole (36)",
    "acdc to diastole": "ACDC, to diastole (36)",
    "acdc volumes to diastole": "ACDC, to diastole, 3D (15)",
    "sunnybrook to systole": "Sunnybrook, to systole (22)",
    "sunnybrook to diastole": "Sunnybrook, to diastole (22)",
    "simulated contrasts": "Hearts, simulated contrast (22)",
    "echo": "Echo (19)",
    "head and neck C": "CT to a template, 3D (9)",
    "liver": "Breathing livers, 3D (2)",
    "retina": "Retinas, two modalities (6)",
    "histology": "Histology, two stains (6)",
    "middlebury": "Middlebury (4)",
}
MEASURES = {
    "rho": ("Rank correlation ρ", 1),
    "wrong": ("Wrong winners (%)", 32),
    "power": ("Power (%)", 100),
}


def evidence(file: str, score: str, key: str, names: dict[str, str]) -> pd.DataFrame:
    table = pd.read_csv(DOCS / "evidence" / file)
    chosen = table[(table.score == score) & (table.region == "no mask")]
    return chosen.set_index(key).loc[list(names)].rename(index=names)


@styled()
def ranking_figure() -> Figure:
    parts = {
        "Groups": evidence("verdict-held-out.csv", "misfit", "group", GROUPS),
        "Pairs (how many)": evidence("pairs-held-out.csv", "misregistration", "set", PAIRS),
    }
    ratios = [len(table) for table in parts.values()]
    figure, grid = new_figure(2, 3, 5.6, sharex="col", sharey="row", height_ratios=ratios)
    for panels, (title, table) in zip(grid, parts.items(), strict=True):
        rows = np.arange(len(table))
        for axes, (column, (label, most)) in zip(panels, MEASURES.items(), strict=True):
            axes.plot(table[column], rows, ls="", ms=5, label="All methods", **series_style(0))
            better = table[f"{column}, better"]
            axes.plot(better, rows, ls="", ms=5, mfc="none", label="Better half", **series_style(1))
            axes.set(xlim=(-0.04 * most, 1.04 * most), xlabel=label)
            axes.grid(axis="y", color="0.9")
            axes.label_outer()
        panels[0].set(yticks=rows, yticklabels=table.index, ylim=(len(rows) - 0.5, -0.5))
        panels[0].set_ylabel(title, weight="bold")
    figure.align_ylabels()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def tutorial_result():
    names = {}
    for cell in CELL.findall((DOCS / "tutorial.md").read_text("utf-8")):
        exec(cell, names)
        if "result" in names:
            return names["result"]


def photograph(page: Page, first: str, last: str) -> np.ndarray:
    """From the top of one element to the bottom of another."""
    page.evaluate("scrollTo(0, 0)")
    top = max(page.locator(first).first.bounding_box()["y"] - MARGIN, 0)
    box = page.locator(last).first.bounding_box()
    clip = {"x": 0, "y": top, "width": WIDTH, "height": box["y"] + box["height"] + MARGIN - top}
    return np.array(Image.open(io.BytesIO(page.screenshot(clip=clip, full_page=True))))


def save(name: str, *parts: np.ndarray) -> None:
    Image.fromarray(np.vstack(parts)).save(FIGURES / f"{name}.png", optimize=True)


def planted_result():
    """The bundled brain against itself, and a simulated field that is 12 mm off in one place."""
    brain = regeval.open_stack(DOCS.parent / "data" / "template_t1.nii.gz")
    voxels = np.moveaxis(np.indices(brain.shape[1:]), 0, -1)
    distances = np.linalg.norm(voxels - np.multiply(brain.shape[1:], [0.38, 0.6, 0.55]), axis=-1)
    field = np.exp(-((distances / 16) ** 2))[..., None] * [12, 0, 0]
    return regeval.compare_pairs(brain, brain, {"simulated": field[None]}, tolerance=3)


@contextmanager
def page_of(result) -> Iterator[Page]:
    with TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 760}, reduced_motion="reduce")
        page.goto(regeval.save_page(result, Path(folder, "report.html")).as_uri())
        yield page


def photograph_viewer() -> None:
    with page_of(planted_result()) as page:
        page.select_option("#mode", "colour")
        save("report-viewer", photograph(page, "#cases .controls", ".panes"))


def photograph_report() -> None:
    with page_of(tutorial_result()) as page:
        page.select_option("#method", label="affine")
        verdict = photograph(page, ".verdict", ".scores + .note")
        save("report-verdict", verdict)
        page.wait_for_selector("#viewer:not([aria-busy]) canvas")
        save("report", verdict, photograph(page, ".panes", "#at-cursor"))
        page.locator("h2 + .chart img").first.screenshot(path=FIGURES / "report-ranking.png")
        page.click("#start-clicking")
        save("report-clicking", photograph(page, "#clicker .bar", "#click-help"))


if __name__ == "__main__":
    (FIGURES / "ranking.png").write_bytes(png_of(ranking_figure(), 150))
    photograph_report()
    photograph_viewer()
