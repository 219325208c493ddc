"""Running work on dask: whichever scheduler is active, with BLAS held to one thread."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback
from dask.delayed import Delayed
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

T = TypeVar("T")

_state = threading.local()
_blas_lock = threading.Lock()
_blas_users: list[Any] = []


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is process-wide, so only the last task to leave may lift it."""
    with _blas_lock:
        if _blas_users:
            limiter = _blas_users[0]
        else:
            limiter = _thread_pools().limit(limits=1, user_api="blas")
        _blas_users.append(limiter)
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users.pop()
            if not _blas_users:
                limiter.restore_original_limits()


def _run(function: Callable[..., T], *args: Any) -> T:
    nested = getattr(_state, "in_task", False)
    _state.in_task = True
    try:
        with single_threaded_blas():
            return function(*args)
    finally:
        _state.in_task = nested


def task(function: Callable[..., Any], *args: Any, **settings: Any) -> Delayed:
    """`function(*args, **settings)` as a dask task; only `args` may hold lazy values."""
    name = getattr(function, "__name__", "task").strip("_")
    work = dask.delayed(partial(_run, partial(function, **settings)), name=name, pure=False)
    return work(*args, dask_key_name=f"{name}-{os.urandom(16).hex()}")


def sent_once(value: object) -> Any:
    """Sent to a cluster once, however many tasks take it, and not searched for lazy parts."""
    return task(lambda: value)


def progress(items: Iterable[T] | None, description: str, total: int | None = None) -> tqdm:
    """A progress bar, on stderr or as a notebook's widget, if the work takes a while."""
    hidden = os.environ.get("REGEVAL_PROGRESS") == "0" or getattr(_state, "in_task", False)
    return tqdm(
        items,
        desc=description,
        total=total,
        file=sys.stderr,
        delay=2,
        mininterval=1,
        disable=hidden,
    )


def _compute_on_cluster(tasks: Sequence[Any], client: Any, bar: tqdm) -> list[Any]:
    """A cluster calls no local callbacks, so its futures are counted instead."""
    from distributed import Future, as_completed

    futures = client.compute(list(tasks))
    for future in as_completed([item for item in futures if isinstance(item, Future)]):
        bar.update()
        if future.status == "error":
            future.result()
    return client.gather(futures)


def compute(tasks: Sequence[Any], description: str | None = None) -> list[Any]:
    """Compute tasks together; with a `description`, count them off on a progress bar."""
    if getattr(_state, "in_task", False):
        # The outer tasks already fill the cores.
        return list(dask.compute(*tasks, scheduler="synchronous"))
    if description is None:
        return list(dask.compute(*tasks))
    keys = {item.key for item in tasks if isinstance(item, Delayed)}
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    with progress(None, description, len(keys)) as bar:
        if hasattr(client, "gather") and keys:
            return _compute_on_cluster(tasks, client, bar)
        with Callback(posttask=lambda key, *_: bar.update(key in keys)):
            return list(dask.compute(*tasks))


def lazy_stack(tasks: Sequence[Delayed], shape: tuple[int, ...], dtype: Any) -> da.Array:
    """Join tasks that each give one subject's array."""
    meta = np.empty((0,) * len(shape), dtype)
    return da.stack([da.from_delayed(item, shape, dtype, meta=meta) for item in tasks])
