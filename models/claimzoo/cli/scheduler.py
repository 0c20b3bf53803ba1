"""Connect to the Dask scheduler that --scheduler names."""

import asyncio
import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from claimzoo.cli.console import say
from claimzoo.parallel.tasks import DASK_MISSING

PATIENCE_SECONDS = 5.0


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """Yield a client, or None without an address. The cluster itself is left running."""
    if address is None:
        yield None
        return
    if importlib.util.find_spec("distributed") is None:
        raise ImportError(f"--scheduler needs Dask. {DASK_MISSING}")
    from distributed import Client
    from distributed.comm import get_address_host_port

    try:
        port = get_address_host_port(address)[1]
    except (ValueError, NotImplementedError):
        port = 0
    if not 0 < port < 2**16:
        raise ValueError(f"--scheduler takes an address such as tcp://HOST:8786, not {address!r}.")
    try:
        # Dask's own timeout misses a port that accepts the connection and then says nothing.
        asyncio.run(asyncio.wait_for(_greet(address), PATIENCE_SECONDS))
        client = Client(address, set_as_default=False)
    except OSError as error:
        raise ConnectionError(
            f"No Dask scheduler answered at {address} within {PATIENCE_SECONDS:g} seconds. Start "
            "one with 'dask scheduler', or leave out --scheduler to fit on this machine."
        ) from error
    with client:
        if not client.nthreads():
            say(f"The scheduler has no workers yet. Start one with 'dask worker {address}'.")
        yield client


async def _greet(address: str) -> None:
    from distributed import Security, rpc

    security = Security().get_connection_args("client")
    async with rpc(address, connection_args=security) as scheduler:
        if (await scheduler.identity())["type"] != "Scheduler":
            raise ValueError(f"{address} is a Dask worker. Give its scheduler's address.")
