"""Whether a field's header bears out the convention that it was named.

Several tools write the same shape and intent code and mean different things, so the name is
followed unless the file shows it to be wrong.
"""

from regeval.errors import InputError, warn
from regeval.io.formats.header import Header, Intent
from regeval.io.formats.nifti import FSL_COEFFICIENTS
from regeval.io.paths import extension_of
from regeval.warps.spaces import MEANINGS, Meaning

CONVENTIONS = (*MEANINGS, "opencv")
ITK_FAMILY = ("ants", "itk", "elastix", "greedy")
FREESURFER = ("freesurfer", "synthmorph")
FSL = ("fsl", "fsl-absolute")
OF_ARRAYS = ("voxel", "voxel-zyx", "grid-sample", "grid-sample-corners")

RAS_DISPLACEMENT = 1006
VECTOR = 1007
FNIRT_FIELD = 2006
FNIRT_CUBIC = 2007
FNIRTFILEUTILS = "fnirtfileutils --in=IN --ref=REFERENCE --out=OUT --withaff"
NIFTYREG_VELOCITIES = (3, 4)


def refuse_non_warps(header: Header) -> None:
    intent = header.intent or Intent()
    is_niftyreg = intent.name == "NREG_TRANS"
    words = f"{intent.name} {intent.description}".lower()
    is_5d = header.intent is not None and len(header.shape) == 5
    if intent.code in FSL_COEFFICIENTS:
        what, advice = "spline coefficients", FNIRTFILEUTILS
    elif is_niftyreg and intent.p1 >= 2:
        what = "a velocity field" if intent.p1 in NIFTYREG_VELOCITIES else "spline coefficients"
        advice = "reg_transform -ref REFERENCE -def IN OUT"
    elif is_5d and header.shape[3:] == (3, 4):
        what = "MRtrix's four half-way fields"
        advice = "warpconvert IN warpfull2deformation OUT -template REFERENCE"
    elif "velocit" in words or "flow field" in words or (is_5d and header.shape[3] > 1):
        what, advice = "a velocity field", "the tool that made it"
    else:
        return
    raise InputError(
        f"{header.path}: holds {what}, not a warp. Write out a dense field with {advice}"
    )


def _written_by(header: Header) -> tuple[str, tuple[str, ...]]:
    """What the header shows, and the conventions that could be."""
    intent = header.intent or Intent()
    by_anyone = (*FREESURFER, "mrtrix", *OF_ARRAYS)
    if intent.name == "NREG_TRANS":
        return "NiftyReg's name NREG_TRANS", ("niftyreg",)
    if intent.name == "Mapping":
        return "SPM's name Mapping", ("spm",)
    if intent.code == FNIRT_FIELD:
        return "FNIRT's intent code 2006", FSL
    if intent.code in (VECTOR, RAS_DISPLACEMENT) and len(header.shape) == 5:
        return f"ITK's layout, with intent code {intent.code}", (*ITK_FAMILY, "afni", *by_anyone)
    if header.intent is not None and len(header.shape) == 4:
        return f"shape {header.shape}", (*FSL, "afni", *by_anyone)
    if header.intent is not None and len(header.shape) == 5:
        return f"shape {header.shape} and no tool's name", (*ITK_FAMILY, "afni", "spm", *by_anyone)
    if header.path.suffix.lower() in (".npy", ".npz"):
        return "no geometry", OF_ARRAYS
    return "no tool's name", (*ITK_FAMILY, *by_anyone)


def override_convention(header: Header, convention: str, shown: str, instead: str) -> str:
    warn(f"{header.path}: read under the {instead} convention, not {convention}, as it has {shown}")
    return instead


def checked_convention(header: Header, convention: str) -> str:
    """The convention to read a field in. A file that only one tool writes is read as that does."""
    if convention == "opencv":
        raise InputError(f"{header.path}: opencv is for matrices. Its optical flow is voxel-zyx")
    if header.intent is None and extension_of(header.path) == ".hdr":
        raise InputError(f"{header.path}: Analyze files do not say how a field lies; use NIfTI")
    refuse_non_warps(header)
    intent = header.intent or Intent()
    is_mgh = (extension_of(header.path) or "").startswith(".mg")
    if is_mgh and convention in ITK_FAMILY:
        return override_convention(header, convention, "FreeSurfer's format", "freesurfer")
    if intent.description == "Deformation" and len(header.shape) == 5 and convention != "spm":
        return override_convention(header, convention, "SPM's mark for a field of positions", "spm")
    shown, possible = _written_by(header)
    if convention not in possible:
        raise InputError(
            f"{header.path}: read as {convention}, but its header has {shown}. "
            f"Name the convention that it was written in: {' or '.join(possible)}"
        )
    return convention


def meaning_of(header: Header, convention: str) -> Meaning:
    intent = header.intent or Intent()
    meaning = MEANINGS[convention]
    if convention == "niftyreg":
        return meaning._replace(positions=intent.p1 == 0)
    if convention in ITK_FAMILY and intent.code == RAS_DISPLACEMENT:
        return meaning._replace(axes="xyz")
    if convention in ITK_FAMILY and intent.is_regevals:
        return meaning._replace(space="ras")
    return meaning
