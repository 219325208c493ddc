"""Compile options for every numba kernel, and the cache of their machine code.

Kernels are serial and release the GIL, and dask spreads them: numba's own thread pool can
abort the process when it is entered from dask's threads. The cache does not notice an edit to
a callee in another file, so kernels call only kernels of their own file.

Everyone's first run compiles, so kernels keep to loops over scalars. One array expression, such as
`sum(axis=1)` or the assignment of an array to a slice, can take seconds to compile.
"""

import gc
import os
import pickle
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from llvmlite import binding
from numba.core import event

from regeval.errors import warn

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


# Taken before any kernel's own lock, so that no two threads can wait for each other.
_compiling = threading.RLock()


def processor_features() -> dict[str, bool]:
    """Whether kernels are compiled with each of LLVM's features, such as "avx2"."""
    config: Any = numba.config
    if config.CPU_FEATURES is not None:
        return {flag[1:]: flag[0] == "+" for flag in config.CPU_FEATURES.split(",") if flag}
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        return {}
    banned = () if config.ENABLE_AVX else ("avx",)
    return {
        name: bool(has) and not name.startswith(banned) for name, has in sorted(features.items())
    }


@cache
def _warn_of_no_cache() -> None:
    warn(
        "compiled code cannot be cached here, so each run compiles it again. Set NUMBA_CACHE_DIR "
        "to a folder that can be written to; any number of processes may share it"
    )


@cache
def _say_that_it_compiles() -> None:
    if os.environ.get("REGEVAL_PROGRESS") != "0":
        message = "regeval: compiling kernels for their first use. This happens once."
        with suppress(OSError):
            print(message, file=sys.stderr)


class _OnCompiling(event.Listener):
    """numba tells of compiling, and not of loading from the cache."""

    def on_start(self, event: object) -> None:
        if _temporary_cache.cache_info().currsize:
            _warn_of_no_cache()
        else:
            _say_that_it_compiles()

    def on_end(self, event: object) -> None:
        pass


@contextmanager
def _without_collecting_garbage() -> Iterator[None]:
    """numba makes so many objects that collections would take a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def _temporary_cache() -> tempfile.TemporaryDirectory:
    """It is removed when the process ends."""
    return tempfile.TemporaryDirectory(prefix="regeval-kernels-", ignore_cleanup_errors=True)


def _copy_installed_code(installed: Path, folder: Path, name: str) -> None:
    """numba reads no cache that it cannot write to, such as that of a container's image."""
    if os.access(installed, os.W_OK):
        return
    for index in installed.glob(f"{name}-*.nbi"):
        copied = folder / f"{index.name}.installed"
        if not copied.exists() or copied.read_bytes() != index.read_bytes():
            for file in [*installed.glob(f"{index.stem}.*.nbc"), index]:
                shutil.copyfile(file, folder / file.name)
            shutil.copyfile(index, copied)


def _take_turns(dispatcher: Any, name: str, installed: Path) -> None:
    """Let one process at a time load or compile this kernel, and mend a cache that is damaged.

    numba numbers a kernel's files in an index, so processes that compile at the same time can be
    given each other's code.
    """
    folder = Path(dispatcher.stats.cache_path)
    lock = FileLock(folder / f"{name}.lock")
    load_or_compile = dispatcher.compile

    def compile_in_turn(signature: object) -> Any:
        with _compiling, _without_collecting_garbage(), ExitStack() as held:
            held.enter_context(event.install_listener("numba:compile", _OnCompiling()))
            with suppress(OSError, NotImplementedError):  # a file system without locks
                held.enter_context(lock)
            with suppress(OSError):
                _copy_installed_code(installed, folder, name)
            for _ in range(2):  # loading may fail, and then saving
                try:
                    return load_or_compile(signature)
                except (EOFError, pickle.UnpicklingError):
                    _remove_index(folder, name)
                except OSError:  # on a full disk, the index may name a file that was not written
                    _remove_index(folder, name)
                    _warn_of_no_cache()
            return load_or_compile(signature)

    dispatcher.compile = compile_in_turn


def _remove_index(folder: Path, name: str) -> None:
    for index in folder.glob(f"{name}-*.nbi"):
        with suppress(OSError):
            index.unlink()


def _with_temporary_cache(decorate: Decorator, function: Callable[..., Any]) -> Callable[..., Any]:
    config: Any = numba.config
    before = config.CACHE_DIR
    config.CACHE_DIR = _temporary_cache().name
    try:
        return decorate(function)
    finally:
        config.CACHE_DIR = before


def _compiler(**options: Any) -> Decorator:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compile_on_call = partial(numba.njit, **options)

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        installed = Path(function.__code__.co_filename).with_name("__pycache__")
        try:
            dispatcher: Any = compile_on_call(cache=True)(function)
        except RuntimeError:  # numba has found no folder to write to
            if not any(installed.glob("*.nbi")):
                _warn_of_no_cache()
                return compile_on_call()(function)
            dispatcher = _with_temporary_cache(compile_on_call(cache=True), function)
        if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
            module = function.__module__.rpartition(".")[2]
            _take_turns(dispatcher, f"{module}.{function.__name__}", installed)
        return dispatcher

    return decorate


kernel = _compiler()

# Lets LLVM reorder sums and assume finite values, which is what makes loops vectorise.
# The caller must have removed NaN.
finite_kernel = _compiler(fastmath=True)

# Lets sums vectorise, and still carries NaN along.
summing_kernel = _compiler(fastmath={"reassoc", "contract"})

# A helper that is pasted into its caller, and so takes on the caller's options.
inlined = _compiler(inline="always")
