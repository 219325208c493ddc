"""Outlines of a picture's tissues or labels, as the data of an SVG path."""

from collections.abc import Iterable, Iterator

import numpy as np
from contourpy import contour_generator
from scipy import ndimage

UNITS_A_PIXEL = 4  # so that whole numbers will do
SHORTEST = 12  # points
SMOOTHINGS = (0.7, 1.2, 2, 3.5, 6)  # pixels
MOST_LENGTH = 25  # of all the lines, in widths of their panel


def tissue_levels(values: np.ndarray) -> np.ndarray:
    """The two levels that part values from 0 to 1 into three classes, by k-means.

    >>> tissue_levels(np.array([0, 0, 0.4, 0.4, 1])).tolist()
    [0.2, 0.7]
    """
    levels = np.array([0.25, 0.7])
    for _ in range(12):
        classes = np.digitize(values, levels).ravel()
        sizes = np.bincount(classes, minlength=3)
        if not sizes.all():
            break
        means = np.bincount(classes, values.ravel()) / sizes
        levels = (means[:-1] + means[1:]) / 2
    return levels


def _lines_at(
    values: np.ndarray, levels: Iterable[float], corner: tuple, smoothing: float = SMOOTHINGS[0]
) -> Iterator[np.ndarray]:
    """Points (across, down), for a panel whose top left `corner` lies there."""
    smooth = ndimage.gaussian_filter(np.asarray(values, np.float32), smoothing)
    contours = contour_generator(z=smooth)
    for level in levels:
        yield from (np.asarray(line) + corner + 0.5 for line in contours.lines(level))


def tissue_lines(values: np.ndarray, levels: np.ndarray, corner: tuple) -> list[np.ndarray]:
    """A fine texture is smoothed until its lines no longer hide the picture."""
    for smoothing in SMOOTHINGS:
        lines = list(_lines_at(values, levels, corner, smoothing))
        if sum(map(len, lines)) <= MOST_LENGTH * np.sqrt(values.size):
            break
    return lines


def outlines(labels: np.ndarray, corner: tuple) -> Iterator[np.ndarray]:
    for label in np.setdiff1d(labels, [0]):
        yield from _lines_at(labels == label, [0.5], corner)


def path_data(lines: Iterable[np.ndarray]) -> str:
    """The longest line first.

    >>> path_data([np.transpose([np.arange(13), np.ones(13)])])
    'M0 4l8 0 8 0 8 0 8 0 8 0 8 0'
    """
    pieces = []
    for line in sorted(lines, key=len, reverse=True):
        if len(line) < SHORTEST:
            break
        points = np.rint(UNITS_A_PIXEL * np.vstack([line[:-1:2], line[-1]])).astype(int)
        steps = " ".join(map(str, np.diff(points, axis=0).ravel().tolist())).replace(" -", "-")
        pieces.append(f"M{points[0, 0]} {points[0, 1]}l{steps}")
    return "".join(pieces)
