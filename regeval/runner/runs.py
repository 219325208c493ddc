"""Runs: a notebook executed on this interpreter, in a folder that appears whole or not at all."""

import json
import logging
import os
import re
import sys
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from contextvars import Context
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import count, islice
from pathlib import Path
from typing import Any
from weakref import WeakSet

import dask
import papermill
from dask.system import CPU_COUNT
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient.exceptions import DeadKernelError
from papermill.iorw import local_file_io_cwd

from regeval.engine.functions import FOLDERS_VARIABLE, is_function
from regeval.engine.scratch import scratch_folder
from regeval.errors import InputError, warn
from regeval.io.paths import files_below
from regeval.output.folder import PRIVATE, FolderKind, OutputFolder, WrittenFiles
from regeval.output.results import results_if_valid
from regeval.runner.inputs import input_files, texts_in
from regeval.runner.manifest import NAME, manifest_if_valid, plan_manifest, write_manifest
from regeval.runner.notebooks import Notebook
from regeval.runner.sources import source_files

SITE_MARKER = ".regeval-site"  # regeval 0.1 listed the entries of an exported site in it
CLEANING_SECONDS = 15  # a batch system allows about twice this between SIGTERM and SIGKILL
MOST_FAILED_FOLDERS = 9

_THREAD_VARIABLES = (
    "DASK_NUM_WORKERS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)


def _files_of_run(folder: Path) -> WrittenFiles:
    """The manifest gives each output's size."""
    manifest = manifest_if_valid(folder)
    site_records = (folder.parent / SITE_MARKER, folder.parent / PRIVATE / f"{SITE.name}.json")
    is_exported = (folder / "notebook.html").exists() and any(map(Path.exists, site_records))
    if not manifest or is_exported:
        return {}
    sizes = manifest["outputs"]
    present = [name for name in sizes if (folder / name).is_file()]
    return {NAME: True} | {name: (folder / name).stat().st_size == sizes[name] for name in present}


def _files_of_failed_run(folder: Path) -> WrittenFiles:
    """Only the notebook can be told, by the hidden folder that papermill wrote it in."""
    listing = {}
    for file in folder.glob("*.ipynb"):
        try:
            written_to = json.loads(file.read_bytes())["metadata"]["papermill"]["output_path"]
        except (OSError, ValueError, KeyError, TypeError):
            continue
        if ".partial-" in str(written_to) and Path(written_to).name == file.name:
            listing[file.name] = True
    return listing


def _files_of_sweep(folder: Path) -> WrittenFiles:
    """The table of runs names their folders, whose tables are those that were joined."""
    table = folder / "tables" / "runs.csv"
    header, *rows = table.read_text("utf-8", "replace").split("\n") if table.is_file() else [""]
    if not header.endswith(",status,error,folder") or not (folder / "runs").is_dir():
        return {}
    listing = {"tables/runs.csv": True}
    for run in (folder / "runs").iterdir():
        for name in manifest_if_valid(run).get("outputs", ()):
            if name.startswith("tables/") and name.endswith(".csv"):
                listing[name] = True
            elif name == "results.nc" and any(run.name in row for row in rows):
                listing[name] = "regeval_format" in results_if_valid(folder).attrs
    return listing


def _files_of_site(folder: Path) -> WrittenFiles:
    """The marker names the exported runs, and their manifests the files."""
    marker = folder / SITE_MARKER
    entries = marker.read_text("utf-8", "replace").splitlines() if marker.is_file() else []
    if "index.html" not in entries:
        return {}
    listing = {SITE_MARKER: True, "index.html": True}
    for run in folder.iterdir():
        manifest = manifest_if_valid(run) if run.name in entries else {}
        # A run that was made here in its place has no page, or has a record of its own.
        is_exported = (run / "notebook.html").is_file() and not (run / PRIVATE).exists()
        if manifest and is_exported:
            names = (NAME, "notebook.html", *manifest["outputs"])
            listing |= {f"{run.name}/{name}": True for name in names}
    return listing


RUN = FolderKind("run", _files_of_run, seal=NAME, is_whole=True)
FAILED_RUN = FolderKind("failure", _files_of_failed_run, is_whole=True)
SWEEP = FolderKind("sweep", _files_of_sweep, seal="tables/runs.csv")
SITE = FolderKind("export", _files_of_site, seal="index.html")


@dataclass(frozen=True, eq=False)
class Run:
    """`sweep` is the folder of the sweep that the run belongs to, if it does.

    `environment` is what its kernel has beyond that of the other runs. The user's functions are
    looked for in the `module_folders` too.
    """

    notebook: Notebook
    parameters: dict[str, Any]
    folder: Path
    sweep: Path | None = None
    environment: dict[str, str] = field(default_factory=dict)
    module_folders: list[Path] = field(default_factory=lambda: [Path.cwd()])

    def failed_folders(self) -> list[Path]:
        """Where a failure goes: to the first that holds none of the user's files in the way."""
        endings = ["", *(f"-{number}" for number in range(2, MOST_FAILED_FOLDERS + 1))]
        return [self.folder.with_name(f"{self.folder.name}.failed{end}") for end in endings]

    def inputs(self) -> dict[str, list[Path]]:
        outputs = [self.folder, *self.failed_folders(), *filter(None, [self.sweep])]
        found = input_files(self.notebook, self.parameters, self.folder, outputs)
        for name, value in self.parameters.items():
            entries = (entry.strip() for text in texts_in(value) for entry in text.split(","))
            for function in filter(is_function, entries):
                found[name] = found.get(name, []) + source_files(function, self.module_folders)
        return {name: files for name, files in found.items() if files}

    def manifest(self) -> dict[str, Any]:
        """As the notebook and the input files are at this moment."""
        return plan_manifest(self.notebook, self.parameters, self.inputs())

    def has_changed(self) -> bool:
        """Whether its folder lacks a run of this very notebook, parameters and inputs."""
        return manifest_if_valid(self.folder).get("fingerprint") != self.manifest()["fingerprint"]

    def output(self, folder: Path, kind: FolderKind) -> OutputFolder:
        inputs = [file for files in self.inputs().values() for file in files]
        return OutputFolder(folder, kind, "run", [self.notebook.path, *inputs])


@dataclass(frozen=True)
class RunOutcome:
    status: str  # "done", "up to date" or "failed"
    error: str = ""
    bad_input: bool = False
    warnings: tuple[str, ...] = ()


class RunError(RuntimeError):
    """A notebook stopped in one of its cells."""


class _ThisPython(AsyncKernelManager):
    """Ignores the user's kernelspecs, whose `python3` can be another environment."""

    def __init__(self, *, folder: Path, environment: Mapping[str, str], **options: Any) -> None:
        # Sockets in the file system cannot clash between parallel runs, as ports can.
        transport = "ipc" if os.name == "posix" else "tcp"
        specs = KernelSpecManager(kernel_dirs=[])
        super().__init__(kernel_spec_manager=specs, transport=transport, **options)
        self._launch = {"cwd": str(folder), "env": {**os.environ, **environment}}

    async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
        await super().start_kernel(**(options | self._launch))


_running: WeakSet[_ThisPython] = WeakSet()


def _kill_kernels() -> None:
    """End the notebooks that other threads are running; Ctrl-C does not reach their kernels."""
    for manager in list(_running):
        if process := getattr(manager.provisioner, "process", None):
            process.kill()


def execute(
    notebook: Notebook,
    parameters: Mapping[str, Any],
    folder: Path,
    environment: Mapping[str, str],
    show_progress: bool,
) -> list[str]:
    """Run the notebook with `folder` as its working and output folder; return its warnings."""
    if "output_dir" in notebook.defaults:
        parameters = {**parameters, "output_dir": "."}
    # papermill fills in {names} in paths.
    source, target = (
        str(path.absolute()).replace("{", "{{").replace("}", "}}")
        for path in (notebook.path, folder / notebook.path.name)
    )
    logging.getLogger("papermill.translators").setLevel(logging.ERROR)
    # A kernel that is killed cannot remove its own scratch files. Sockets need a short path.
    with scratch_folder() as scratch, tempfile.TemporaryDirectory(prefix="regeval-") as sockets:
        inherited = {
            "REGEVAL_PROGRESS": "0",
            "REGEVAL_SLIDERS": "0",
            "DASK_TEMPORARY_DIRECTORY": str(scratch),
        }
        manager = _ThisPython(
            folder=folder,
            environment={**inherited, **environment},
            kernel_name="python3",
            connection_file=str(Path(sockets, "kernel.json")),
        )
        _running.add(manager)
        try:
            executed = papermill.execute_notebook(
                source,
                target,
                dict(parameters),
                kernel_name="python3",
                language="python",
                progress_bar={"desc": notebook.name} if show_progress else False,
                km=manager,
            )
        except papermill.PapermillExecutionError as error:
            if error.ename == "InputError":
                raise InputError(f"{error.evalue} (cell {error.exec_count})") from None
            raise RunError(f"{error.ename}: {error.evalue} (cell {error.exec_count})") from None
        except DeadKernelError:
            raise RunError("the kernel died, perhaps for want of memory") from None
        finally:
            if manager.has_kernel:
                run_sync(manager.shutdown_kernel)(now=True)
    outputs = [output for cell in executed.cells for output in cell.get("outputs", [])]
    streams = "".join(output.get("text", "") for output in outputs)
    return list(dict.fromkeys(re.findall(r"InputWarning: (.+)", streams)))


def _keep_failure(run: Run, staged: Path) -> None:
    # With these it would pass for a finished run.
    (staged / NAME).unlink(missing_ok=True)
    (staged / PRIVATE / f"{RUN.name}.json").unlink(missing_ok=True)
    for folder in run.failed_folders():
        output = run.output(folder, FAILED_RUN)
        with suppress(InputError), output.opened():
            output.commit(staged)
            if folder != run.failed_folders()[0]:
                warn(f"the notebook of the failed run is in {folder}")
            return


def perform(
    run: Run, environment: Mapping[str, str], show_progress: bool, stopping: threading.Event
) -> RunOutcome:
    """Execute a run unless it is up to date. A failed one leaves its notebook in `NAME.failed`."""
    output = run.output(run.folder, RUN)
    with output.opened(), output.staging() as staged:
        manifest = run.manifest()
        is_same = manifest_if_valid(run.folder).get("fingerprint") == manifest["fingerprint"]
        # The notebook may have been opened and saved since.
        if is_same and output.is_complete(may_change=".ipynb"):
            return RunOutcome("up to date")
        started = datetime.now(UTC).isoformat(timespec="seconds")
        clock = time.monotonic()
        folders = os.pathsep.join(map(str, run.module_folders))
        environment = {**environment, **run.environment, FOLDERS_VARIABLE: folders}
        try:
            cautions = execute(run.notebook, run.parameters, staged, environment, show_progress)
            manifest["started"] = started
            manifest["seconds"] = round(time.monotonic() - clock, 1)
            manifest["outputs"] = {
                name: (staged / name).lstat().st_size for name in files_below(staged)
            }
            write_manifest(manifest, staged)
            output.commit(staged)
        except (InputError, RunError):
            if not stopping.is_set():
                _keep_failure(run, staged)
            raise
        for folder in filter(Path.is_dir, run.failed_folders()):
            failure = run.output(folder, FAILED_RUN)
            with suppress(InputError), failure.opened():
                failure.remove()
    return RunOutcome("done", warnings=tuple(cautions))


def perform_all(
    runs: Sequence[Run], cache: Path, jobs: int | None, scheduler: str | None
) -> dict[Run, RunOutcome]:
    """Run several at once, with the cores shared out between them. A failure stops no other."""
    # Refuse missing inputs, and a folder that is someone else's, before anything runs.
    for run in runs:
        output = run.output(run.folder, RUN)
        output.check_is_free_or_ours()
        output.check([NAME, run.notebook.path.name])
    cores = int(dask.config.get("num_workers", None) or CPU_COUNT)
    first_to_run = list(islice(filter(Run.has_changed, runs), jobs or cores))
    jobs = max(len(first_to_run), 1)
    environment = dict.fromkeys(_THREAD_VARIABLES, str(max(cores // jobs, 1)))
    environment["REGEVAL_RUN_CACHE"] = str(cache.absolute())
    environment["REGEVAL_SCHEDULER"] = scheduler or ""
    verbose = os.environ.get("REGEVAL_PROGRESS") != "0"
    stopping = threading.Event()
    active: set[int] = set()
    n_finished = count(1)

    def one(index: int) -> RunOutcome:
        run = runs[index]
        active.add(index)
        try:
            if stopping.is_set():
                return RunOutcome("failed", "interrupted")
            # An empty context, or Jupyter would hand every run the event loop of an earlier one.
            outcome = Context().run(perform, run, environment, verbose and jobs == 1, stopping)
        except (InputError, RunError, OSError) as error:  # the last may be a full disk
            outcome = RunOutcome("failed", str(error), isinstance(error, InputError))
        finally:
            active.discard(index)
        if verbose and len(runs) > 1:
            progress = f"[{next(n_finished)}/{len(runs)}] {run.folder.name}: {outcome.status}"
            print(progress, file=sys.stderr)
        return outcome

    tasks = [dask.delayed(one, pure=False)(index) for index in range(len(runs))]
    try:
        # papermill's threads share one folder to change to, and each puts back the one it found.
        # Set it first, or a thread could move the whole process to a folder of an earlier call.
        with local_file_io_cwd():
            outcomes = dask.compute(*tasks, scheduler="threads", num_workers=jobs, chunksize=1)
    except KeyboardInterrupt:
        stopping.set()
        # Wait for the runs' threads too, which remove their scratch files as they end.
        deadline = time.monotonic() + CLEANING_SECONDS
        while active and time.monotonic() < deadline:
            _kill_kernels()
            time.sleep(0.05)
        raise
    return dict(zip(runs, outcomes, strict=True))
