"""ANTsPy, Greedy and elastix as methods for `regeval.register`, each near its own defaults.

They need the extra `peers`. Each works on one thread and from a fixed seed, so runs repeat.
"""

import os
import tempfile
import threading

import numpy as np

os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"

_one_at_a_time = threading.Lock()  # these libraries keep state of their own


def ants(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """SyN, by mutual information."""
    import ants as antspy

    images = antspy.from_numpy(fixed), antspy.from_numpy(moving)
    with _one_at_a_time, tempfile.TemporaryDirectory() as scratch:
        found = antspy.registration(*images, "SyNOnly", "Identity", f"{scratch}/", random_seed=1)
        return antspy.image_read(found["fwdtransforms"][0]).numpy()


def greedy(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """By local correlation."""
    import picsl_greedy
    import SimpleITK as sitk

    tool = picsl_greedy.Greedy2D() if fixed.ndim == 2 else picsl_greedy.Greedy3D()
    radius = "x".join("2" * fixed.ndim)
    command = f"-threads 1 -V 0 -seed 1 -i fixed moving -m NCC {radius} -n 100x50x20 -o warp"
    images = {"fixed": sitk.GetImageFromArray(fixed), "moving": sitk.GetImageFromArray(moving)}
    with _one_at_a_time:
        tool.execute(command, **images, warp=None)
    return sitk.GetArrayFromImage(tool["warp"])[..., ::-1]  # ITK's axes are NumPy's in reverse


def elastix(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Its default B-spline, by mutual information."""
    with _one_at_a_time, tempfile.TemporaryDirectory() as scratch:
        import itk

        images = itk.image_from_array(fixed), itk.image_from_array(moving)
        settings = itk.ParameterObject.New()
        settings.AddParameterMap(settings.GetDefaultParameterMap("bspline"))
        _, found = itk.elastix_registration_method(*images, parameter_object=settings)
        field = itk.transformix_deformation_field(images[1], found, output_directory=scratch)
        return itk.array_from_image(field)[..., ::-1]
