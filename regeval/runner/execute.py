"""Executing one notebook in a folder, on this interpreter."""

import logging
import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from weakref import WeakSet

import papermill
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient.exceptions import DeadKernelError

from regeval.engine.scratch import scratch_folder
from regeval.errors import InputError
from regeval.runner.notebooks import Notebook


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


def kill_kernels() -> None:
    """End the notebooks that other threads are running; Ctrl-C does not reach their kernels."""
    for manager in list(_running):
        if process := getattr(manager.provisioner, "process", None):
            process.kill()


def _input_warnings(executed: Any) -> list[str]:
    outputs = [output for cell in executed.cells for output in cell.get("outputs", [])]
    streams = "".join(output.get("text", "") for output in outputs)
    return list(dict.fromkeys(re.findall(r"InputWarning: (.+)", streams)))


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
    return _input_warnings(executed)
