"""The commands and their options."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from regeval import __version__
from regeval.core.neighbours import N_SAMPLES

Parser = argparse.ArgumentParser

RUNS = Path("papermill_runs", "executed")

_IMAGES_HELP = "files, a quoted pattern, a folder or a 4-D file"
_CONVENTION_HELP = (
    "the tool that wrote the transforms: ants (default), itk, elastix, greedy, afni, niftyreg, "
    "spm, mrtrix, freesurfer, synthmorph, fsl, fsl-absolute, voxel, voxel-zyx, grid-sample, "
    "grid-sample-corners, or opencv for a homography"
)
_AFFINES_HELP = "affines that the fields leave out, or none (default: ANTs' beside the warps)"
_INVERT_HELP = "the transforms run the other way: each subject was the fixed image"
_WARPED_HELP = "the tool's own warped images, to check the convention of its transforms"
_COLOUR_HELP = "take colour pictures: images as luminance, and in labels each colour as one"
_OUT_HELP = "save report.html, which shows every case, with results.nc and tables"
_SPACE_HELP = (
    "coordinates of landmark files that do not state theirs: ras (default), lps, voxel, "
    "voxel1 (from 1) or imagej"
)


class _BriefParser(Parser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"regeval: error: {message} (see {self.prog} --help)\n")


def _verbose_option(parser: Parser) -> None:
    about = "print everything, and not only what fits one screen"
    parser.add_argument("-v", "--verbose", action="store_true", help=about)


def _measure_options(parser: Parser) -> None:
    add = parser.add_argument
    add("--mask", metavar="FILE", help="score only the voxels where this image is not zero")
    add(
        "--box",
        metavar="A:B,C:D[,E:F]",
        help="score only these voxels along each axis, counted from 0",
    )
    add(
        "--drawn-on",
        metavar="SUBJECT",
        help="the mask or box is on this subject's image, not on the reference grid",
    )
    add("--landmarks", metavar="PATTERN", help="a table of landmarks for some or all originals")
    add("--landmark-space", metavar="NAME", help=_SPACE_HELP)
    add("--colour", action="store_true", help=_COLOUR_HELP)
    add(
        "--frames",
        action="store_true",
        help="each file of moving images, or of a group, is a time series, such as a TIFF movie",
    )
    add(
        "--regions",
        metavar="FILE",
        help="a label map on the reference grid or the fixed image, for scores by region",
    )
    add(
        "--reference",
        "--template",
        metavar="FILE",
        help="the image that the subjects were registered to, and are checked against",
    )
    add("--json", action="store_true", help="print JSON instead of a table")
    _verbose_option(parser)
    add = parser.add_argument_group("the measures").add_argument
    add("--n-samples", type=float, metavar="M", help=f"samples to draw (default {N_SAMPLES})")
    add("--norm", metavar="l1|l2", help="distance between parameters (default l1)")
    add("--power", type=float, help="power of the distances (default 1)")
    add("--k", type=int, help="nearest neighbours to average (default 1)")
    add("--n-modes", type=int, metavar="N", help="modes to keep (default all)")
    add(
        "--no-normalise",
        dest="normalise",
        action="store_false",
        default=None,
        help="keep intensities as they are",
    )
    add("--components", type=int, metavar="N", help="modalities in a mixed group (default 1)")
    add(
        "--scale",
        type=float,
        metavar="MM",
        help="feature size in mm (default: from the size of the foreground)",
    )
    add("--seed", type=int, help="seed of the samples (default 0)")
    add(
        "--weighting",
        metavar="NAME",
        help="label weights: volume, inverse_volume (default), inverse_volume_squared, "
        "complexity or inverse_volume_complexity",
    )
    add(
        "--fuzzy", action="store_true", help="label files hold one channel in [0, 1] for each label"
    )


def _transform_options(parser: Parser, convention: str | None = None) -> None:
    add = parser.add_argument
    add("--convention", default=convention, metavar="NAME", help=_CONVENTION_HELP)
    add("--affines", metavar="PATTERN", help=_AFFINES_HELP)
    add("--invert", action="store_true", help=_INVERT_HELP)
    add("--warped", metavar="PATTERN", help=_WARPED_HELP)


def _score(parser: Parser) -> None:
    """Score one registration of a group of images, and list its worst subjects."""
    add = parser.add_argument
    add("images", nargs="+", metavar="IMAGES", help=_IMAGES_HELP)
    add("--labels", action="append", metavar="PATTERN", help="label maps, paired by subject name")
    add(
        "--fields",
        metavar="PATTERN",
        help="displacement fields or transforms to apply; images and labels are then the originals",
    )
    _transform_options(parser)
    add("--out", type=Path, metavar="DIR", help=_OUT_HELP)
    _measure_options(parser)


def _pair_options(parser: Parser) -> None:
    about = "With these, --fields and --mask take one file for each pair, or the mask one for all."
    add = parser.add_argument_group("pairs, in place of a group", about).add_argument
    add("--fixed", metavar="PATTERN", help="one fixed image for all pairs, or one for each")
    add("--moving", metavar="PATTERN", help="the moving images, before registration")
    for side in ("fixed", "moving"):
        add(f"--{side}-labels", metavar="PATTERN", help=f"label maps of some or all {side} images")
        add(
            f"--{side}-landmarks", metavar="PATTERN", help=f"landmarks of some or all {side} images"
        )
    add("--names", metavar="FILE", help="a table that names the labels, for each one's scores")
    add(
        "--tolerance",
        type=float,
        metavar="MM",
        help="flag the pairs whose estimated error exceeds this",
    )
    add(
        "--learn2reg",
        metavar="TASK",
        help="a Learn2Reg task's folder or dataset.json, in place of these",
    )


def _method_options(parser: Parser) -> None:
    add = parser.add_argument
    each: dict[str, Any] = {"action": "append", "default": [], "metavar": "NAME=PATTERN"}
    add("methods", nargs="*", metavar="NAME=PATTERN", help="each method's registered images")
    add("--labels", **each, help="a method's registered labels")
    add(
        "--fields",
        **each,
        help="a method's displacement fields or transforms, to apply to the originals",
    )
    add("--originals", metavar="PATTERN", help="the images before registration")
    add("--original-labels", metavar="PATTERN", help="label maps of some or all originals")
    add("--convention", action="append", default=[], metavar="[NAME=]TOOL", help=_CONVENTION_HELP)
    add("--affines", **each, help=_AFFINES_HELP)
    add("--invert", action="append", default=[], metavar="NAME", help=_INVERT_HELP)
    add("--warped", **each, help=f"{_WARPED_HELP}; for pairs without --fields, to be scored")
    add("--study", metavar="FILE", help="a YAML file that names the methods, files and settings")
    add(
        "--skip-failed",
        action="store_true",
        default=None,
        help="go on without subjects whose result is missing, blank or damaged for a method",
    )
    _pair_options(parser)


def _inspect(parser: Parser) -> None:
    """Show what compare would find, how it would read it, and what pairs with what."""
    _method_options(parser)
    parser.add_argument(
        "--check", action="store_true", help="also check the transforms' convention on a few cases"
    )
    _measure_options(parser)


def _compare(parser: Parser) -> None:
    """Rank several registrations of one group, or of moving images to fixed ones."""
    _method_options(parser)
    add = parser.add_argument
    add(
        "--error-maps",
        action="store_true",
        help="of pairs: save the estimated error as NIfTI, with --out",
    )
    add("--confidence", type=float, help="confidence level of the intervals (default 0.95)")
    add("--out", type=Path, metavar="DIR", help=_OUT_HELP)
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--cache",
        type=Path,
        metavar="DIR",
        help="of pairs: keep the finished ones here, to resume from (default: inside --out)",
    )
    add("--no-cache", action="store_true", help="keep no finished pairs")
    _measure_options(parser)


def _register(parser: Parser) -> None:
    """Register a group, and write its images, labels and fields."""
    add = parser.add_argument
    add("images", nargs="+", metavar="IMAGES", help=_IMAGES_HELP)
    add(
        "--method",
        default="fluid",
        metavar="NAME",
        help="affine, fluid (default), plain-fluid, pairwise, block-matching, groupwise, mdl, "
        "mdl-constrained or mdl-pairwise",
    )
    add("--labels", action="append", metavar="PATTERN", help="label maps to carry along")
    add("--out", type=Path, required=True, metavar="DIR", help="gets images/, labels/ and fields/")
    add(
        "--reference",
        default="nearest",
        metavar="NAME",
        help="a subject, or nearest (default) to or farthest from the mean",
    )
    add(
        "--voxel-size",
        type=float,
        metavar="MM",
        help="voxel size of the results (default: the reference's)",
    )
    add("--stiffness", type=float, default=1.0, help="above 1 is smoother, below 1 more flexible")
    add(
        "--align",
        default="affine",
        metavar="NAME",
        help="the first stage: affine (default) or rigid, which move an image only on good "
        "evidence; always, an affine however slight its gain; or none",
    )
    add(
        "--mask",
        metavar="PATTERN",
        help="the region to register on: one file for the reference, or one for each subject",
    )
    add("--colour", action="store_true", help=_COLOUR_HELP)
    add("--overwrite", action="store_true", help="replace other results in DIR")


def _metrics(parser: Parser) -> None:
    """Measure registered labels against the reference's, and fields, with every common metric."""
    add = parser.add_argument
    add(
        "labels",
        nargs="*",
        metavar="LABELS",
        help="label maps: registered, or original with --fields",
    )
    add("--reference", metavar="FILE", help="the reference's label map")
    add("--fields", metavar="PATTERN", help="each subject's displacement field")
    _transform_options(parser, convention="ants")
    add("--colour", action="store_true", help=_COLOUR_HELP)
    add("--inverse", metavar="PATTERN", help="the inverse fields, for inverse consistency")
    add("--truth", metavar="PATTERN", help="the ground-truth displacement fields")
    add("--mask", metavar="FILE", help="where to measure the fields")
    add("--images", metavar="PATTERN", help="the images of the label maps, for Pearson correlation")
    add("--reference-image", metavar="FILE", help="the reference's image")
    add("--landmarks", metavar="PATTERN", help="a table of landmarks for each subject")
    add("--reference-landmarks", metavar="FILE", help="the reference's landmarks")
    add("--landmark-space", default="ras", metavar="NAME", help=_SPACE_HELP)
    add("--names", metavar="FILE", help="label names: a FreeSurfer table, a CSV or a BIDS TSV")
    add(
        "--tolerance",
        type=float,
        default=1.0,
        metavar="MM",
        help="tolerance of surface Dice (default 1)",
    )
    add("--out", type=Path, metavar="DIR", help="save every number here, as CSV and results.nc")
    _verbose_option(parser)


