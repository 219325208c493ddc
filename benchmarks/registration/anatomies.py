"""`affine` and `fluid` with their defaults, beside Greedy and ANTsPy, on several anatomies.

Every tool gets the same files, reference and two threads. Where the headers do not align a group,
each peer is run with and without its affine stage, and the better is reported.
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

import regeval
from benchmarks.shared.anatomies import ANATOMIES, overlap_of, reference_of, write_group
from benchmarks.shared.experiments import add_set_options
from benchmarks.shared.peers import ants_syn, greedy
from benchmarks.shared.settings import uses_peers
from benchmarks.shared.timing import timed

PEERS = {"Greedy": greedy, "ANTsPy": ants_syn} if uses_peers() else {}

Result = tuple[float, float]  # overlap, and seconds a subject


def by_regeval(folder: Path, reference: str, method: str, **settings: str) -> Result:
    images = regeval.open_subjects(folder / "images")
    fields, elapsed = timed(
        lambda: regeval.register(images, method, reference=reference, **settings).compute()
    )
    return overlap_of(folder, fields), elapsed / (len(images) - 1)


def by_peer(folder: Path, reference: str, tool: Callable[..., None], with_affine: bool) -> Result:
    fixed = folder / "images" / f"{reference}.nii.gz"
    others = [file for file in sorted(fixed.parent.iterdir()) if file != fixed]
    out = Path(tempfile.mkdtemp(dir=folder))
    _, elapsed = timed(lambda: [tool(fixed, one, out, with_affine=with_affine) for one in others])
    fields = regeval.open_fields(out / "s*.nii.gz").compute()
    still = (0 * fields[:1]).assign_coords(subject=[reference])
    return overlap_of(folder, xr.concat([fields, still], "subject")), elapsed / len(others)


def add_options(parser: argparse.ArgumentParser) -> None:
    add_set_options(parser, list(ANATOMIES))


def run(options: argparse.Namespace) -> None:
    warnings.simplefilter("always", regeval.InputWarning)
    for name in options.only or ANATOMIES:
        anatomy = ANATOMIES[name]
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            subjects = anatomy.design if options.design else anatomy.held_out
            if not (n_subjects := write_group(anatomy, subjects, folder)):
                continue
            reference = reference_of(folder)
            regeval.register(folder / "images" / "s0[01].nii.gz")  # compile
            results = {
                "as supplied": by_regeval(folder, reference, "affine", align="none"),
                "affine": by_regeval(folder, reference, "affine"),
                "plain-fluid": by_regeval(folder, reference, "plain-fluid"),
                "fluid": by_regeval(folder, reference, "fluid"),
            }
            stages = [False] if anatomy.is_aligned else [False, True]
            if np.isnan(results["as supplied"][0]):
                stages = [True]
            for peer, tool in PEERS.items():
                results[peer] = max(by_peer(folder, reference, tool, stage) for stage in stages)
        cells = [f"{key} {overlap:.3f} ({each:.2f} s)" for key, (overlap, each) in results.items()]
        print(f"{name}, {n_subjects} subjects: {', '.join(cells)}", flush=True)
