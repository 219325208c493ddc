"""Formats that regeval does not read, and the commands that convert them."""

import re
from collections.abc import Iterable
from pathlib import Path

_FORMATS = {
    (".mif", ".mif.gz", ".mih"): ("an MRtrix image", "mrconvert IN OUT.nii.gz"),
    (".head", ".brik", ".brik.gz"): ("an AFNI data set", "3dAFNItoNIFTI -prefix OUT.nii.gz IN"),
    (".mnc", ".mnc.gz"): ("a MINC image", "mnc2nii IN OUT.nii"),
    (".par", ".rec"): ("a Philips PAR/REC pair", "dcm2niix IN"),
    (".m3z", ".m3d"): (
        "a FreeSurfer morph",
        "mri_warp_convert --inm3z IN --outitk OUT.nii.gz --insrcgeom MOVING",
    ),
    (".xfm",): (
        "an MNI transform",
        "lta_convert --inmni IN --outlta OUT.lta --src MOVING --trg REFERENCE",
    ),
    ("register.dat",): (
        "a tkregister matrix",
        "lta_convert --inreg IN --outlta OUT.lta --src MOVING --trg REFERENCE",
    ),
    ("_sn.mat", "_seg8.mat"): (
        "a set of SPM parameters",
        "SPM's Deformations utility, to a y_ file",
    ),
    (".x5",): ("an X5 transform", "fsl_convert_x5 fnirt IN OUT.nii.gz"),
    (".pt", ".pth"): ("a PyTorch tensor", "numpy.save(OUT, torch.load(IN).cpu().numpy())"),
    (".vtk", ".vti", ".gipl"): ("an image of another ITK format", "c3d IN -o OUT.nii.gz"),
    (".bmp", ".gif", ".webp"): ("a picture of another format", "magick IN OUT.png"),
}
_IMAGE = re.compile("image|data set|PAR/REC")


def conversion_advice(paths: Iterable[Path]) -> str:
    """A sentence on the first of these files that is of a known kind, or else nothing.

    >>> conversion_advice([Path("notes.md"), Path("t1.mif")])
    '. t1.mif is an MRtrix image; convert it with mrconvert IN OUT.nii.gz'
    """
    for path in paths:
        for endings, (kind, command) in _FORMATS.items():
            if path.name.lower().endswith(endings):
                return f". {path.name} is {kind}; convert it with {command}"
    return ""


def is_of_an_image(path: Path) -> bool:
    """Whether it is a volume of one of these formats."""
    endings = [one for key, (kind, _) in _FORMATS.items() for one in key if _IMAGE.search(kind)]
    return path.name.lower().endswith(tuple(endings))
