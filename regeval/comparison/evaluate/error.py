"""A pair's estimated error under each method: its summary, its picture and its files."""

from pathlib import Path
from urllib.parse import quote

import numpy as np

from regeval.comparison.evaluate.case import Frame
from regeval.comparison.evaluate.reader import MethodFiles, Reader
from regeval.comparison.evaluate.results import CaseError
from regeval.comparison.request import Request
from regeval.io.write import save_image
from regeval.measures.error.estimator import ErrorEstimator

MAPS = ("error", "error_high")


def error_map_names(method: str, pair: str) -> list[str]:
    """The files of the `MAPS`. Names are escaped, so that none can lead out of the folder."""
    folder = quote(method, safe=" +=").replace(".", "%2E")
    return [f"{folder}/{quote(pair, safe=' +=')}_{name}.nii.gz" for name in MAPS]


def error_levels(request: Request) -> np.ndarray:
    """Between the colours of the maps. One of them is the tolerance, or else about two voxels."""
    middle = request.options.tolerance or float(f"{2 * request.reference.grid.spacing.min():.1g}")
    return middle * 2.0 ** np.arange(-2, 4)


class PairErrors:
    """The pair is searched once, and each method is judged without regard to the others."""

    def __init__(self, reader: Reader, frame: Frame, name: str, levels: np.ndarray) -> None:
        self._reader = reader
        self._frame = frame
        self._name = name
        self._levels = levels
        self._estimators: dict[tuple[int, str], ErrorEstimator] = {}

    def of(self, files: MethodFiles, field: np.ndarray) -> CaseError:
        frame = self._frame
        moving = files.image
        assert frame.fixed is not None
        if moving.key not in self._estimators:
            images = frame.fixed, frame.grid, self._reader.original(moving), moving.grid
            self._estimators[moving.key] = ErrorEstimator(*images)
        found = self._estimators[moving.key].estimate(field)
        if folder := frame.options.error_maps:
            for name, file in zip(MAPS, error_map_names(files.method, self._name), strict=True):
                save_image(getattr(found, name), frame.grid, Path(folder, file))
        picture = frame.camera.error_png(found.error, self._levels) if frame.camera else ""
        summary = found.summary(frame.mask)
        return CaseError(summary, found.resolution, found.reason_for(summary), picture)
