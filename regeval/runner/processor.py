"""The processor's share in a result.

OpenBLAS, NumPy and numba choose their instructions by it. That changes the rounding, which
registration amplifies. So a repeat is held to the choices of the run that it checks.
"""

import platform
from collections.abc import Mapping
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba.core.codegen import get_host_cpu_features
from threadpoolctl import threadpool_info

_FOR_ARITHMETIC = ("sse", "ssse", "avx", "fma", "neon", "sve", "sme")
_DISPENSABLE = "sse4a"  # AMD's alone, and for moving bits


def _numba_features() -> dict[str, bool]:
    chosen = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    flags = get_host_cpu_features() if chosen is None else chosen
    return {flag[1:]: flag.startswith("+") for flag in flags.split(",") if flag}


def _numpy_features(state: str) -> list[str]:
    extensions: Any = np.show_config("dicts").get("SIMD Extensions", {})
    return extensions.get(state, [])


@cache
def this_processor() -> dict[str, Any]:
    """As the libraries of this process take it."""
    pools = [pool for pool in threadpool_info() if pool["internal_api"] == "openblas"]
    return {
        "machine": platform.machine(),
        "name": numba.config.CPU_NAME or binding.get_host_cpu_name(),  # type: ignore[attr-defined]
        "features": " ".join(name for name, is_used in _numba_features().items() if is_used),
        "openblas": (pools[0]["architecture"] if pools else None) or "",
        "numpy": " ".join(_numpy_features("found")),
    }


def can_imitate(other: Mapping[str, str]) -> bool:
    """Whether this processor has every instruction that the other's arithmetic may have used."""
    present = this_processor()
    lacking = set(other["features"].split()) - {*present["features"].split(), _DISPENSABLE}
    lacks_arithmetic = any(name.startswith(_FOR_ARITHMETIC) for name in lacking)
    return other["machine"] == present["machine"] and not lacks_arithmetic


def imitating(other: Mapping[str, str] | None) -> dict[str, str]:
    """The environment in which a new process computes as the other processor did, if it can."""
    if not other or other == this_processor() or not can_imitate(other):
        return {}
    wanted = other["features"].split()
    flags = [
        ("+" if is_present and name in wanted else "-") + name
        for name, is_present in _numba_features().items()
    ]
    optional = _numpy_features("found") + _numpy_features("not found")
    unused = [name for name in optional if name not in other["numpy"].split()]
    environment = {
        "NUMBA_CPU_NAME": other["name"],
        "NUMBA_CPU_FEATURES": ",".join(flags) if wanted else "",  # "generic" lists none
        "NPY_DISABLE_CPU_FEATURES": " ".join(unused),
        "OPENBLAS_CORETYPE": other["openblas"],
    }
    return {name: value for name, value in environment.items() if value}