def _settle(parser: Parser) -> None:
    """Settle an open verdict by clicked points. Without any, put points to click in the page."""
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="what regeval compare --out wrote")
    add(
        "points",
        nargs="*",
        type=Path,
        metavar="POINTS",
        help="clicks as the page saves them, or a folder of markups; earlier rounds' are kept",
    )
    add("-n", type=int, default=60, help="points of the next round (default 60)")
    add("--seed", type=int, default=0, help="for drawing them (default 0)")
    add("--csv", type=Path, metavar="FILE", help="also write them as a table to fill in")
    add("--slicer", type=Path, metavar="DIR", help="also write them as Slicer's markups")
    add("--json", action="store_true", help="print JSON")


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
    add = parser.add_argument
    add(
        "notebooks",
        nargs="*",
        metavar="NOTEBOOK",
        help="a name, such as validation, or a file (default: all)",
    )
    add("--profile", metavar="quick|paper", help="sizes of the experiments (default quick)")
    source = parser.add_mutually_exclusive_group().add_argument
    source("--data", metavar="NAME", help="simulated-2d, simulated-3d, real-slices or oasis-2d")
    source("--images", metavar="PATTERN", help="your own images")
    add("--labels", metavar="PATTERN", help="their label maps")
    _parameter_option(parser, "set a notebook parameter")
    add(
        "--sweep",
        type=Path,
        metavar="FILE",
        help="run a YAML grid of parameters, and join the results",
    )
    add("--jobs", type=int, metavar="N", help="notebooks at a time (default: one for each core)")
    add("--out", type=Path, default=RUNS, metavar="DIR", help=f"where the runs go (default {RUNS})")


