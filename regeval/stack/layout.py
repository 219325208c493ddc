"""How voxels lie in memory. Files run fastest along their first axis and arrays along their last,
and turning one into the other costs more than most of the work that is done on a volume.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Layout:
    """A grid's axes from the slowest in memory to the fastest.

    Examples
    --------
    >>> image = np.zeros((4, 5), order="F")
    >>> volume = Layout.of(image).volume(image)
    >>> volume.shape, np.shares_memory(volume, image)
    ((1, 5, 4), True)
    """

    axes: tuple[int, ...]

    @classmethod
    def of(cls, array: np.ndarray, ndim: int | None = None) -> "Layout":
        """That of the first `ndim` axes of an array."""
        strides = array.strides[:ndim]
        return cls(tuple(sorted(range(len(strides)), key=lambda axis: -abs(strides[axis]))))

    @classmethod
    def of_files(cls, ndim: int) -> "Layout":
        return cls(tuple(reversed(range(ndim))))

    @classmethod
    def of_arrays(cls, ndim: int) -> "Layout":
        return cls(tuple(range(ndim)))

    def row(self, image: np.ndarray) -> np.ndarray:
        """All voxels in this order: a view, if that is how they lie."""
        return image.transpose(self.axes).ravel()

    def volume_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (1, *(shape[axis] for axis in self.axes))[-3:]

    def volume(self, image: np.ndarray) -> np.ndarray:
        """Contiguous, and with three axes, as kernels take it. A slice gets a first of length 1."""
        return self.row(image).reshape(self.volume_shape(image.shape))

    def planes(self, field: np.ndarray) -> np.ndarray:
        """A `volume` for each component of a field (*grid, components)."""
        turned = np.ascontiguousarray(field.transpose(-1, *self.axes))
        return turned.reshape(len(turned), *self.volume_shape(field.shape))

    def image(self, row: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """A `row` or a `volume` as a view of the grid's own `shape`."""
        back = [self.axes.index(axis) for axis in range(len(self.axes))]
        return row.reshape([shape[axis] for axis in self.axes]).transpose(back)

    def field(self, planes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """`planes` as a view (*shape, components)."""
        turned = planes.reshape(len(planes), *(shape[axis] for axis in self.axes))
        return turned.transpose(*(1 + np.argsort(self.axes)), 0)

    def by_volume_axes(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """Values whose last axis runs over the grid's axes, for the three axes of a `volume`."""
        turned = np.take(values, self.axes, axis=-1)
        padding = [(0, 0)] * (turned.ndim - 1) + [(3 - len(self.axes), 0)]
        return np.pad(turned, padding, constant_values=fill)
