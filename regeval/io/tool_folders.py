"""What other tools leave in a folder: formats to convert, and BIDS', ANTs' and FSL's layouts."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from regeval.errors import InputError, listed
from regeval.stack.inputs import Role
from regeval.stack.skipped import leave_out

_UNREAD_FORMATS = {
    (".mif", ".mif.gz", ".mih"): ("an MRtrix image", "mrconvert IN OUT.nii.gz"),
    (".head", ".brik", ".brik.gz"): ("an AFNI data set", "3dAFNItoNIFTI -prefix OUT.nii.gz IN"),
    (".mnc", ".mnc.gz"): ("a MINC image", "mnc2nii IN OUT.nii"),
    (".par", ".rec"): ("a Philips PAR/REC pair", "dcm2niix IN"),
    (".pt", ".pth"): ("a PyTorch tensor", "numpy.save(OUT, torch.load(IN).cpu().numpy())"),
    (".vtk", ".vti", ".gipl"): ("an image of another ITK format", "c3d IN -o OUT.nii.gz"),
    (".bmp", ".gif", ".webp"): ("a picture of another format", "magick IN OUT.png"),
}
_IMAGE = re.compile("image|data set|PAR/REC")

_VARYING = re.compile(r"(^|_)(sub|ses|run)-[a-zA-Z0-9]+")
_OF_A_RUN = re.compile(r"_(task|acq|dir|ce|rec|echo)-[a-zA-Z0-9]+")
_NOT_ANATOMY = re.compile(r"_(dseg|mask|probseg|xfm|roi)\.")
_FROM_ANTS = re.compile(r"(Warp|Warped|WarpedToTemplate|Repaired|template\d(warp)?)\.[\w.]+$")
_RUNNING_NUMBER = re.compile(r"^.*input\d{4}-(modality\d+-)?")


def conversion_advice(paths: Iterable[Path]) -> str:
    """A sentence on the first of these files that is of a known kind, or else nothing.

    >>> conversion_advice([Path("notes.md"), Path("t1.mif")])
    '. t1.mif is an MRtrix image; convert it with mrconvert IN OUT.nii.gz'
    """
    for path in paths:
        for endings, (kind, command) in _UNREAD_FORMATS.items():
            if path.name.lower().endswith(endings):
                return f". {path.name} is {kind}; convert it with {command}"
    return ""


def is_of_an_image(path: Path) -> bool:
    """Whether it is a volume in a format that is not read here."""
    endings = (key for key, (kind, _) in _UNREAD_FORMATS.items() if _IMAGE.search(kind))
    return any(map(path.name.lower().endswith, endings))


def mcflirt_matrices(folder: Path) -> dict[int, Path]:
    """By volume, if this is the folder that MCFLIRT writes."""
    files = (file for file in folder.glob("MAT_*") if re.fullmatch(r"MAT_\d{4,9}", file.name))
    return {int(file.name[4:]): file for file in files}


def name_subjects_without(chosen: list[Path], folders: list[Path], role: Role) -> None:
    """Of subjects' or sessions' `folders`. Labels may be of a few, but a BIDS result is missed."""
    with_files = {parent for path in chosen for parent in (path, *path.parents)}
    empty = [folder for folder in folders if folder not in with_files]
    missed = [
        one for one in empty if one.name.startswith(("sub-", "ses-")) and "labels" not in role
    ]
    reason = "has no file of the kind that the others have"
    leave_out(missed, reason, f"no such file as the other subjects have is in {listed(missed)}")
    leave_out(empty, reason)


def bids_folders(folder: Path) -> list[Path]:
    """Each subject's; or its sessions', if they have anatomy."""
    subjects = [one for one in sorted(folder.glob("sub-*")) if one.is_dir()]
    sessions = {one: [anat.parent for anat in sorted(one.glob("ses-*/anat"))] for one in subjects}
    is_pooled = {one: (one / "anat").is_dir() or not sessions[one] for one in subjects}
    return [part for one in subjects for part in ([one] if is_pooled[one] else sessions[one])]


def _preferring(paths: list[Path], *tests: Callable[[str], object]) -> list[Path]:
    """Narrowed by each test in turn that some file's name passes."""
    for test in tests:
        paths = [path for path in paths if test(path.name)] or paths
    return paths