def _export(parser: Parser) -> None:
    """Write finished runs as a static site, for a paper's supplement."""
    _runs_argument(parser, "folders")
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        default=Path("supplement"),
        metavar="DIR",
        help="the site (default supplement)",
    )
    add("--title", default="Supplement", help="title of the index page")


def _verify(parser: Parser) -> None:
    """Repeat runs from their manifests, and report each number that differs."""
    _runs_argument(parser, "manifests, or folders")
    add = parser.add_argument
    add("--rtol", type=float, default=1e-4, help="relative tolerance (default 1e-4)")
    add("--atol", type=float, default=1e-6, help="absolute tolerance (default 1e-6)")
    _parameter_option(parser, "say where inputs are now, as in -p images PATTERN")
    _verbose_option(parser)


COMMANDS = {
    "score": _score,
    "compare": _compare,
    "settle": _settle,
    "inspect": _inspect,
    "register": _register,
    "metrics": _metrics,
    "run": _run,
    "export": _export,
    "verify": _verify,
}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    words = list(sys.argv[1:] if argv is None else argv)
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
        command.add_argument(
            "--scheduler", metavar="ADDRESS", help="a dask scheduler to send the work to"
        )
    if words and words[0] in COMMANDS:
        # Lets files come before, between and after the options.
        return commands.choices[words[0]].parse_intermixed_args(
            words[1:], argparse.Namespace(command=words[0])
        )
    return parser.parse_args(words or ["--help"])
