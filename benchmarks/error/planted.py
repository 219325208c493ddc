"""Pairs whose true alignment is known, and "registrations" of them with planted errors.

A pair that lies aligned is first moved by a simulated rigid transform, so that the answer is not
the starting pose. A pair with landmarks gets the same errors on top of its best registration.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.shared.data import random_field
from benchmarks.shared.pairs import Pair, unit_scale
from regeval.warps.fields import endpoints
from regeval.warps.resample import linear

MOVE = 3  # tolerances: the simulated shift of an aligned pair
TURN = 4  # degrees: its simulated turn
SIZES = (0.3, 0.55, 1.55, 2, 3)  # tolerances: the mean lengths of the planted errors
BUMP = 4  # tolerances: the height of the local error
BUMP_RADIUS = 1.25  # heights, within which it has its full height
SMOOTHNESS = 0.15  # of the image's longest side
TISSUE = 0.15  # of the bright level
MASK_RADIUS = 5  # voxels of the finest spacing, round each landmark

Fields = dict[str, np.ndarray]


class Truth(NamedTuple):
    """Points (K, ndim) of the fixed image, and their true matches, in voxels."""

    points: np.ndarray
    matches: np.ndarray

    def errors(self, field: np.ndarray, spacing: np.ndarray) -> np.ndarray:
        misses = self.points + linear(field, self.points, extend=True) - self.matches
        return np.linalg.norm(misses * spacing, axis=1)


def _direction(rng: np.random.Generator, ndim: int) -> np.ndarray:
    vector = rng.normal(size=ndim)
    return vector / np.linalg.norm(vector)


def _rotation(rng: np.random.Generator, ndim: int, degrees: float) -> np.ndarray:
    axis = _direction(rng, 3) if ndim == 3 else np.array([0, 0, rng.choice([-1, 1])])
    return Rotation.from_rotvec(degrees * axis, degrees=True).as_matrix()[:ndim, :ndim]


def tissue(image: np.ndarray) -> np.ndarray:
    """By a plain threshold, so that the truth does not rest on regeval's own foreground."""
    return ndimage.gaussian_filter(unit_scale(image), 1) > TISSUE


def moved_rigidly(pair: Pair, tolerance: float, seed: int) -> Pair:
    """Its landmarks are a large random sample of the tissue that stays in view."""
    rng = np.random.default_rng(seed)
    shape = np.array(pair.fixed.shape)
    middle = (shape - 1) / 2
    matrix = _rotation(rng, len(shape), TURN) * pair.spacing / pair.spacing[:, None]
    shift = MOVE * tolerance * _direction(rng, len(shape)) / pair.spacing
    offset = middle + shift - matrix @ middle
    inverse = np.linalg.inv(matrix)
    beyond = float(np.percentile(pair.moving, 1))
    moving = ndimage.affine_transform(pair.moving, inverse, -inverse @ offset, cval=beyond)
    indices = pair.grid.indices()
    matches = indices @ matrix.T + offset
    is_seen = ((matches >= 0) & (matches <= shape - 1)).all(axis=-1)
    points = rng.choice(np.argwhere(tissue(pair.fixed) & is_seen), 2000)
    landmarks = np.float64(points), matches[tuple(points.T)]
    field = np.float32(matches - indices)
    return replace(pair, moving=moving, landmarks=landmarks, true_field=field)


def round_the_landmarks(pair: Pair) -> np.ndarray:
    is_far = np.ones(pair.fixed.shape, bool)
    voxels = np.clip(np.rint(pair.landmarks[0]), 0, np.array(is_far.shape) - 1).astype(int)
    is_far[tuple(voxels.T)] = False
    return ndimage.distance_transform_edt(is_far, pair.spacing / pair.spacing.min()) <= MASK_RADIUS


def _bump(pair: Pair, height: float, rng: np.random.Generator) -> np.ndarray:
    """At one of the half of the landmarks that lie nearest to their middle."""
    points = pair.landmarks[0]
    from_middle = np.linalg.norm((points - points.mean(axis=0)) * pair.spacing, axis=1)
    centre = rng.choice(points[from_middle <= np.median(from_middle)])
    distances = np.linalg.norm((pair.grid.indices() - centre) * pair.spacing, axis=-1)
    share = np.clip(3 - 2 * distances / (BUMP_RADIUS * height), 0, 1)
    vector = height * _direction(rng, len(centre)) / pair.spacing
    return (share**2 * (3 - 2 * share))[..., None] * vector


def planted(pair: Pair, best: np.ndarray, tolerance: float, seed: int) -> Fields:
    """The `best` field, none at all, and the best with each kind and size of error."""
    rng = np.random.default_rng([seed, 1])
    points, spacing = pair.landmarks[0], pair.spacing
    ndim = len(spacing)
    width = SMOOTHNESS * (spacing * pair.fixed.shape).max()
    offsets = (endpoints(np.zeros_like(best)) - points.mean(axis=0)) * spacing
    fields = {"best": best, "none": np.zeros_like(best)}
    for size in SIZES:
        errors = {
            "shift": np.ones_like(best) * _direction(rng, ndim) / spacing,
            "turn": offsets @ (_rotation(rng, ndim, 1) - np.eye(ndim)).T / spacing,
            "smooth": random_field(pair.fixed.shape, spacing, width, 1, rng.integers(2**31)),
        }
        for kind, error in errors.items():
            length = np.linalg.norm(linear(error, points, extend=True) * spacing, axis=1).mean()
            fields[f"{kind} {size}"] = np.float32(best + error * size * tolerance / length)
    fields["bump"] = np.float32(best + _bump(pair, BUMP * tolerance, rng))
    return fields
