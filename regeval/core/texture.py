"""The texture model: a Gaussian over the principal components of registered images.

    image = mean + P b,    with each parameter b[m] drawn from N(0, variance[m])

`plain_parameters` is the definition. `fit_texture` finds the same parameters from the N x N Gram
matrix, so that it reads each image once and never holds them all.

Twining et al., Evaluating Registration Without Ground Truth, section III.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from regeval.engine.rows import Row, block_spans, layout_of, subject_rows, tree_sum
from regeval.engine.tasks import compute, single_threaded_blas, task
from regeval.errors import InputError, listed, warn
from regeval.kernels.gram import ProductSums, add_sums, missing_bits, row_mean, sums_of_rows
from regeval.stack.layout import Layout
from regeval.stack.stacks import sources_of

LEAST_IMAGES = 3

# Squared distances this far below the images' own size are rounding, not variation.
RELATIVE_ZERO = 1e-12


def plain_parameters(images: np.ndarray, normalise: bool = True) -> np.ndarray:
    """The parameters (N, modes) of images (N, voxels), over the root of the voxel count.

    >>> plain_parameters(np.array([[0.0, 0], [1, 1], [5, 5]]), normalise=False).round(6).tolist()
    [[-2.0], [-1.0], [3.0]]
    """
    if normalise:
        images = (images - images.mean(axis=1, keepdims=True)) / images.std(axis=1, keepdims=True)
    centred = images - images.mean(axis=0)
    _, _, modes = np.linalg.svd(centred, full_matrices=False)
    parameters = centred @ modes[: np.linalg.matrix_rank(centred)].T
    return _with_fixed_signs(parameters / np.sqrt(images.shape[1]))


def _with_fixed_signs(parameters: np.ndarray) -> np.ndarray:
    """Each mode points towards its most extreme subject, whatever the order of the subjects."""
    extreme_subjects = np.abs(parameters).argmax(axis=0)
    extremes = parameters[extreme_subjects, np.arange(parameters.shape[1])]
    return parameters * np.sign(extremes)


def mode_variances(parameters: np.ndarray) -> np.ndarray:
    return (parameters**2).sum(axis=0) / (len(parameters) - 1)


@dataclass(frozen=True, eq=False)
class Gram:
    """Inner products a voxel of images less their own means."""

    covariance: np.ndarray
    means: np.ndarray

    @classmethod
    def from_sums(cls, total: ProductSums, shifts: np.ndarray) -> Gram:
        offsets = total.sums / total.n_voxels
        covariance = total.products / total.n_voxels - np.outer(offsets, offsets)
        means = shifts + offsets
        rounding = RELATIVE_ZERO * offsets**2 + (RELATIVE_ZERO * means) ** 2
        is_constant = np.diag(covariance) <= rounding
        covariance[is_constant] = 0
        covariance[:, is_constant] = 0
        return cls(covariance, means)

    @property
    def deviations(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    def products(self, normalise: bool, whole: Gram | None = None) -> np.ndarray:
        """Inner products whose differences give mean squared distances between images.

        A part of the images is normalised by the means and deviations of the `whole`.
        """
        whole = whole or self
        if not normalise:
            offsets = self.means - self.means.mean()
            return self.covariance + np.outer(offsets, offsets)
        offsets = self.means - whole.means
        products = self.covariance + np.outer(offsets, offsets)
        return products / np.outer(whole.deviations, whole.deviations)


def principal_parameters(products: np.ndarray, n_modes: int | None = None) -> np.ndarray:
    """Each subject's unscaled coordinates on the non-zero modes, largest first: (N, modes).

    >>> points = np.array([[0.0], [1.0], [5.0]])
    >>> principal_parameters(points @ points.T).round(6).ravel().tolist()
    [-2.0, -1.0, 3.0]
    """
    centred = products - products.mean(axis=0) - products.mean(axis=1)[:, None] + products.mean()
    with single_threaded_blas():
        values, vectors = np.linalg.eigh(centred)
    least_value = RELATIVE_ZERO * np.diag(products).mean()
    largest_first = np.flatnonzero(values > least_value)[::-1]
    kept = largest_first[:n_modes]
    return _with_fixed_signs(vectors[:, kept] * np.sqrt(values[kept]))


def mixing_weights(training: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Weights (M, N) on the training examples that give the points at `parameters` (M, modes)."""
    eigenvalues = (training**2).sum(axis=0)
    return 1 / len(training) + (parameters / eigenvalues) @ training.T


@dataclass(frozen=True, eq=False)
class TextureFit:
    """The texture model of a stack, over those `voxels` that are in the mask and never NaN."""

    stack: xr.DataArray
    voxels: np.ndarray
    gram: Gram
    normalise: bool
    parameters: np.ndarray

    def synthesise(self, parameters: np.ndarray) -> np.ndarray:
        """The images at parameters (M, modes), each a weighted sum of the stack's images."""
        weights = mixing_weights(self.parameters, parameters)
        offsets = np.zeros(len(weights))
        if self.normalise:
            weights = weights / self.gram.deviations
            offsets = weights @ self.gram.means
        images = np.asarray(np.tensordot(weights, self.stack.data, axes=1))
        return np.where(self.voxels, (images.T - offsets).T, np.nan)


