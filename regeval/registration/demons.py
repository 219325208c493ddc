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
    field = np.zeros((*[2] * fixed.ndim, fixed.ndim), np.float32)
    for stride in STRIDES:
        pair = [shrunk(image, np.full(fixed.ndim, stride)) for image in (fixed, moving)]
        field = 2 * linear(field, Grid.unplaced(pair[0].shape).indices() / 2, extend=True)
        # ITK's axes are NumPy's in reverse.
        start = sitk.GetImageFromArray(field[..., ::-1].astype(float), isVector=True)
        found = demons.Execute(*map(sitk.GetImageFromArray, pair), start)
        field = sitk.GetArrayFromImage(found)[..., ::-1].astype(np.float32)
    return field
