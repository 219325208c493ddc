"""The README's Python with no compiled kernels, against the same run with them.

Each run has a process of its own. Python's bytecode is cached for both.
"""

import argparse
import re
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.shared.settings import sized
from benchmarks.shared.timing import cost_of_python

README = Path(__file__).parents[2] / "README.md"
TURNS = sized(3, tiny=1)
ONE_KERNEL = (
    "import numpy, regeval; regeval.warp(numpy.eye(4)[None], numpy.zeros((1, 4, 4, 2))).load()"
)


def run(options: argparse.Namespace) -> None:
    (example,) = re.findall(r"```python\n(.*?)```", README.read_text("utf-8"), re.DOTALL)
    words = ["-c", sized(example, tiny=ONE_KERNEL)]
    runs = []
    for _ in range(TURNS):
        with tempfile.TemporaryDirectory() as scratch:
            costs = [
                cost_of_python(words, Path(scratch), NUMBA_CACHE_DIR=scratch) for _ in range(2)
            ]
        runs.append([cost.processor_seconds for cost in costs])
    first, second = np.transpose(runs)
    ratios = first / second
    print(
        f"first run {np.median(first):.1f} s of the processor, second {np.median(second):.1f} s: "
        f"{np.median(ratios):.2f}x ({ratios.min():.2f} to {ratios.max():.2f})"
    )