def fit_texture(
    stack: xr.DataArray, mask: np.ndarray | None, normalise: bool, n_modes: int | None = None
) -> TextureFit:
    """The chunked form of `plain_parameters`, with at most `n_modes` modes."""
    gram, voxels = gram_of(stack, mask, normalise)
    parameters = principal_parameters(gram.products(normalise), n_modes)
    return TextureFit(stack, voxels, gram, normalise, parameters)


def gram_of(
    stack: xr.DataArray, mask: np.ndarray | None, normalise: bool
) -> tuple[Gram, np.ndarray]:
    """Read each image once. Also gives the voxels used: those in the mask and finite in all."""
    layout = layout_of(stack)
    sources = sources_of(stack)
    in_mask = None if mask is None else layout.row(mask)
    prepare = partial(_masked_row, layout=layout, mask=in_mask)
    with subject_rows(stack.data, [prepare] * len(stack)) as (rows, summaries):
        means, missing = zip(*summaries, strict=True)
        gaps = {name: bits for name, bits in zip(sources, missing, strict=True) if bits is not None}
        counted = without_missing(np.ones(len(rows[0]), bool), gaps)
        gram = gram_of_rows(rows, np.array(means), counted)
    used = counted
    if in_mask is not None:
        used = np.zeros_like(in_mask)
        used[in_mask] = counted
    if normalise:
        check_not_constant(gram.deviations, sources, is_masked=not used.all())
    warn_of_duplicates(gram, sources, normalise)
    return gram, np.ascontiguousarray(layout.image(used, stack.shape[1:]))


def _masked_row(
    image: np.ndarray, layout: Layout, mask: np.ndarray | None
) -> tuple[np.ndarray, tuple[float, np.ndarray | None]]:
    """The voxels in the mask, with their mean and their `missing_bits`."""
    row = layout.row(image) if mask is None else layout.row(image)[mask]
    mean = row_mean(row)
    if np.isfinite(mean):
        return row, (mean, None)
    finite = row[np.isfinite(row)]
    return row, (finite.mean(dtype=float) if finite.size else 0.0, missing_bits(row))


def gram_of_rows(rows: Sequence[Row], shifts: np.ndarray, counted: np.ndarray) -> Gram:
    """Accumulated in float64, about `shifts` that lie near the rows' means."""
    parts = [
        task(sums_of_rows, rows=[row[span] for row in rows], shifts=shifts, counted=counted[span])
        for span in block_spans(rows)
    ]
    (total,) = compute([tree_sum(parts, add_sums)])
    return Gram.from_sums(total, shifts)


def without_missing(counted: np.ndarray, gaps: Mapping[str, np.ndarray]) -> np.ndarray:
    """The flags of a row, less the `missing_bits` of each source; with a warning of any loss."""
    counted_bits = np.packbits(counted)
    losses = {source: np.bitwise_count(bits & counted_bits).sum() for source, bits in gaps.items()}
    culprits = [source for source, loss in losses.items() if loss]
    if not culprits:
        return counted
    missing = np.bitwise_or.reduce([gaps[source] for source in culprits])
    left = counted & ~np.unpackbits(missing, count=len(counted)).view(bool)
    if not left.any():
        worst = max(culprits, key=losses.__getitem__)
        raise InputError(f"every voxel is NaN in some image, most of all in {worst}")
    warn(
        f"{counted.sum() - left.sum()} of {counted.sum()} voxels are NaN or infinite in some image "
        f"({listed(culprits, 3)}), and are left out for all subjects"
    )
    return left


def check_group_size(sources: list[str]) -> None:
    if len(sources) < LEAST_IMAGES:
        raise InputError(
            f"a model needs at least three images, but got {len(sources)}: {listed(sources)}"
        )


def check_not_constant(deviations: np.ndarray, sources: list[str], is_masked: bool) -> None:
    """Such an image cannot be normalised."""
    if constant := [source for source, size in zip(sources, deviations, strict=True) if size == 0]:
        where = " over the voxels that are scored" if is_masked else ""
        raise InputError(f"{listed(constant)}: the image is constant{where}, so it shows nothing")


def warn_of_duplicates(gram: Gram, sources: list[str], normalise: bool) -> None:
    products = gram.products(normalise)
    sizes = np.add.outer(np.diag(products), np.diag(products))
    twins = np.argwhere(np.triu(sizes - 2 * products <= RELATIVE_ZERO * sizes, 1))
    if len(twins):
        pairs = listed((f"{sources[a]} = {sources[b]}" for a, b in twins), 3)
        warn(f"duplicate images, which bias the score: {pairs}")
