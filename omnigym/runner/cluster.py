"""Calls on a Dask cluster, with no endless wait for a scheduler or for workers."""

import logging
import queue
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from omnigym.errors import OmnigymError, require_extra

CONNECT_SECONDS = 4.0
IDLE_SECONDS = 60.0  # for which a cluster may have no worker at all
_POLL_SECONDS = 1.0


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    require_extra("cluster")
    from distributed import Client

    logger = logging.getLogger("distributed.client")  # it logs a traceback for what we report
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        try:
            if not address.strip():  # Dask would start a cluster of its own
                raise ValueError("the address is empty")
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError, OverflowError) as error:
            raise OmnigymError(
                f"scheduler: no Dask scheduler answers at {address!r} ({error}). Give the address "
                "that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
            ) from None
        try:
            yield client
        finally:
            client.close(timeout=CONNECT_SECONDS)
    finally:
        logger.setLevel(level)


def on_cluster(
    address: str, call: Callable[..., Any], calls: Mapping[Any, tuple]
) -> Iterator[tuple[Any, Any]]:
    """Yield each key of ``calls`` as it ends, with its result or else a line on what went wrong.

    Dask gives the calls of a worker that dies to another.
    """
    mend = "Finished jobs are stored: run the same command again once it is mended."
    with _connected(address) as client:
        waiting = {client.submit(call, *values, pure=False): key for key, values in calls.items()}
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in waiting:
            future.add_done_callback(ended.put)
        staffed = time.monotonic()
        while waiting:
            with suppress(queue.Empty):
                ended.get(timeout=_POLL_SECONDS)
            for future in [future for future in waiting if future.status in ("finished", "error")]:
                try:
                    outcome = future.result(CONNECT_SECONDS)
                except (OSError, CancelledError):  # its worker died with the result: it runs again
                    if future.status != "error":
                        continue
                    outcome = str(future.exception())
                except Exception as error:
                    outcome = f"{type(error).__name__}: {error}"
                yield waiting.pop(future), outcome
            workers = _count_workers(client)
            if waiting and (workers is None or any(future.cancelled() for future in waiting)):
                raise OmnigymError(f"scheduler: the connection to {address} is lost. {mend}")
            if workers:
                staffed = time.monotonic()
            elif waiting and time.monotonic() - staffed > IDLE_SECONDS:
                raise OmnigymError(
                    f"scheduler: {address} has had no worker for {IDLE_SECONDS:g} s. Start some "
                    f"with `dask worker {address} --nthreads 1`. {mend}"
                )


def _count_workers(client: Any) -> int | None:
    try:
        return len(client.nthreads()) if client.status == "running" else None
    except Exception:  # a lost scheduler shows as one of many errors
        return None
