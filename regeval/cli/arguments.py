"""The commands and their options."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from regeval import __version__
from regeval.core import N_SAMPLES

Parser = argparse.ArgumentParser

RUNS = Path("papermill_runs", "executed")


_TYPES = {"DIR": Path, "MM": float, "N": int}  # of an option's value, by its name in the help
_VERBOSE_HELP = "show everything, and not only what fits one screen"
_IMAGES_HELP = "files, a quoted pattern, a folder or a 4-D file"
_CONVENTION_HELP = (
    "the tool that wrote the transforms: ants (default), itk, elastix, greedy, afni, niftyreg, "
    "spm, mrtrix, dipy, freesurfer, synthmorph, fsl, fsl-absolute, voxel, voxel-zyx, "
    "grid-sample, grid-sample-corners; or for a matrix of pixels, opencv or matlab"
)
_AFFINES_HELP = "affines that the fields leave out, or none (default: ANTs' beside the warps)"
_INVERT_HELP = "the transforms run the other way: each subject was the fixed image"
_WARPED_HELP = "the tool's own warped images, to check the convention of its transforms"
_COLOUR_HELP = "take colour pictures: images as luminance, and in labels each colour as one"
_OUT_HELP = "save report.html, which shows every case, with results.nc and a paper's table"
_VIEWER_HELP = "disk for the page's viewer, which holds the subjects' scans (default 500; 0: none)"
_SPACE_HELP = (
    "coordinates of landmark files that do not state theirs: ras (default), lps, voxel, "
    "voxel1 (from 1) or imagej"
)


class _BriefParser(Parser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"regeval: error: {message} (see {self.prog} --help)\n")


def _adder(parser: argparse._ActionsContainer) -> Callable[..., None]:
    """Return a function that adds an option, such as `--out DIR`, or a switch, such as `--json`."""

    def add(usage: str, about: str, **details: Any) -> None:
        names, _, value = usage.partition(" ")
        kind = {"metavar": value, "type": _TYPES.get(value)} if value else {"action": "store_true"}
        parser.add_argument(*names.split("/"), help=about, **(kind | details))

    return add


def _measure_options(parser: Parser) -> None:
    add = _adder(parser)
    add("--mask FILE", "score only the voxels where this image is not zero")
    add("--box A:B,C:D[,E:F]", "score only these voxels along each axis, counted from 0")
    add(
        "--drawn-on SUBJECT",
        "the mask or box is on this subject's image, not on the reference grid",
    )
    add("--landmarks PATTERN", "a table of landmarks for some or all originals")
    add("--landmark-space NAME", _SPACE_HELP)
    add("--colour", _COLOUR_HELP)
    add(
        "--frames",
        "each file of moving images, or of a group, is a time series, such as a TIFF movie",
    )
    add(
        "--regions FILE",
        "a label map on the reference grid or the fixed image, for scores by region",
    )
    add(
        "--reference/--template FILE",
        "the image that the subjects were registered to, and are checked against",
    )
    add("--json", "print JSON instead of a table")
    add("-v/--verbose", _VERBOSE_HELP)
    add = _adder(parser.add_argument_group("the measures"))
    add("--n-samples M", f"samples to draw (default {N_SAMPLES})", type=float)
    add("--norm l1|l2", "distance between parameters (default l1)")
    add("--power POWER", "power of the distances (default 1)", type=float)
    add("--k K", "nearest neighbours to average (default 1)", type=int)
    add("--n-modes N", "modes to keep (default all)")
    add(
        "--no-normalise",
        "keep intensities as they are",
        dest="normalise",
        action="store_false",
        default=None,
    )
    add("--components N", "modalities in a mixed group (default 1)")
    add("--scale MM", "feature size in mm (default: from the size of the foreground)")
    add("--seed SEED", "seed of the samples (default 0)", type=int)
    add(
        "--weighting NAME",
        "label weights: volume, inverse_volume (default), inverse_volume_squared, "
        "complexity or inverse_volume_complexity",
    )
    add("--fuzzy", "label files hold one channel in [0, 1] for each label")


def _transform_options(parser: Parser, convention: str | None = None) -> None:
    add = _adder(parser)
    add("--convention NAME", _CONVENTION_HELP, default=convention)
    add("--affines PATTERN", _AFFINES_HELP)
    add("--invert", _INVERT_HELP)
    add("--warped PATTERN", _WARPED_HELP)


def _score(parser: Parser) -> None:
    """Score one registration of a group of images, and list its worst subjects."""
    add = _adder(parser)
    add("images IMAGES", _IMAGES_HELP, nargs="+")
    add("--labels PATTERN", "label maps, paired by subject name", action="append")
    add(
        "--fields PATTERN",
        "displacement fields or transforms to apply; images and labels are then the originals",
    )
    _transform_options(parser)
    add("--out DIR", _OUT_HELP)
    add("--viewer-mb MB", _VIEWER_HELP, type=float)
    _measure_options(parser)


def _pair_options(parser: Parser) -> None:
    about = "With these, --fields and --mask take one file for each pair, or the mask one for all."
    add = _adder(parser.add_argument_group("pairs, in place of a group", about))
    add("--fixed PATTERN", "one fixed image for all pairs, or one for each")
    add("--moving PATTERN", "the moving images, before registration")
    for side in ("fixed", "moving"):
        add(f"--{side}-labels PATTERN", f"label maps of some or all {side} images")
        add(f"--{side}-landmarks PATTERN", f"landmarks of some or all {side} images")
    add("--names FILE", "a table that names the labels, for each one's scores and error")
    add(
        "--tolerance MM",
        "the mean error to accept, such as 2 or 5um: each pair passes, fails or is undecided",
    )
    add("--rigid", "the anatomy is rigid: estimate the error against a rigid match", default=None)
    add("--learn2reg TASK", "a Learn2Reg task's folder or dataset.json, in place of these")


def _method_options(parser: Parser) -> None:
    add = _adder(parser)
    each: dict[str, Any] = {"action": "append", "default": []}
    add("methods NAME=PATTERN", "each method's registered images", nargs="*")
    add("--labels NAME=PATTERN", "a method's registered labels", **each)
    add(
        "--fields NAME=PATTERN",
        "a method's displacement fields or transforms, to apply to the originals",
        **each,
    )
    add("--originals PATTERN", "the images before registration")
    add("--original-labels PATTERN", "label maps of some or all originals")
    add("--convention [NAME=]TOOL", _CONVENTION_HELP, **each)
    add("--affines NAME=PATTERN", _AFFINES_HELP, **each)
    add("--invert NAME", _INVERT_HELP, **each)
    add(
        "--warped NAME=PATTERN", f"{_WARPED_HELP}; for pairs without --fields, to be scored", **each
    )
    add("--study FILE", "a YAML file that names the methods, files and settings")
    add(
        "--skip-failed",
        "go on without subjects whose result is missing, blank or damaged for a method",
        default=None,
    )
    _pair_options(parser)


def _inspect(parser: Parser) -> None:
    """Show what compare would find, how it would read it, and what pairs with what."""
    _method_options(parser)
    add = _adder(parser)
    add("--check", "also check the transforms' convention on a few cases")
    _measure_options(parser)


def _compare(parser: Parser) -> None:
    """Rank several registrations of one group, or of moving images to fixed ones."""
    _method_options(parser)
    add = _adder(parser)
    add("--error-maps", "of pairs: save the estimated error as NIfTI, with --out")
    add("--best DIR", "of pairs: write the best displacement field of each, as ANTs would")
    add(
        "--run-time NAME=SECONDS",
        "a method's time for one case, for the paper's table",
        action="append",
        default=[],
    )
    add("--confidence CONFIDENCE", "confidence level of the intervals (default 0.95)", type=float)
    add("--out DIR", _OUT_HELP)
    add("--viewer-mb MB", _VIEWER_HELP, type=float)
    add = _adder(parser.add_mutually_exclusive_group())
    add(
        "--cache DIR",
        "of pairs: keep the finished ones here, to resume from (default: inside --out)",
    )
    add("--no-cache", "keep no finished pairs")
    _measure_options(parser)


def _register(parser: Parser) -> None:
    """Register a group or pairs, and write the images, labels and fields."""
    add = _adder(parser)
    add("images IMAGES", f"a group: {_IMAGES_HELP}", nargs="*")
    add("--fixed PATTERN", "of pairs: one fixed image for all, or one for each")
    add("--moving PATTERN", "of pairs: the images to move")
    add(
        "--method NAME",
        "affine, fluid (default), plain-fluid, pairwise, block-matching, groupwise, mdl, "
        "mdl-constrained or mdl-pairwise; or your own, as MODULE:FUNCTION",
        default="fluid",
    )
    add("--labels/--moving-labels PATTERN", "label maps to carry along", action="append")
    add("--out DIR", "gets images/, labels/ and fields/", required=True)
    add(
        "--reference NAME",
        "a subject, or nearest (default) to or farthest from the mean",
        default="nearest",
    )
    add("--voxel-size MM", "voxel size of the results (default: the reference's)")
    add(
        "--stiffness STIFFNESS",
        "above 1 is smoother, below 1 more flexible",
        type=float,
        default=1.0,
    )
    add(
        "--align NAME",
        "the first stage: affine (default) or rigid, which move an image only on good "
        "evidence; always, an affine however slight its gain; or none",
        default="affine",
    )
    add(
        "--mask PATTERN",
        "the region to register on: one file for the reference, or one for each subject",
    )
    add("--colour", _COLOUR_HELP)
    add("--overwrite", "replace other results in DIR")


def _metrics(parser: Parser) -> None:
    """Measure registered labels against the reference's, and fields, with every common metric."""
    add = _adder(parser)
    add("labels LABELS", "label maps: registered, or original with --fields", nargs="*")
    add("--reference FILE", "the reference's label map")
    add("--fields PATTERN", "each subject's displacement field")
    _transform_options(parser, convention="ants")
    add("--colour", _COLOUR_HELP)
    add("--inverse PATTERN", "the inverse fields, for inverse consistency")
    add("--truth PATTERN", "the ground-truth displacement fields")
    add("--mask FILE", "where to measure the fields")
    add("--images PATTERN", "the images of the label maps, for Pearson correlation")
    add("--reference-image FILE", "the reference's image")
    add("--landmarks PATTERN", "a table of landmarks for each subject")
    add("--reference-landmarks FILE", "the reference's landmarks")
    add("--landmark-space NAME", _SPACE_HELP, default="ras")
    add("--names FILE", "label names: a FreeSurfer table, a CSV or a BIDS TSV")
    add("--tolerance MM", "tolerance of surface Dice (default 1)", default=1.0)
    add("--out DIR", "save every number here, as CSV and results.nc")
    add("-v/--verbose", _VERBOSE_HELP)


