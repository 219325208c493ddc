"""Our own parsers, on seeded mutations of sound files: each gives a result or an InputError.

Run as a script, it takes the number of mutations of each file. A cap on memory needs a process.
"""

import json
import re
import signal
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest

import regeval
from regeval.io.transforms.matrices import series_in
from regeval.io.transforms.reading import read_transform

SECONDS_A_FILE = 20
SPARE_BYTES = 2**30
VOLUME = (
    "{} volume info\nvalid = 1  # valid\nfilename = \nvolume = 20 22 18\nvoxelsize = 2 2 2\n"
    "xras = 1 0 0\nyras = 0 1 0\nzras = 0 0 1\ncras = 1 1 1\n"
)
MATRIX = "1 0 0 2\n0 1 0 3\n0 0 1 4\n0 0 0 1\n"
GRID = "(Size 20 22)\n(Spacing 2 2)\n(Origin 1 2)\n(Direction 1 0 0 1)\n"
MARKUP = {"coordinateSystem": "LPS", "controlPoints": [{"label": "a", "position": [1, 2, 3]}]}
ITK = (
    "#Transform {}\nTransform: AffineTransform_double_2_2\nParameters: 1 0 0 1 2 3\n"
    "FixedParameters: 0 0\n"
)


def transforms(path):
    for read in series_in(path, "greedy") or [lambda: read_transform(path, "greedy")]:
        for step in read().steps:
            assert np.isfinite(getattr(step, "matrix", 0)).all()


def points(path):
    assert np.isfinite(regeval.read_landmarks(path).to_numpy()).all()


SOUND = {
    "a.csv": (points, 'Title\nname;x (mm);y;z\n"A; b";1,5;2;3\n#2;4;5;6\nMean;2,75;3,5;4,5\n'),
    "b.csv": (points, ",X,Y\n1,10,20\n2,30,40\n"),
    "c.csv": (points, "label,l,p,s,defined\nF-1,1,2,3,1\nF-2,0,0,0,0\n"),
    "a.fcsv": (points, "# CoordinateSystem = LPS\n# columns = id,x,y,z,label\n1,1,2,3,a\n"),
    "a.mrk.json": (points, json.dumps({"markups": [MARKUP]}, indent=0)),
    "a.pts": (points, "index\n2\n1 2 3\n4 5 6\n"),
    "outputpoints.txt": (points, "Point 0 ; OutputPoint = [ 1 2 3 ]\n"),
    "lut.txt": (regeval.read_label_names, '# id name\n0 Unknown 0 0 0 0\n7 "Left a" 1 2 3 0\n'),
    "dseg.tsv": (regeval.read_label_names, "index\tname\n1\tgrey\n2\twhite matter\n"),
    "a.lta": (transforms, f"type = 0\n1 4 4\n{MATRIX}{VOLUME.format('src')}{VOLUME.format('dst')}"),
    "euler.txt": (
        transforms,
        f'(Transform "EulerTransform")\n(TransformParameters 0.1 2 3)\n{GRID}'
        '(CenterOfRotationPoint 1 2)\n(InitialTransformParameterFileName "spline.txt")\n',
    ),
    "spline.txt": (
        transforms,
        f'(Transform "BSplineTransform")\n(TransformParameters {"0 " * 32})\n{GRID}(GridSize 4 4)\n'
        "(GridIndex 0 0)\n(GridOrigin 0 0)\n(GridSpacing 9 9)\n(BSplineTransformSplineOrder 3)\n",
    ),
    "a.mat": (transforms, MATRIX),
    "h.txt": (transforms, "1 0 2\n0 1 3\n0.001 0 1\n"),
    "a.1D": (transforms, "# rows\n" + "1 0 0 2 0 1 0 3 0 0 1 4\n" * 2),
    "hmc.txt": (transforms, f"#Insight Transform File V1.0\n{ITK.format(0)}{ITK.format(1)}"),
}
WORDS = [
    *("", "0", "-1", "1e308", "1e999", "nan", "inf", "999999999", "9" * 30, "0x1p9999", "²", "٣"),
    *(
        "null",
        "[]",
        "{}",
        '"',
        "'",
        "#",
        "\0",
        "\n",
        "\r",
        ",",
        ";",
        "\t",
        "(",
        ")",
        "=",
        "/",
        "..",
    ),
]


def mutated(text, rng):
    pieces = re.findall(r"[\w.]+|.", text, re.DOTALL)
    for _ in range(rng.integers(1, 4)):
        place = rng.integers(len(pieces))
        kind = rng.random()
        if kind < 0.7:
            pieces[place] = WORDS[rng.integers(len(WORDS))]
        elif kind < 0.8:
            pieces = pieces[: place + 1]
        elif kind < 0.97:
            pieces.insert(place, "".join(pieces[rng.integers(len(pieces)) :][:20]))
        else:
            pieces[place] = (pieces[place] * 20_000)[:100_000]
    return "".join(pieces).encode(rng.choice(["utf-8", "utf-16"], p=[0.95, 0.05]))


def fuzz(count, folder):
    import resource

    def give_up(*_):
        raise KeyboardInterrupt  # which no reader catches

    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, give_up)
    files = {Path(folder, name): entry for name, entry in SOUND.items()}
    for file, (_, text) in files.items():
        file.write_text(text)
    for file, (read, _) in files.items():
        read(file)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + SPARE_BYTES, -1))
    n_faults = n_refused = 0
    for file, (read, text) in files.items():
        rng = np.random.default_rng(0)
        for _ in range(count):
            file.write_bytes(mutated(text, rng))
            signal.setitimer(signal.ITIMER_PROF, SECONDS_A_FILE)
            try:
                read(file)
            except regeval.InputError as error:
                n_refused += 1
                assert file.parent.name in str(error), error
            except BaseException as error:
                n_faults += 1
                print(f"{file.name}: {error!r:.100} on {file.read_bytes()!r:.300}")
        file.write_text(text)
    signal.setitimer(signal.ITIMER_PROF, 0)
    print(f"{count * len(files)} files: {n_refused} refused, {n_faults} faults")


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_every_input_gives_a_result_or_an_input_error():
    done = subprocess.run([sys.executable, __file__, "100"], capture_output=True, text=True)
    assert re.fullmatch(r"1600 files: \d{3,} refused, 0 faults\n", done.stdout), (
        done.stdout + done.stderr[-2000:]
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        fuzz(int(sys.argv[1]), scratch)
