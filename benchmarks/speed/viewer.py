"""What the viewer's volumes cost `regeval compare`, and how quick the viewer is in Chromium.

The subjects are those of the benchmark `compare`, at 1 mm. Chromium draws without a GPU.
"""

import argparse
import os
import shutil
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.speed import compare

N_OPENED = 8
N_STEPS = 40
# Both give milliseconds, up to the frame that shows the result.
OPEN_THE_NEXT = """async () => {
  const start = performance.now();
  document.getElementById("next").click();
  while (document.getElementById("viewer").ariaBusy) await new Promise(requestAnimationFrame);
  await new Promise(requestAnimationFrame);
  return performance.now() - start;
}"""
TURN_THE_WHEEL = """async (step) => {
  const start = performance.now();
  const plane = document.querySelectorAll("#planes canvas")[step % 3];
  plane.dispatchEvent(new WheelEvent("wheel", { deltaY: step % 2 ? 100 : -100 }));
  await new Promise((shown) => requestAnimationFrame(() => setTimeout(shown)));
  return performance.now() - start;
}"""


def _in_the_browser(report: Path, n_cases: int) -> tuple[list[float], list[float]]:
    program = os.environ.get("REGEVAL_TEST_BROWSER") or shutil.which("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=["--disable-gpu"])
        page = browser.new_page(viewport={"width": 1366, "height": 768}, reduced_motion="reduce")
        page.goto(report.absolute().as_uri())
        page.locator("#planes").scroll_into_view_if_needed()
        openings = [page.evaluate(OPEN_THE_NEXT) for _ in range(min(N_OPENED, n_cases - 1))]
        return openings, [page.evaluate(TURN_THE_WHEEL, step) for step in range(N_STEPS)]


def add_options(parser: argparse.ArgumentParser) -> None:
    compare.add_subject_options(parser)


def run(options: argparse.Namespace) -> None:
    for n_subjects, subset in compare.subsets(options):
        # In turns, since a machine's speed wanders.
        turns = [
            [compare.compare(subset, *flags)[0] for flags in (["--viewer-mb=0"], [])]
            for _ in range(options.turns)
        ]
        without, kept = np.transpose(turns)
        files = list((subset / "out" / "viewer").iterdir())
        megabytes = sum(file.stat().st_size for file in files) / 1e6
        print(
            f"{n_subjects} subjects: {np.median(kept):.1f} s with {len(files)} volumes of "
            f"{megabytes:.1f} MB, {np.median(without):.1f} s without; "
            f"ratio {np.median(kept / without):.2f}"
        )
        openings, steps = _in_the_browser(subset / "out" / "report.html", n_subjects)
        print(f"a case opens in {np.median(openings):.0f} ms, at most {max(openings):.0f}")
        print(f"a slice follows the wheel in {np.median(steps):.0f} ms, at most {max(steps):.0f}")
