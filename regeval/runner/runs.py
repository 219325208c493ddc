"""Runs: a notebook and its parameters, whose folder appears whole or not at all."""

import glob
import os
import shutil
import sys
import time
from collections.abc import Mapping, Sequence
from contextvars import Context
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT

from regeval.errors import InputError
from regeval.io.atomic import make_folder
from regeval.io.locks import locked
from regeval.runner.execute import RunError, execute, kill_kernels
from regeval.runner.manifest import NAME, plan_manifest, read_manifest, write_manifest
from regeval.runner.notebooks import Notebook

_THREAD_VARIABLES = (
    "DASK_NUM_WORKERS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)


@dataclass(frozen=True, eq=False)
class Run:
    notebook: Notebook
    manifest: dict[str, Any]
    folder: Path

    @classmethod
    def planned(cls, notebook: Notebook, parameters: Mapping[str, Any], folder: Path) -> "Run":
        """Missing inputs, and a folder that is someone else's, are refused before anything runs."""
        if (
            folder.exists()
            and not (folder / NAME).exists()
            and (folder.is_file() or any(folder.iterdir()))
        ):
            raise InputError(f"{folder} exists and is not an earlier run; choose another --out")
        return cls(notebook, plan_manifest(notebook, parameters), folder)

    def beside(self, pattern: str) -> Path:
        return self.folder.with_name(pattern.format(self.folder.name))


@dataclass(frozen=True)
class Outcome:
    status: str  # "done", "up to date" or "failed"
    error: str = ""
    bad_input: bool = False
    warnings: tuple[str, ...] = ()


def _earlier_manifest(folder: Path) -> dict[str, Any]:
    try:
        return read_manifest(folder)
    except InputError:
        return {}


def _files_in(folder: Path) -> dict[str, int]:
    return {
        f.relative_to(folder).as_posix(): f.stat().st_size
        for f in sorted(folder.rglob("*"))
        if f.is_file()
    }


def _is_finished(run: Run) -> bool:
    earlier = _earlier_manifest(run.folder)
    # The notebook may have been opened and saved since.
    outputs = {
        name: size
        for name, size in earlier.get("outputs", {}).items()
        if not name.endswith(".ipynb")
    }
    present = _files_in(run.folder) if earlier else {}
    same = earlier.get("fingerprint") == run.manifest["fingerprint"]
    return same and outputs.items() <= present.items() and run.notebook.path.name in present


def _put_in_place(partial: Path, run: Run) -> None:
    """Swap the new folder in. Files that the user added to the old one are carried over."""
    if run.folder.exists():
        ours = {NAME, *_earlier_manifest(run.folder).get("outputs", ()), *_files_in(partial)}
        for name in _files_in(run.folder).keys() - ours:
            shutil.copy2(run.folder / name, make_folder((partial / name).parent))
        run.folder.rename(partial.with_name(f"{partial.name}-old"))
    partial.rename(run.folder)


def _clear_leftovers(run: Run) -> None:
    for stale in run.folder.parent.glob(f".{glob.escape(run.folder.name)}.partial-*"):
        shutil.rmtree(stale, ignore_errors=True)


def perform(run: Run, environment: Mapping[str, str], show_progress: bool = False) -> Outcome:
    """Execute a run unless it is up to date. A failed one leaves its notebook in `NAME.failed`."""
    with locked(run.beside(".{}.lock"), run.folder):
        _clear_leftovers(run)
        if _is_finished(run):
            return Outcome("up to date")
        failed = run.beside("{}.failed")
        shutil.rmtree(failed, ignore_errors=True)
        # A name of its own, since the kernel of a killed call may still be writing for a moment.
        partial = make_folder(run.beside(".{}.partial-" + os.urandom(4).hex()))
        started, clock = datetime.now(UTC), time.monotonic()
        try:
            cautions = execute(
                run.notebook, run.manifest["parameters"], partial, environment, show_progress
            )
            times = {
                "started": started.isoformat(timespec="seconds"),
                "seconds": round(time.monotonic() - clock, 1),
            }
            write_manifest({**run.manifest, **times, "outputs": _files_in(partial)}, partial)
            _put_in_place(partial, run)
        except (InputError, RunError) as error:
            partial.rename(failed)
            return Outcome("failed", str(error), isinstance(error, InputError))
        finally:
            _clear_leftovers(run)
    return Outcome("done", warnings=tuple(cautions))


def perform_all(
    runs: Sequence[Run], cache: Path, jobs: int | None, scheduler: str | None
) -> list[Outcome]:
    """Run several at once, with the cores shared out between them. A failure stops no other."""
    cores = int(dask.config.get("num_workers", None) or CPU_COUNT)
    jobs = max(min(jobs or cores, sum(not _is_finished(run) for run in runs)), 1)
    environment = dict.fromkeys(_THREAD_VARIABLES, str(max(cores // jobs, 1)))
    environment |= {
        "REGEVAL_RUN_CACHE": str(cache.absolute()),
        "REGEVAL_SCHEDULER": scheduler or "",
    }
    verbose, finished = os.environ.get("REGEVAL_PROGRESS") != "0", []

    def one(index: int) -> Outcome:
        try:
            # An empty context, or Jupyter would hand every run the event loop of an earlier one.
            outcome = Context().run(perform, runs[index], environment, verbose and jobs == 1)
        except OSError as error:  # such as a full disk
            outcome = Outcome("failed", str(error))
        finished.append(index)
        if verbose and len(runs) > 1:
            print(
                f"[{len(finished)}/{len(runs)}] {runs[index].folder.name}: {outcome.status}",
                file=sys.stderr,
            )
        return outcome

    tasks = [dask.delayed(one, pure=False)(index) for index in range(len(runs))]
    try:
        outcomes = dask.compute(*tasks, scheduler="threads", num_workers=jobs, chunksize=1)
    except KeyboardInterrupt:
        kill_kernels()
        raise
    return list(outcomes)
