"""Outlines of a picture's tissues or labels, as the data of an SVG path."""

from collections.abc import Iterable, Iterator

import numpy as np
from contourpy import contour_generator
from scipy import ndimage

UNITS_A_PIXEL = 4  # so that whole numbers will do
SHORTEST = 12  # points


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


def lines_at(values: np.ndarray, levels: Iterable[float], corner: tuple) -> Iterator[np.ndarray]:
    """Points (across, down), for a panel whose top left `corner` lies there."""
    contours = contour_generator(z=ndimage.gaussian_filter(np.asarray(values, np.float32), 0.7))
    for level in levels:
        yield from (np.asarray(line) + corner + 0.5 for line in contours.lines(level))


def outlines(labels: np.ndarray, corner: tuple) -> Iterator[np.ndarray]:
    for label in np.setdiff1d(labels, [0]):
        yield from lines_at(labels == label, [0.5], corner)


def path_data(lines: Iterable[np.ndarray], most_characters: float) -> str:
    """The longest lines that fit.

    >>> path_data([np.transpose([np.arange(13), np.ones(13)])], 100)
    'M0 4l8 0 8 0 8 0 8 0 8 0 8 0'
    """
    data = ""
    for line in sorted(lines, key=len, reverse=True):
        if len(line) < SHORTEST:
            break
        points = np.rint(UNITS_A_PIXEL * np.vstack([line[:-1:2], line[-1]])).astype(int)
        steps = " ".join(map(str, np.diff(points, axis=0).ravel().tolist())).replace(" -", "-")
        piece = f"M{points[0, 0]} {points[0, 1]}l{steps}"
        if len(data) + len(piece) <= most_characters:
            data += piece
    return data
