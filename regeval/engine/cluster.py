"""Joining a dask cluster that someone else has started. regeval starts none itself."""

import sys
from typing import Any

from regeval.errors import InputError

TIMEOUT = 10  # seconds


def connect(address: str) -> Any:
    """A client, to which all later work goes until it is closed."""
    from distributed import Client

    try:
        client = Client(address, timeout=TIMEOUT)
    except (OSError, ValueError) as error:
        raise InputError(f"no dask scheduler answers at {address}: {error}") from error
    if not client.nthreads():
        print(f"Waiting for a worker to join {address}", file=sys.stderr)
    return client
