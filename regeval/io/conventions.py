"""What each tool's field file holds, and whether a header bears out the name it was given.

Several tools write the same shape and intent code and mean different things, so the convention
is never guessed. The header serves only to catch a wrong name.
"""

from dataclasses import dataclass

from regeval.errors import InputError
from regeval.io.formats import Header, Intent
from regeval.io.paths import extension_of

CONVENTIONS = ("ants", "itk", "elastix", "afni", "niftyreg", "spm", "fsl", "fsl-absolute", "voxel")
ITK_FAMILY = ("ants", "itk", "elastix")

RAS_DISPLACEMENT = 1006
VECTOR = 1007
FNIRT_FIELD = 2006
FSL_COEFFICIENTS = (2007, 2008, 2009, 2016, 2017)
NIFTYREG_VELOCITIES = (3, 4)


@dataclass(frozen=True)
class Meaning:
    """`space` is "lps", "ras", "fsl" or "voxel". Vectors are positions or displacements in it."""

    space: str
    positions: bool = False


def _refuse_non_warps(header: Header) -> None:
    intent = header.intent or Intent()
    is_niftyreg = intent.name == "NREG_TRANS"
    words = f"{intent.name} {intent.description}".lower()
    in_time = header.intent is not None and len(header.shape) == 5 and header.shape[3] > 1
    if intent.code in FSL_COEFFICIENTS:
        what, advice = "spline coefficients", "fnirtfileutils --outformat=field, or fnirt --fout"
    elif is_niftyreg and intent.p1 >= 2:
        what = "a velocity field" if intent.p1 in NIFTYREG_VELOCITIES else "spline coefficients"
        advice = "reg_transform -ref REFERENCE -def IN OUT"
    elif "velocit" in words or "flow field" in words or in_time:
        what, advice = "a velocity field", "the tool that made it"
    else:
        return
    raise InputError(
        f"{header.path}: holds {what}, not a warp. Write out a dense field with {advice}"
    )


def _written_by(header: Header, convention: str) -> tuple[str, tuple[str, ...]] | None:
    """What the header shows, and the conventions that could be; None if it shows nothing."""
    intent = header.intent or Intent()
    if intent.name == "NREG_TRANS":
        return "NiftyReg's name NREG_TRANS", ("niftyreg",)
    if intent.name == "Mapping":
        return "SPM's name Mapping", ("spm",)
    if intent.code == FNIRT_FIELD:
        return "FNIRT's intent code 2006", ("fsl", "fsl-absolute")
    if intent.code in (VECTOR, RAS_DISPLACEMENT) and len(header.shape) == 5:
        return f"ITK's layout, with intent code {intent.code}", (*ITK_FAMILY, "afni")
    if header.intent is not None and len(header.shape) == 4:
        return f"shape {header.shape}", ("fsl", "fsl-absolute", "voxel", "afni")
    if header.intent is not None and len(header.shape) == 5:
        return f"shape {header.shape} and no tool's name", (*ITK_FAMILY, "afni", "spm", "voxel")
    if header.path.suffix.lower() in (".npy", ".npz"):
        return "no geometry", ("voxel",)
    return None if convention in (*ITK_FAMILY, "voxel") else ("an ITK format", ITK_FAMILY)


def meaning_of(header: Header, convention: str) -> Meaning:
    if header.intent is None and extension_of(header.path) == ".hdr":
        raise InputError(f"{header.path}: Analyze files do not say how a field lies; use NIfTI")
    _refuse_non_warps(header)
    intent = header.intent or Intent()
    shown = _written_by(header, convention)
    if shown and convention not in shown[1]:
        raise InputError(
            f"{header.path}: read as {convention}, but its header has {shown[0]}. "
            f"Name the convention that it was written in: {' or '.join(shown[1])}"
        )
    match convention:
        case "niftyreg":
            return Meaning("ras", positions=intent.p1 == 0)
        case "spm":
            return Meaning("ras", positions=True)
        case "fsl" | "fsl-absolute":
            return Meaning("fsl", positions=convention == "fsl-absolute")
        case "voxel":
            return Meaning("voxel")
        case _:
            is_ras = intent.code == RAS_DISPLACEMENT and convention != "afni"
            return Meaning("ras" if is_ras else "lps")
