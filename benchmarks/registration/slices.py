"""The overlap, time and least Jacobian of every method, on 36 OASIS slices."""

import argparse

import numpy as np

import regeval
from benchmarks.shared.anatomies import OASIS
from benchmarks.shared.groups import as_supplied
from benchmarks.shared.settings import sized
from benchmarks.shared.timing import timed
from regeval.registration.methods import METHODS
from regeval.warps.jacobian import least_corner_determinant

SUBJECTS = sized(slice(36), tiny=slice(3))
DEFAULT_METHODS = sized(METHODS, tiny=("affine", "groupwise"))


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=METHODS,
        default=DEFAULT_METHODS,
        metavar="METHOD",
        help="for the slices",
    )


def _measure(images: np.ndarray, labels: np.ndarray, method: str) -> str:
    regeval.register(images[:2], method, stiffness=8)  # compile
    fields, elapsed = timed(lambda: regeval.register(images, method).compute())
    warped = regeval.warp(labels, fields, interpolation="nearest")
    overlap = float(regeval.generalised_overlap(warped).value)
    least = min(least_corner_determinant(field).min() for field in fields.to_numpy())
    return f"overlap {overlap:.3f}, {elapsed:.0f} s, least Jacobian {least:.3f}"


def run(options: argparse.Namespace) -> None:
    images, labels = as_supplied(OASIS, SUBJECTS)
    for method in options.methods:
        print(f"{method}: {_measure(images, labels, method)}", flush=True)
