"""The combined shape and texture appearance model of Cootes, Edwards and Taylor (1998)."""

import numpy as np
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.group import GroupLike
from regeval.core.lazy import each_subject
from regeval.core.stacks import StackLike, grid_of, make_stack, subjects_of, with_data
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_choice, check_count
from regeval.models.gram import RELATIVE_ZERO
from regeval.models.pca import mode_variances, principal_parameters
from regeval.models.texture import check_group_size
from regeval.warps.algebra import fit_affine
from regeval.warps.fields import endpoints, transformed, voxel_map
from regeval.warps.inverse import preimages
from regeval.warps.pairing import pair_with_fields
from regeval.warps.pull import subject_points
from regeval.warps.resample import linear

POSES = ("affine", "similarity", "none")
FOREGROUND = 0.1  # of the way from the mean texture's darkest value to its bright level


def _fit_similarity(points: np.ndarray, images: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Procrustes' rotation and scale, which are found in millimetres."""
    source, target = ((part - part.mean(axis=0)) * spacing for part in (points, images))
    u, sizes, vt = np.linalg.svd(target.T @ source)
    signs = np.r_[np.ones(len(sizes) - 1), np.sign(np.linalg.det(u @ vt))]
    matrix = np.eye(len(spacing) + 1)
    matrix[:-1, :-1] = (
        (u * signs) @ vt * (sizes @ signs) / (source**2).sum() * spacing / spacing[:, None]
    )
    matrix[:-1, -1] = images.mean(axis=0) - matrix[:-1, :-1] @ points.mean(axis=0)
    return matrix


def _texture(
    image: np.ndarray, field: np.ndarray, *, matrix: np.ndarray, source: str
) -> tuple[np.ndarray, float, float]:
    """The shape-free image at zero mean and unit variance, and the mean and deviation it had."""
    if not np.isfinite(field).all():
        raise InputError(f"the field for {source} holds NaN, so its shape cannot be modelled")
    values = linear(
        np.nan_to_num(image), subject_points(field, matrix, image.shape, source), extend=True
    )
    mean, deviation = values.mean(dtype=float), values.std(dtype=float)
    if deviation <= 1e-6 * abs(mean):
        raise InputError(f"{source}: the image is constant, so it shows nothing")
    return np.asarray((values - mean) / deviation, np.float32), mean, deviation


def _without_pose(
    image: np.ndarray,
    field: np.ndarray,
    *,
    matrix: np.ndarray,
    grid: Grid,
    foreground: np.ndarray,
    pose: str,
) -> tuple[np.ndarray, np.ndarray]:
    """The subject's shape as a displacement, and its image, both with its pose undone."""
    indices, ends = grid.indices(), endpoints(field)
    pairs = indices[foreground].astype(float), ends[foreground].astype(float)
    fitted = np.eye(grid.ndim + 1)
    if pose != "none":
        fitted = fit_affine(*pairs) if pose == "affine" else _fit_similarity(*pairs, grid.spacing)
    shape = transformed(ends, np.linalg.inv(fitted)) - indices
    return shape, linear(np.nan_to_num(image), transformed(indices, matrix @ fitted), extend=True)


def _scaled_products(centred: np.ndarray, least_variance: float) -> np.ndarray:
    """Inner products of unit total variance; none where the variation is only rounding."""
    rows = centred.reshape(len(centred), -1)
    blocks = (block.astype(float) for block in np.array_split(rows, rows.size // 2**22 + 1, axis=1))
    products = np.sum([block @ block.T for block in blocks], axis=0)
    variance = np.trace(products) / rows.size
    return (
        products / np.trace(products) * (len(rows) - 1)
        if variance > least_variance
        else 0 * products
    )


class AppearanceModel:
    """PCA of shape and texture together: `x = mean + Qs c` and `g = mean + Qg c`.

    Shape and texture are scaled to the same total variance, and all images are held in memory.

    Parameters
    ----------
    images
        The original images.
    fields
        Any registration's fields for them, which give the correspondence.
    n_modes
        The most modes to keep. By default every non-zero mode is kept.
    pose
        What is taken out of each shape, and of its image: "affine", "similarity" or "none".

    Attributes
    ----------
    images : xarray.DataArray
        The training images on the model's grid, normalised in pose and intensity. Samples are
        comparable with these.
    parameters : numpy.ndarray
        Their parameters `c`, shape (N, modes).
    variances : numpy.ndarray
        Each mode's variance, with N - 1 in the denominator.
    """

    def __init__(
        self, images: GroupLike, fields: StackLike, n_modes: int | None = None, pose: str = "affine"
    ) -> None:
        check_choice("pose", pose, POSES)
        if n_modes is not None:
            n_modes = check_count("n_modes", n_modes, 1)
        fields, members = pair_with_fields(images, fields, "images")
        check_group_size([member.source for member in members])
        grid = grid_of(fields)
        inputs = [
            ((member.data, field), voxel_map(grid, member.grid, member.source), member.source)
            for member, field in zip(members, each_subject(fields.data), strict=True)
        ]
        textures, means, deviations = map(
            np.array,
            zip(
                *compute([task(_texture, *a, matrix=m, source=s) for a, m, s in inputs]),
                strict=True,
            ),
        )
        self._mean_texture = textures.mean(axis=0)
        dark, bright = np.percentile(self._mean_texture, [1, 99.5])
        foreground = self._mean_texture >= dark + FOREGROUND * (bright - dark)
        settings = {"grid": grid, "foreground": foreground, "pose": pose}
        shapes, posed = map(
            np.array,
            zip(
                *compute([task(_without_pose, *a, matrix=m, **settings) for a, m, _ in inputs]),
                strict=True,
            ),
        )
        self.images: xr.DataArray = make_stack(
            ((posed.T - means) / deviations).T.astype(np.float32, order="C"),
            grid,
            subjects_of(fields),
        )
        self._mean_shape, self._indices = shapes.mean(axis=0), grid.indices()
        shapes -= self._mean_shape
        textures -= self._mean_texture
        # Fields are arbitrary in the background, so only the foreground's shape counts.
        products = _scaled_products(shapes[:, foreground], 1e-6) + _scaled_products(
            textures, RELATIVE_ZERO
        )
        self.parameters = principal_parameters(products, n_modes)
        self.variances = mode_variances(self.parameters)
        weights = np.asarray(self.parameters / (self.parameters**2).sum(axis=0), np.float32).T
        self._shape_modes = np.tensordot(weights, shapes, axes=1)
        self._texture_modes = np.tensordot(weights, textures, axes=1)

    def synthesise(self, parameters: np.ndarray) -> np.ndarray:
        """The images (M, *grid) at `parameters` (M, modes). Modes left off the end are at 0."""
        parameters = np.atleast_2d(np.asarray(parameters, np.float32))
        n_modes = parameters.shape[1]
        if n_modes > len(self.variances) or not np.isfinite(parameters).all():
            raise InputError(
                f"parameters must be finite, for at most the model's {len(self.variances)} modes"
            )
        shapes = np.tensordot(parameters, self._shape_modes[:n_modes], axes=1)
        images = np.tensordot(parameters, self._texture_modes[:n_modes], axes=1)
        for shape, image in zip(shapes, images, strict=True):
            shape += self._mean_shape
            sources = preimages(shape, self._indices, self._indices - shape)
            image[:] = linear(image + self._mean_texture, sources, extend=True)
        return images

    def sample(self, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `n_samples` images from the model."""
        return self.synthesise(
            rng.standard_normal((n_samples, len(self.variances))) * np.sqrt(self.variances)
        )

    def project(self, n_modes: int | None = None) -> xr.DataArray:
        """Each training image as the model, or its first `n_modes`, represents it."""
        tasks = [task(self.synthesise, parameters=own[:n_modes]) for own in self.parameters]
        return with_data(self.images, np.concatenate(compute(tasks)))
