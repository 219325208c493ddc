"""Timing two things side by side, on two threads."""

import os
import time
from collections.abc import Callable
from pathlib import Path

import dask
import numpy as np
from scipy.ndimage import center_of_mass

THREADS = 2
SHAPE = (160, 192, 224)
dask.config.set(num_workers=THREADS)
os.environ["REGEVAL_PROGRESS"] = "0"
os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = str(THREADS)


def real_data(name: str) -> Path:
    folder = Path(os.environ.get("REGEVAL_TEST_DATA", ""), name)
    if not folder.is_dir():
        raise SystemExit(f"Set REGEVAL_TEST_DATA to a folder that holds {name}.")
    return folder


def centred(
    volume: np.ndarray, like: np.ndarray | None = None, shape: tuple[int, ...] = SHAPE
) -> np.ndarray:
    """The brains are not aligned, so each is cropped to the shape round its own centre."""
    centre = np.rint(center_of_mass((volume if like is None else like) > 0)).astype(int)
    padded = np.pad(volume, [(size // 2, size // 2) for size in shape])
    return padded[tuple(slice(c, c + size) for c, size in zip(centre, shape, strict=True))]


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The best of several runs; the first also compiles, so use at least two for a kernel."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def report(case: str, ours: float, peer_name: str, peer: float) -> None:
    print(f"{case}: regeval {ours:.3f} s, {peer_name} {peer:.3f} s, {peer / ours:.1f}x as fast")
