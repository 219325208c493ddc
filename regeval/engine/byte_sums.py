"""Sums of absolute differences between bytes, by the x86 instruction that does 8 a lane.

numba has no word for it, and LLVM finds it only in loops of a shape that would waste most of the
gain, so the loop is written out here in LLVM's own terms.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

from regeval.engine.jit import kernel

OCTET = 8  # bytes that one lane sums
PANEL = 32  # points that are taken together


def _host_has(feature: str) -> bool:
    config: Any = numba.config
    is_for_another_cpu = config.CPU_NAME or config.CPU_FEATURES is not None
    if is_for_another_cpu or not config.ENABLE_AVX or config.DISABLE_JIT:
        return False
    try:
        return bool(binding.get_host_cpu_features().get(feature))
    except RuntimeError:
        return False


IS_AVAILABLE = _host_has("avx2")
# Lanes a vector, the instruction, and how many samples fill the registers with sums.
_LANES, _INSTRUCTION, _SAMPLES = (
    (8, "llvm.x86.avx512.psad.bw.512", 4)
    if _host_has("avx512bw")
    else (4, "llvm.x86.avx2.psad.bw", 1)
)


def _panel_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """For a few samples against one panel, with every sum in a register until the end."""
    panel, samples, ends, out = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args, arguments, strict=True)
    )
    words = ir.VectorType(ir.IntType(64), _LANES)
    octets = ir.VectorType(ir.IntType(8), OCTET * _LANES)
    halves = ir.VectorType(ir.IntType(32), _LANES)
    instruction = ir.FunctionType(words, [octets, octets])
    differences = cgutils.get_or_insert_function(builder.module, instruction, _INSTRUCTION)

    def length(array: Any, axis: int) -> Any:
        return builder.extract_value(array.shape, axis)

    def address(array: Any, row: Any, column: Any, kind: Any) -> Any:
        row, column = (ir.IntType(64)(at) if isinstance(at, int) else at for at in (row, column))
        index = builder.add(builder.mul(row, length(array, 1)), column)
        return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())

    def in_every_lane(word: Any) -> Any:
        first = builder.insert_element(words(None), word, ir.IntType(32)(0))
        return builder.bitcast(builder.shuffle_vector(first, first, halves(None)), octets)

    starts = range(0, PANEL, _LANES)
    sums = {
        (sample, start): cgutils.alloca_once_value(builder, words(None))
        for sample in range(_SAMPLES)
        for start in starts
    }
    done = cgutils.alloca_once_value(builder, ir.IntType(64)(0))
    with cgutils.for_range(builder, length(ends, 0)) as level:
        for total in sums.values():
            builder.store(builder.add(builder.load(total), builder.load(total)), total)
        end = builder.load(builder.gep(ends.data, [level.index]))
        with cgutils.for_range(builder, end, start=builder.load(done)) as octet:
            points = {
                s: builder.load(address(panel, octet.index, s, octets), align=8) for s in starts
            }
            for sample in range(_SAMPLES):
                repeated = in_every_lane(
                    builder.load(address(samples, sample, octet.index, words.element))
                )
                for start in starts:
                    more = builder.call(differences, [points[start], repeated])
                    total = sums[sample, start]
                    builder.store(builder.add(builder.load(total), more), total)
        builder.store(end, done)
    for (sample, start), total in sums.items():
        narrow = builder.trunc(builder.load(total), halves)
        builder.store(narrow, address(out, sample, start, halves), align=4)
    return context.get_dummy_value()


def _typed_panel_code(_: Any, panel: Any, samples: Any, ends: Any, out: Any) -> Any:
    return numba.void(panel, samples, ends, out), _panel_code


_panel_sums: Any = intrinsic(_typed_panel_code)


@kernel
def weighted_byte_sums(panels: np.ndarray, samples: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """L1 distances between rows of bytes, in which each level counts twice as much as the next.

    Parameters
    ----------
    panels
        The points, as uint64 (panels, octets, PANEL).
    samples
        As uint64 (samples, octets). Their number must be a multiple of 4.
    ends
        The octet at which each level ends.

    Returns
    -------
    numpy.ndarray
        Int32 (samples, panels * PANEL).
    """
    out = np.empty((len(samples), len(panels) * PANEL), np.int32)
    sums = np.empty((_SAMPLES, PANEL), np.int32)
    for panel in range(len(panels)):
        points = panels[panel]
        for first in range(0, len(samples), _SAMPLES):
            _panel_sums(points, samples[first:], ends, sums)
            for sample in range(_SAMPLES):
                for point in range(PANEL):
                    out[first + sample, np.uint64(panel * PANEL + point)] = sums[sample, point]
    return out