def of_one_kind(paths: list[Path], folder: Path) -> list[Path]:
    """BIDS files that differ in nothing but subject, session and run, of whatever task."""
    names = (_OF_A_RUN.sub("", one.name) if "_task-" in one.name else one.name for one in paths)
    kinds = sorted({_VARYING.sub("", name) for name in names})
    subjects = {frozenset(m[0] for m in _VARYING.finditer(path.name)) for path in paths}
    if len(kinds) > 1 and len(subjects) < len(paths):
        raise InputError(
            f"{folder}: this BIDS folder holds several kinds of file ({listed(kinds)}). Choose one "
            f'with a pattern such as "{folder / "**" / ("*" + kinds[0])}"'
        )
    return paths


def chosen_from_bids(paths: list[Path], role: Role, folder: Path) -> list[Path]:
    """T1-weighted images or their segmentation, in a template's space only if `role` says so."""
    if role == "transforms":
        return [path for path in paths if "_xfm." in path.name]
    if role.endswith("labels"):
        paths = [path for path in paths if re.search(r"_(dseg|mask|roi)\.", path.name)]
        paths = _preferring(paths, lambda n: "_dseg." in n, lambda n: "_desc-" not in n)
    else:
        paths = [path for path in paths if not _NOT_ANATOMY.search(path.name)]
        paths = _preferring(paths, lambda n: "_T1w." in n, lambda n: "_desc-preproc" in n)
    is_registered = role.startswith("registered")
    return of_one_kind(_preferring(paths, lambda n: ("_space-" in n) == is_registered), folder)


def without_by_products(paths: list[Path], role: Role) -> list[Path]:
    """Of a folder that ANTs has filled: the warped images, or else what ANTs did not write."""
    if role == "transforms" or not any(re.search(r"Warp\.|WarpedToT", p.name) for p in paths):
        return _preferring(paths, lambda name: "InverseWarped." not in name)
    is_warped = re.compile(r"(?<!Inverse)Warped(ToTemplate)?\.").search
    if role.startswith("registered"):
        return _preferring(paths, is_warped, lambda name: not _FROM_ANTS.search(name))
    return _preferring(paths, lambda name: not _FROM_ANTS.search(name), is_warped)


def without_inverse_images(paths: list[Path]) -> list[Path]:
    """`*Warped.nii.gz` also matches the template as ANTs has warped it to each subject."""
    inverses = [path for path in paths if "InverseWarped." in path.name]
    if len(inverses) == len(paths):
        return paths
    warning = f"ANTs' inverse warped images are left out: {listed(inverses, 3)}"
    leave_out(inverses, "the fixed image, as ANTs has warped it the other way", warning)
    return [path for path in paths if "InverseWarped." not in path.name]


def _without_last_number(stems: Sequence[str], is_sure: bool) -> list[str]:
    """The template script used to add each input's number, from 0, straight after its name."""
    for step in (1, 2, 3) if is_sure else (1,):  # the number of modalities
        free = set(map(str, range(0, step * (len(stems) + 3 * is_sure), step)))
        cut: dict[str, str] = {}
        # The lowest free number fits first, since 11 also ends in 1.
        for stem in sorted(stems):
            endings = (stem[-length:] for length in range(1, len(stem) + 1))
            number = next((ending for ending in endings if ending in free), None)
            if number is None or (not is_sure and int(number) != len(cut)):
                break
            free.remove(number)
            cut[stem] = stem.removesuffix(number)
        if len(set(cut.values()) - {""}) == len(stems):
            return [cut[stem] for stem in stems]
    return list(stems)


def without_running_numbers(stems: Sequence[str], is_from_template: bool) -> list[str]:
    """The prefixes of ANTs' outputs, as the names of the images that they were made from.

    >>> without_running_numbers(["T_s070", "T_s121", "T_s152"], False)
    ['T_s07', 'T_s12', 'T_s15']
    >>> without_running_numbers(["T_input0001-bo-", "T_input0000-ann-"], False)
    ['bo', 'ann']
    """
    if all(_RUNNING_NUMBER.match(stem) for stem in stems):
        stems = [_RUNNING_NUMBER.sub("", stem) for stem in stems]
    elif is_from_template or len(stems) > 2:
        stems = _without_last_number(stems, is_from_template)
    return [re.sub(r"\.nii(\.gz)?(?=[_.-]*$)", "", stem).rstrip("_.-") for stem in stems]
