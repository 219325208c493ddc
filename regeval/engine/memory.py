"""Keeping within memory: slabs of a large image, and how many cases may be worked on at once."""

import ctypes
import math
import os
import platform
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import psutil

from regeval.errors import InputError

SLAB_VOXELS = 2**21
CGROUPS = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")

# Of glibc's `mallopt`.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_MMAP_MAX = -4
_ARENA_MAX = -8
KEPT_BYTES = 2**30


def _set_malloc_options(options: dict[int, int]) -> None:
    is_set_by_the_user = any(name.startswith("MALLOC_") for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not is_set_by_the_user:
        for option, value in options.items():
            ctypes.CDLL(None).mallopt(option, value)


def reuse_freed_memory() -> None:
    """For a process of regeval's own, before it starts any thread.

    glibc hands each large array back to the system, which must then clear the pages of the next.
    On volumes at 1 mm that takes a fifth of the time. A thread's own heap is too small for one.
    """
    _set_malloc_options({_ARENA_MAX: 1, _MMAP_MAX: 0, _TRIM_THRESHOLD: KEPT_BYTES})


def return_freed_memory() -> None:
    """For far larger images, the gaps that they leave in the heap cost more than that time."""
    _set_malloc_options({_MMAP_MAX: 2**16, _MMAP_THRESHOLD: 2**23, _TRIM_THRESHOLD: 2**25})


def slabs_of(shape: tuple[int, ...], axis: int = 0) -> list[slice]:
    """Cuts along one axis. They depend on the shape alone.

    >>> slabs_of((5, 1000, 1000))
    [slice(0, 2, None), slice(2, 4, None), slice(4, 5, None)]
    """
    thickness = max(SLAB_VOXELS * shape[axis] // math.prod(shape), 1)
    starts = range(0, shape[axis], thickness)
    return [slice(start, min(start + thickness, shape[axis])) for start in starts]


def indices_in(slab: slice, shape: tuple[int, ...]) -> np.ndarray:
    """Of each voxel in a slab along the first axis, as (*slab's shape, ndim)."""
    indices = np.indices((slab.stop - slab.start, *shape[1:]), np.float32)
    indices[0] += slab.start
    return np.moveaxis(indices, 0, -1)


def is_large(n_bytes: float) -> bool:
    """Whether so many are worth some trouble not to hold twice. It is from about 270 MB."""
    return n_bytes > 128 * SLAB_VOXELS


def read_into(out: np.ndarray, stream: IO[bytes], dtype: np.dtype) -> None:
    """Fill the rows of `out` with stored values, a slab at a time, so that none is held twice."""
    for slab in slabs_of(out.shape):
        part = out[slab]
        content = stream.read(part.size * dtype.itemsize)
        if len(content) < part.size * dtype.itemsize:
            raise EOFError("the file ends before its last voxel")
        part[:] = np.frombuffer(content, dtype).reshape(part.shape)


def _cgroup_limits() -> list[int]:
    """A container's limit is at the root that it sees, and a job's in some group above its own."""
    limits = []
    lines = OWN_CGROUPS.read_text("utf-8").splitlines() if OWN_CGROUPS.exists() else []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                limits.append(int((CGROUPS / controllers / folder / name).read_text("utf-8")))
    return limits


def _room_under_limits() -> list[int]:
    """The bytes that this process may still take, by each limit that is set on it."""
    used = psutil.Process().memory_info()
    rooms = [limit - used.rss + getattr(used, "shared", 0) for limit in _cgroup_limits()]
    if psutil.LINUX:
        for kind, taken in ((psutil.RLIMIT_DATA, used.data), (psutil.RLIMIT_AS, used.vms)):
            limit, _ = psutil.Process().rlimit(kind)
            rooms += [limit - taken] * (limit != psutil.RLIM_INFINITY)
    return rooms


class Need(NamedTuple):
    """The bytes that the work on one `case` takes: at `least`, and at `most` as a rule."""

    case: str
    least: float
    most: float


def cases_at_once(need: Need) -> int:
    """A case is refused only if it surely cannot fit, even with all other programs swapped out."""
    machine = psutil.virtual_memory()
    rooms = _room_under_limits()
    room = min([machine.total + psutil.swap_memory().total, *rooms])
    if need.least > room:
        raise InputError(
            f"{need.case} needs {need.least / 1e9:.1f} to {need.most / 1e9:.1f} GB of memory, but "
            f"this process has room for {max(room, 0) / 1e9:.1f} GB. Allow it more, or crop or "
            "downsample the images"
        )
    return max(int(min([machine.available, *rooms]) // need.most), 1)
