"""Calls on a Dask cluster, with no endless wait for a scheduler or for workers."""

import logging
import queue
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from typing import Any

from omnigym.errors import OmnigymError, require_extra

CONNECT_SECONDS = 4.0  # for the first answer
SILENT_SECONDS = 20.0  # for any later one, from a scheduler that may be busy
IDLE_SECONDS = 60.0  # for which a cluster may have no worker at all
_POLL_SECONDS = 1.0
_RESUME = "Finished jobs are stored: run the same command again once it is mended."
_SAME_PACKAGES = "The scheduler and the workers need this machine's omnigym and Dask."


def _ask(client: Any, question: str, seconds: float) -> Any:
    """One of the scheduler's remote calls. The client's own methods would wait for ever."""
    return client.sync(getattr(client.scheduler, question), callback_timeout=seconds)


def _connect(address: str) -> Any:
    from distributed import Client

    client: Future = Future()

    def connect() -> None:
        try:
            client.set_result(Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
        except Exception as error:
            client.set_exception(error)

    try:
        if not address.strip():  # Dask would start a cluster of its own
            raise ValueError("the address is empty")
        threading.Thread(target=connect, daemon=True).start()  # Dask's handshake has no timeout
        return client.result(2 * CONNECT_SECONDS)
    except (OSError, ValueError, RuntimeError, OverflowError) as error:
        reason = str(error) or "timed out"
        raise OmnigymError(
            f"scheduler: no Dask scheduler answers at {address!r} ({reason}). Give the address "
            "that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None
    except Exception as error:  # Dask's protocol changes between its versions
        raise OmnigymError(
            f"scheduler: {address} does not understand this Dask ({error}). {_SAME_PACKAGES}"
        ) from None


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    require_extra("cluster")
    import distributed

    logger = logging.getLogger("distributed")  # it logs a traceback for what we report
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    client = None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", distributed.versions.VersionMismatchWarning)
            client = _connect(address)
        theirs = _ask(client, "versions", SILENT_SECONDS)["packages"]["distributed"]
        if theirs != distributed.__version__:
            raise OmnigymError(
                f"scheduler: {address} runs Dask {theirs}, and this machine "
                f"{distributed.__version__}. {_SAME_PACKAGES}"
            )
        yield client
    except TimeoutError:
        raise OmnigymError(
            f"scheduler: {address} has not answered for {SILENT_SECONDS:g} s. {_RESUME}"
        ) from None
    finally:
        with suppress(Exception):  # a lost scheduler shows as one of many errors
            if client is not None:
                client.close(timeout=CONNECT_SECONDS)
        logger.setLevel(level)


def on_cluster(
    address: str, call: Callable[..., Any], calls: Mapping[Any, tuple]
) -> Iterator[tuple[Any, Any]]:
    """Yield each key of ``calls`` as it ends, with its result or else a line on what went wrong.

    Dask gives the calls of a worker that dies to another.
    """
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
                if (outcome := _outcome(future)) is not None:
                    yield waiting.pop(future), outcome
            if not waiting:
                return
            workers = _count_workers(client)
            if workers is None or any(future.cancelled() for future in waiting):
                raise OmnigymError(f"scheduler: the connection to {address} is lost. {_RESUME}")
            if workers:
                staffed = time.monotonic()
            elif time.monotonic() - staffed > IDLE_SECONDS:
                raise OmnigymError(
                    f"scheduler: {address} has had no worker for {IDLE_SECONDS:g} s. Start some "
                    f"with `dask worker {address} --nthreads 1`. {_RESUME}"
                )


def _outcome(future: Any) -> Any:
    """The result, or what went wrong; ``None`` if it went with its worker, and so runs again."""
    if future.status == "error":
        error = future.exception(SILENT_SECONDS)
        if type(error).__name__ == "KilledWorker":
            return "it killed each worker that tried it."
        return f"{type(error).__name__}: {' '.join(str(error).split())} {_SAME_PACKAGES}"
    try:
        return future.result(SILENT_SECONDS)
    except TimeoutError:
        if future.status == "finished":
            raise
    except (OSError, CancelledError):
        pass
    return None


def _count_workers(client: Any) -> int | None:
    try:
        return len(_ask(client, "ncores", SILENT_SECONDS)) if client.status == "running" else None
    except TimeoutError:
        raise
    except Exception:  # a lost scheduler shows as one of many errors
        return None