def _settle(parser: Parser) -> None:
    """Settle an open verdict by clicked points. Without any, put points to click in the page."""
    add = _adder(parser)
    add("folder FOLDER", "what regeval compare --out wrote", type=Path)
    add(
        "points POINTS",
        "clicks as the page saves them, or a folder of markups; earlier rounds' are kept",
        nargs="*",
        type=Path,
    )
    add("-n N", "points of the next round (default 60)", default=60)
    add("--seed SEED", "for drawing them (default 0)", type=int, default=0)
    add("--csv FILE", "also write them as a table to fill in", type=Path)
    add("--slicer DIR", "also write them as Slicer's markups")
    add("--json", "print JSON")


def _parameter_option(parser: Parser, about: str) -> None:
    parser.add_argument(
        "-p",
        "--parameter",
        dest="parameters",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help=about,
    )


def _runs_argument(parser: Parser, what: str) -> None:
    about = f"{what} that hold runs (default {RUNS})"
    parser.add_argument("runs", nargs="*", type=Path, default=[RUNS], metavar="RUNS", help=about)


def _run(parser: Parser) -> None:
    """Run notebooks that make the papers' tables and figures."""
    add = _adder(parser)
    add("notebooks NOTEBOOK", "a name, such as validation, or a file (default: all)", nargs="*")
    add("--profile quick|paper", "sizes of the experiments (default quick)")
    source = _adder(parser.add_mutually_exclusive_group())
    source("--data NAME", "simulated-2d, simulated-3d, real-slices or oasis-2d")
    source("--images PATTERN", "your own images")
    add("--labels PATTERN", "their label maps")
    _parameter_option(parser, "set a notebook parameter")
    add("--sweep FILE", "run a YAML grid of parameters, and join the results", type=Path)
    add("--jobs N", "notebooks at a time (default: one for each core)")
    add("--out DIR", f"where the runs go (default {RUNS})", default=RUNS)


