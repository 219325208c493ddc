"""Cleaning up when a batch system, or a closed terminal, ends the process."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Terminated(KeyboardInterrupt):
    """A signal has asked the process to end."""


@contextmanager
def unwinding_before_exit() -> Iterator[None]:
    """Let SIGTERM run the `finally` blocks inside, and only then end the process as it would have.

    A program that handles or ignores the signal itself is left to do so.
    """
    is_main = threading.current_thread() is threading.main_thread()
    taken = [
        number for number in _ENDINGS if is_main and signal.getsignal(number) == signal.SIG_DFL
    ]
    received: list[int] = []

    def unwind(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:  # a second signal must not cut the cleaning short
            raise Terminated

    for number in taken:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])
            # The first process of a container is not ended by a signal of its own.
            raise SystemExit(128 + received[0])
