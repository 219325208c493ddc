"""One transform file, read by the reader for its format."""

from pathlib import Path

from regeval.errors import InputError
from regeval.io.dicom.files import is_dicom
from regeval.io.formats.reading import read_header, read_voxels
from regeval.io.header import A_FIELD
from regeval.io.paths import extension_of
from regeval.io.tool_folders import conversion_advice
from regeval.io.transforms.dense import FNIRT_CUBIC, FSL, read_coefficients, read_dense
from regeval.io.transforms.dicom import read_registration
from regeval.io.transforms.freesurfer import is_mgz_warp, read_lta, read_mgz_warp
from regeval.io.transforms.itk_files import (
    is_elastix,
    is_itk_transform,
    read_elastix,
    read_itk_transform,
)
from regeval.io.transforms.matrices import array_transform, read_plain_matrix, series_in
from regeval.io.transforms.steps import Transform

FIELD_EXTENSIONS = (
    *(".nii.gz", ".nii", ".hdr", ".nrrd", ".nhdr", ".mha", ".mhd", ".mgz", ".mgh"),
    *(".npy", ".npz"),
)
COMPOSITE_EXTENSIONS = (".h5", ".hdf5")
AFFINE_EXTENSIONS = (".mat", ".tfm", ".txt", ".lta", ".1d", ".aff", ".fsl")
TRANSFORM_EXTENSIONS = (*FIELD_EXTENSIONS, *COMPOSITE_EXTENSIONS, *AFFINE_EXTENSIONS)


def _read_vectors(path: Path, convention: str) -> Transform:
    if path.suffix.lower() in (".mgz", ".mgh") and is_mgz_warp(path):
        return read_mgz_warp(path)
    if path.suffix.lower() == ".npy" and read_header(path, A_FIELD).shape in ((3, 3), (2, 3)):
        return array_transform(read_voxels(path, wanted=A_FIELD), path, convention)
    if convention in FSL:
        intent = read_header(path, A_FIELD).intent
        if intent and intent.code == FNIRT_CUBIC and intent.p1:
            return read_coefficients(path)
    return read_dense(path, convention)


def read_transform(path: Path, convention: str) -> Transform:
    """A file that says what it is is read as that, and any other by the `convention`."""
    if advice := conversion_advice([path]):
        raise InputError(f"{path}: not a format that is read here{advice}")
    if volumes := series_in(path, convention):
        if len(volumes) > 1:
            raise InputError(f"{path}: holds {len(volumes)} transforms, where one is needed")
        return volumes[0]()
    if path.is_dir():
        raise InputError(f"{path}: this is a folder, where one transform is needed")
    if extension_of(path, TRANSFORM_EXTENSIONS) is None and is_dicom(path):
        return read_registration(path)
    if extension_of(path, FIELD_EXTENSIONS):
        return _read_vectors(path, convention)
    if path.suffix.lower() == ".lta":
        return read_lta(path)
    if is_itk_transform(path):
        return read_itk_transform(path)
    return read_elastix(path) if is_elastix(path) else read_plain_matrix(path, convention)
