"""Compile options for every numba kernel.

Kernels are serial and release the GIL, and dask spreads them: numba's own thread pool can
abort the process when it is entered from dask's threads. The cache does not notice an edit to
a callee in another file, so kernels call only kernels of their own file.
"""

from collections.abc import Callable
from typing import Any

import numba

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

_OPTIONS: dict[str, Any] = {"nogil": True, "cache": True, "error_model": "numpy"}

kernel: Decorator = numba.njit(**_OPTIONS)

# Lets LLVM reorder sums and assume finite values, which is what makes loops vectorise.
# The caller must have removed NaN.
finite_kernel: Decorator = numba.njit(fastmath=True, **_OPTIONS)

# Lets sums vectorise, and still carries NaN along.
summing_kernel: Decorator = numba.njit(fastmath={"reassoc", "contract"}, **_OPTIONS)

# A helper that is pasted into its caller, and so takes on the caller's options.
inlined: Decorator = numba.njit(inline="always", **_OPTIONS)
