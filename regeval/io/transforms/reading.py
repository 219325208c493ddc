"""The table of the formats of transforms, and the reading of one file by it."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from regeval.errors import InputError
from regeval.io.dicom.files import is_dicom
from regeval.io.formats.reading import read_header
from regeval.io.header import A_FIELD
from regeval.io.paths import extension_of
from regeval.io.text import first_bytes
from regeval.io.tool_folders import conversion_advice
from regeval.io.transforms import dense, freesurfer, itk_files, matrices
from regeval.io.transforms.dicom import read_registration
from regeval.io.transforms.steps import Transform

FIELD_EXTENSIONS = (
    *(".nii.gz", ".nii", ".hdr", ".nrrd", ".nhdr", ".mha", ".mhd", ".mgz", ".mgh"),
    *(".npy", ".npz", ".flo"),
)
COMPOSITE_EXTENSIONS = (".h5", ".hdf5")
AFFINE_EXTENSIONS = (".mat", ".tfm", ".txt", ".lta", ".1d", ".aff", ".fsl")

BY_CONVENTION = "by the convention"
PULLS = "fixed to moving"
TO_LTA = "--outlta OUT.lta --src MOVING --trg REFERENCE"


class Format(NamedTuple):
    """A file is of it if it has one of the `endings`, if there are any, and the `signature`.

    The reader also gets the convention. A format without one has `advice` on how to convert it.
    """

    name: str
    endings: tuple[str, ...]
    signature: Callable[[Path], object] | None = None
    reader: Callable[[Path, str], Transform] | None = None
    space: str = ""
    direction: str = PULLS
    advice: str = ""

    def holds(self, path: Path) -> bool:
        has_ending = not self.endings or path.name.lower().endswith(self.endings)
        return has_ending and (self.signature is None or bool(self.signature(path)))

    @property
    def refusal(self) -> str:
        return f"holds {self.name}, which is not read here. Convert it with {self.advice}"


def _starts_with(pattern: bytes) -> Callable[[Path], object]:
    return lambda path: re.search(pattern, first_bytes(path))


def _header_has(test: Callable[..., object]) -> Callable[[Path], object]:
    def signature(path: Path) -> object:
        with suppress(InputError):  # its reader will say what is wrong with it
            return test(read_header(path, A_FIELD))
        return False

    return signature


def _whatever_the_convention(read: Callable[[Path], Transform]) -> Callable[..., Transform]:
    return lambda path, _: read(path)


def _unread_field(name: str, test: Callable[..., object], advice: str) -> Format:
    return Format(name, FIELD_EXTENSIONS, _header_has(test), advice=advice)


# The first that holds a file is its format.
FORMATS = (
    Format(
        "a FreeSurfer warp",
        (".mgz", ".mgh"),
        freesurfer.is_mgz_warp,
        _whatever_the_convention(freesurfer.read_mgz_warp),
        "RAS or voxels, as it says",
    ),
    Format("optical flow", (".flo",), None, _whatever_the_convention(dense.read_flo), "pixels"),
    Format(
        "a matrix as an array",
        (".npy",),
        _header_has(lambda header: header.shape[-2:] in matrices.SHAPES and len(header.shape) < 4),
        matrices.read_array_matrix,
        BY_CONVENTION,
        BY_CONVENTION,
    ),
    Format(
        "FNIRT's cubic coefficients",
        FIELD_EXTENSIONS,
        _header_has(dense.has_cubic_coefficients),
        dense.read_coefficients,
        "FSL's scaled voxels",
    ),
    *(_unread_field(*entry) for entry in dense.NOT_WARPS),
    Format("a dense field", FIELD_EXTENSIONS, None, dense.read_dense, BY_CONVENTION),
    Format(
        "an LTA",
        (".lta",),
        None,
        _whatever_the_convention(freesurfer.read_lta),
        "RAS or voxels, as it says",
        "moving to fixed",
    ),
    Format(
        "a FreeSurfer morph",
        (".m3z", ".m3d"),
        advice="mri_warp_convert --inm3z IN --outitk OUT.nii.gz --insrcgeom MOVING",
    ),
    Format("an MNI transform", (".xfm",), advice=f"lta_convert --inmni IN {TO_LTA}"),
    Format("a tkregister matrix", ("register.dat",), advice=f"lta_convert --inreg IN {TO_LTA}"),
    Format(
        "a set of SPM parameters",
        ("_sn.mat", "_seg8.mat"),
        advice="SPM's Deformations utility, to a y_ file",
    ),
    Format("an X5 transform", (".x5",), advice="fsl_convert_x5 fnirt IN OUT.nii.gz"),
    Format(
        "MATLAB's variables",
        (".mat",),
        _starts_with(b"^MATLAB "),
        advice="writematrix(tform.A, 'OUT.txt'), and give the convention matlab",
    ),
    Format(
        "a plastimatch B-spline",
        (),
        _starts_with(b"^MGH_GPUIT_BSP"),
        advice="plastimatch xf-convert --input IN --output OUT.nii.gz --output-type vf",
    ),
    Format(
        "AFNI's motion or affine parameters",
        (".1d", ".txt"),
        matrices.holds_afni_parameters,
        advice="the same run's -1Dmatrix_save OUT, which writes the matrices",
    ),
    Format(
        "a DICOM registration",
        (),
        is_dicom,
        _whatever_the_convention(read_registration),
        "LPS",
        "by its frames of reference",
    ),
    Format(
        "an ITK transform",
        (),
        itk_files.is_itk_transform,
        _whatever_the_convention(itk_files.read_itk_transform),
        "LPS",
    ),
    Format(
        "elastix's parameters",
        (),
        itk_files.is_elastix,
        _whatever_the_convention(itk_files.read_elastix),
        "LPS",
    ),
    Format("a matrix as text", (), None, matrices.read_plain_matrix, BY_CONVENTION, BY_CONVENTION),
)
_READ = (*FIELD_EXTENSIONS, *COMPOSITE_EXTENSIONS, *AFFINE_EXTENSIONS)
TRANSFORM_EXTENSIONS = (*dict.fromkeys((*_READ, *(e for one in FORMATS for e in one.endings))),)


def format_of(path: Path) -> Format:
    return next(one for one in FORMATS if one.holds(path))


def _array_axes(transform: Transform, convention: str) -> str:
    """ANTsPy takes an array's first axis for x, and all other users of ITK its last."""
    name = transform.files[0].name
    if extension_of(transform.files[0], FIELD_EXTENSIONS):
        return "last" if convention in ("elastix", "greedy") else ""
    is_from_ants = re.search(r"\.mat$|Composite\.h5$|Affine\.txt$", name) and convention == "ants"
    return "first" if is_from_ants else "last"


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
    found = format_of(path)
    if found.reader is None:
        raise InputError(f"{path}: {found.refusal}")
    transform = found.reader(path, convention)
    is_of_itk = transform.space == "itk" or convention == "greedy"
    axes = _array_axes(transform, convention) if is_of_itk else ""
    return replace(transform, format=found.name, array_axes=axes)


def series_in(path: Path, convention: str) -> list[matrices.TransformReader]:
    """What reads each volume's transform; nothing, if this is not a series of them."""
    is_read = path.is_dir() or format_of(path).reader
    return matrices.series_in(path, convention) if is_read else []
