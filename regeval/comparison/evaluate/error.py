"""A pair's estimated error under each method: its summary, its picture and its files."""

from pathlib import Path
from urllib.parse import quote

import numpy as np

from regeval.comparison.evaluate.case import Frame
from regeval.comparison.evaluate.results import CaseError
from regeval.comparison.request import Request
from regeval.io.write import save_image
from regeval.measures.error.result import ErrorMap

MAPS = ("error", "error_high")


def error_map_names(method: str, pair: str) -> list[str]:
    """The files of the `MAPS`. Names are escaped, so that none can lead out of the folder."""
    folder = quote(method, safe=" +=").replace(".", "%2E")
    return [f"{folder}/{quote(pair, safe=' +=')}_{name}.nii.gz" for name in MAPS]


def error_levels(request: Request) -> np.ndarray:
    """Between the colours of the maps. One of them is the tolerance, or else about two voxels."""
    middle = request.options.tolerance or float(f"{2 * request.reference.grid.spacing.min():.1g}")
    return middle * 2.0 ** np.arange(-2, 4)


def case_error(
    found: ErrorMap, frame: Frame, method: str, pair: str, levels: np.ndarray
) -> CaseError:
    if folder := frame.options.error_maps:
        for name, file in zip(MAPS, error_map_names(method, pair), strict=True):
            save_image(getattr(found, name), frame.grid, Path(folder, file))
    picture = frame.camera.error_png(found.error, levels) if frame.camera else ""
    summary = found.summary(frame.mask)
    return CaseError(summary, found.resolution, found.reason_for(summary), picture)
