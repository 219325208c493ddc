"""SimpleITK's diffeomorphic demons: an independent method for the studies and benchmarks."""

import numpy as np

from regeval.core.grid import Grid
from regeval.warps.resample import linear
from regeval.warps.smoothing import shrunk

STRIDES = (4, 2, 1)


def register_demons(
    *, fixed: np.ndarray, moving: np.ndarray, sigma: float = 1.0, n_steps: int = 40
) -> np.ndarray:
    """The field in voxels that pulls `moving` onto `fixed`; `sigma` smooths it at each step."""
    import SimpleITK as sitk

    demons = sitk.DiffeomorphicDemonsRegistrationFilter()
    demons.SetNumberOfThreads(1)
    demons.SetNumberOfWorkUnits(1)
    demons.SetNumberOfIterations(n_steps)
    demons.SetStandardDeviations(sigma)
    smallest_grid = (2,) * fixed.ndim
    field = np.zeros((*smallest_grid, fixed.ndim), np.float32)
    for stride in STRIDES:
        steps = np.full(fixed.ndim, stride)
        small_fixed = shrunk(fixed, steps)
        small_moving = shrunk(moving, steps)
        on_coarser_grid = Grid.unplaced(small_fixed.shape).indices() / 2
        field = 2 * linear(field, on_coarser_grid, extend=True)
        # ITK's axes are NumPy's in reverse.
        start = sitk.GetImageFromArray(field[..., ::-1].astype(float), isVector=True)
        itk_fixed = sitk.GetImageFromArray(small_fixed)
        itk_moving = sitk.GetImageFromArray(small_moving)
        found = demons.Execute(itk_fixed, itk_moving, start)
        field = sitk.GetArrayFromImage(found)[..., ::-1].astype(np.float32)
    return field
