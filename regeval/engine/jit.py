"""Compile options for every numba kernel, and the cache of their machine code.

Kernels are serial and release the GIL, and dask spreads them: numba's own thread pool can
abort the process when it is entered from dask's threads. The cache does not notice an edit to
a callee in another file, so kernels call only kernels of their own file.
"""

import pickle
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from llvmlite import binding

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


def _take_turns(dispatcher: Any, name: str) -> None:
    """Let one process at a time load or compile this kernel, and mend a cache that is damaged.

    numba numbers a kernel's files in an index, so processes that compile at the same time can be
    given each other's code.
    """
    folder = Path(dispatcher.stats.cache_path)
    lock = FileLock(folder / f"{name}.lock")
    load_or_compile = dispatcher.compile

    def compile_in_turn(signature: object) -> Any:
        with _compiling, ExitStack() as held:
            with suppress(OSError, NotImplementedError):  # a file system without locks
                held.enter_context(lock)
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


def _compiler(**options: Any) -> Decorator:
    compile_on_call = partial(numba.njit, nogil=True, error_model="numpy", **options)

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        try:
            dispatcher = compile_on_call(cache=True)(function)
        except RuntimeError:  # numba has found no folder to write to
            _warn_of_no_cache()
            return compile_on_call()(function)
        if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
            module = function.__module__.rpartition(".")[2]
            _take_turns(dispatcher, f"{module}.{function.__name__}")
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
