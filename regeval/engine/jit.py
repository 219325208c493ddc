"""Compile options for every numba kernel, and the cache of their machine code.

Kernels are serial and release the GIL, and dask spreads them: numba's own thread pool can
abort the process when it is entered from dask's threads. The cache does not notice an edit to
a callee in another file, so kernels call only kernels of their own file.
"""

import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from regeval.engine.cache import digest, read_entry, write_entry
from regeval.errors import warn

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class _CodeFiles:
    """A file for each signature and processor, in the place of numba's index. That numbers the
    files, so processes that compile at the same time can be given each other's code."""

    def __init__(self, stem: Path, source_stamp: object) -> None:
        self._stem = stem
        self._versions = source_stamp, numba.__version__

    def _file(self, key: object) -> Path:
        return Path(f"{self._stem}.{digest(repr((key, self._versions)))[:20]}.nbc")

    def load(self, key: object) -> Any:
        content = read_entry(self._file(key))
        return content and pickle.loads(content)

    def save(self, key: object, code: object) -> None:
        write_entry(self._file(key), dumps(code))


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stem = Path(self.cache_path, self._impl.filename_base)
        self._cache_file = _CodeFiles(stem, self._impl.locator.get_source_stamp())

    def save_overload(self, signature: object, compiled: object) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:  # as when the disk is full
            _warn_of_no_cache()


@cache
def _warn_of_no_cache() -> None:
    warn(
        "compiled code cannot be cached here, so each run compiles it again. Set NUMBA_CACHE_DIR "
        "to a folder that can be written to; any number of processes may share it"
    )


def _compiler(**options: Any) -> Decorator:
    def compile_on_call(function: Callable[..., Any]) -> Callable[..., Any]:
        dispatcher: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
        try:
            dispatcher._cache = _KernelCache(function)
        except RuntimeError:  # numba has found no folder to write to
            _warn_of_no_cache()
        return dispatcher

    return compile_on_call


kernel = _compiler()

# Lets LLVM reorder sums and assume finite values, which is what makes loops vectorise.
# The caller must have removed NaN.
finite_kernel = _compiler(fastmath=True)

# Lets sums vectorise, and still carries NaN along.
summing_kernel = _compiler(fastmath={"reassoc", "contract"})

# A helper that is pasted into its caller, and so takes on the caller's options.
inlined = _compiler(inline="always")
