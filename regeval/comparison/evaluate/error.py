"""A pair's estimated error under each method: its summary, its picture and its files."""

from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

import numpy as np

from regeval.comparison.evaluate.case import Frame
from regeval.comparison.evaluate.results import CaseError, CaseResult
from regeval.comparison.request import Options, Request
from regeval.io.thumbnails.camera import Thumbnails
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


def error_map_files(options: Options, method: str, pair: str) -> list[Path]:
    """None, unless they are asked for."""
    folder = options.error_maps
    return [folder / name for name in error_map_names(method, pair)] if folder else []


def with_error(
    result: CaseResult, found: ErrorMap, frame: Frame, files: list[Path], levels: np.ndarray
) -> CaseResult:
    for name, file in zip(MAPS, files, strict=False):
        save_image(getattr(found, name), frame.grid, file)
    thumbnails = result.thumbnails
    if frame.camera and isinstance(thumbnails, Thumbnails):
        thumbnails = thumbnails._replace(error=frame.camera.error_png(found.error, levels))
    summary = found.summary(frame.mask)
    error = CaseError(summary, found.resolution, found.reason_for(summary))
    return replace(result, error=error, thumbnails=thumbnails)
