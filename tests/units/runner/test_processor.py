"""`verify` repeats a run with the arithmetic of the processor that made it."""

import json
import os
import subprocess
import sys

import nbformat
import pytest
from folders import PATIENCE

from regeval.runner.manifest import imitating, this_processor

AN_OLD_PROCESSOR = {
    "OPENBLAS_CORETYPE": "Nehalem",
    "NUMBA_CPU_NAME": "nehalem",
    "NUMBA_CPU_FEATURES": "+64bit,+cmov,+cx8,+sse,+sse2,+sse3,+ssse3,+sse4.1,+sse4.2",
    "NPY_DISABLE_CPU_FEATURES": this_processor()["numpy"],
}
# Each library's rounding is amplified, as by a registration.
BODY = """
import numba, numpy as np, xarray as xr
from regeval.report.output import Output

values = np.random.default_rng(0).random((64, 64), np.float32)
fused = numba.njit(fastmath=True)(lambda a: a * a + a)
found = np.stack([values @ values, np.exp(values), fused(values)])
results = xr.Dataset({"last_bits": (("library", "i", "j"), found.view(np.int32) % 16)})
Output(".").finish(results, [])
"""

pytestmark = pytest.mark.skipif(
    "avx2" not in this_processor()["features"].split() or not this_processor()["openblas"],
    reason="it takes OpenBLAS, and a processor that is newer than the one to imitate",
)


@pytest.mark.slow
def test_a_run_of_an_older_processor_is_verified(cli, tmp_path):
    cells = [nbformat.v4.new_code_cell(source) for source in ('output_dir = "."', BODY)]
    cells[0].metadata["tags"] = ["parameters"]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "bits.ipynb")
    command = [sys.executable, "-m", "regeval", "run", tmp_path / "bits.ipynb", "--out", tmp_path]
    subprocess.run(command, env=os.environ | AN_OLD_PROCESSOR, check=True, timeout=PATIENCE)
    status, out, err = cli("verify", tmp_path / "bits")
    assert (status, err) == (0, "") and " 0 of " in out

    manifest = json.loads((tmp_path / "bits/manifest.json").read_text("utf-8"))
    manifest["processor"] |= {"name": "future", "features": "avx9000"}
    (tmp_path / "bits/manifest.json").write_text(json.dumps(manifest), "utf-8")
    status, out, err = cli("verify", tmp_path / "bits", "--verbose")
    assert status == 1 and "lacks instructions of the run's future" in err
    assert all(f"library={library}" in out for library in range(3))


def test_no_instruction_is_asked_for_that_this_processor_lacks():
    present = this_processor()
    assert imitating(None) == imitating(present) == {}
    assert imitating(present | {"machine": "another"}) == {}
    assert "NUMBA_CPU_FEATURES" not in imitating(present | {"name": "generic", "features": ""})
    flags = imitating(present | {"features": "sse2 sse4a unheard"})["NUMBA_CPU_FEATURES"]
    asked_for = {flag[1:] for flag in flags.split(",") if flag.startswith("+")}
    assert {"sse2"} <= asked_for <= {"sse2", "sse4a"} & set(present["features"].split())
