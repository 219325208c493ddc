"""Reusing the memory of one volume for the next."""

import ctypes
import os
import platform

# Of glibc's `mallopt`.
_TRIM_THRESHOLD = -1
_MMAP_MAX = -4
_ARENA_MAX = -8
KEPT_BYTES = 2**30


def reuse_freed_memory() -> None:
    """For a process of regeval's own, before it starts any thread.

    glibc hands each large array back to the system, which must then clear the pages of the next.
    On volumes at 1 mm that takes a fifth of the time.
    """
    is_set_by_the_user = any(name.startswith("MALLOC_") for name in os.environ)
    if platform.libc_ver()[0] != "glibc" or is_set_by_the_user:
        return
    set_option = ctypes.CDLL(None).mallopt
    set_option(_ARENA_MAX, 1)  # a thread's own heap is too small for a volume
    set_option(_MMAP_MAX, 0)
    set_option(_TRIM_THRESHOLD, KEPT_BYTES)