def _export(parser: Parser) -> None:
    """Write finished runs as a static site, for a paper's supplement."""
    _runs_argument(parser, "folders")
    add = _adder(parser)
    add("--out DIR", "the site (default supplement)", default=Path("supplement"))
    add("--title TITLE", "title of the index page", default="Supplement")


def _verify(parser: Parser) -> None:
    """Repeat runs from their manifests, and report each number that differs."""
    _runs_argument(parser, "manifests, or folders")
    add = _adder(parser)
    add("--rtol RTOL", "relative tolerance (default 1e-4)", type=float, default=1e-4)
    add("--atol ATOL", "absolute tolerance (default 1e-6)", type=float, default=1e-6)
    _parameter_option(parser, "say where inputs are now, as in -p images PATTERN")
    add("-v/--verbose", _VERBOSE_HELP)


def _compile(parser: Parser) -> None:
    """Compile the kernels ahead of their first use, as when a container's image is built."""


# Each of these functions gives its name and its docstring to a command, and adds the options.
_DECLARATIONS = (
    *(_score, _compare, _settle, _inspect, _register, _metrics),
    *(_run, _export, _verify, _compile),
)
COMMANDS = {function.__name__.removeprefix("_"): function for function in _DECLARATIONS}


def _in_millimetres(word: str, option: str) -> str:
    """A tolerance may be given in microns, as 5um."""
    found = re.fullmatch(r"(--tolerance=)?(\d*\.?\d+) ?[uµ]m", word)
    is_tolerance = found and (found[1] or option == "--tolerance")
    return f"{found[1] or ''}{float(found[2]) / 1000}" if found and is_tolerance else word


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    words = list(sys.argv[1:] if argv is None else argv)
    words = list(map(_in_millimetres, words, ["", *words]))
    parser = _BriefParser(
        prog="regeval", description="Evaluate image registration without ground truth."
    )
    parser.add_argument("--version", action="version", version=f"regeval {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, add_options in COMMANDS.items():
        # Without abbreviations, a new option cannot break a script.
        about = add_options.__doc__
        command = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        add_options(command)
        add = _adder(command)
        add("--scheduler ADDRESS", "a dask scheduler to send the work to")
    if words and words[0] in COMMANDS:
        # Lets files come before, between and after the options.
        return commands.choices[words[0]].parse_intermixed_args(
            words[1:], argparse.Namespace(command=words[0])
        )
    return parser.parse_args(words or ["--help"])
