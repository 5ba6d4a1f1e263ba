"""Where jobs run: local processes, or a Dask cluster. Replies come in order of completion."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from isac_gym.extras import require

Job = TypeVar("Job")


@dataclass(frozen=True)
class Reply:
    """A job's record and the files of its saved run, or else its error."""

    record: dict[str, Any] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    error: str | None = None
    trace: str = ""


_DIED = (
    "its worker process died: it ran out of memory or crashed, or the calling script lacks "
    "`if __name__ == '__main__':`"
)


def _start_worker(threads: int, lifeline: Connection) -> None:
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, str(threads))
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:
        try:
            lifeline.recv()  # Nothing is ever sent; the pipe closes with the parent.
        finally:
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def run_locally(
    work: Callable[[Job], Reply], jobs: Sequence[Job], workers: int, threads: int
) -> Generator[tuple[Job, Reply], None, None]:
    """Run jobs on local processes. Each has a pool of its own, so a crash costs only its job."""
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    waiting = list(reversed(jobs))
    pools: list[ProcessPoolExecutor] = []
    running: dict[Future[Reply], tuple[Job, ProcessPoolExecutor]] = {}

    def hand_out(pool: ProcessPoolExecutor | None) -> None:
        if pool is None:
            pools.append(
                pool := ProcessPoolExecutor(1, context, _start_worker, (threads, lifeline))
            )
        try:
            future = pool.submit(work, waiting[-1])
        except BrokenProcessPool:
            return hand_out(None)
        running[future] = waiting.pop(), pool
        return None

    try:
        for _ in range(min(workers, len(jobs))):
            hand_out(None)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, pool = running.pop(future)
                died = isinstance(future.exception(), BrokenProcessPool)
                yield job, Reply(error=_DIED) if died else future.result()
                if waiting:
                    hand_out(pool)
    finally:
        if running:
            held.close()
        for pool in pools:
            pool.shutdown(cancel_futures=True)
        held.close()
        lifeline.close()


def run_on_dask(
    work: Callable[[Job], Reply], jobs: Sequence[Job], scheduler: str
) -> Generator[tuple[Job, Reply], None, None]:
    """Run jobs on the workers of a Dask scheduler, waiting for them if there are none yet."""
    require("a scheduler", "cluster", "distributed")
    from distributed import Client, as_completed

    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {scheduler!r}: {error}") from None
    with client:
        futures = {
            client.submit(work, job, pure=False, priority=-place): job
            for place, job in enumerate(jobs)
        }
        for future in as_completed(futures, loop=client.loop):
            try:
                reply = future.result()
            except Exception as error:
                reply = Reply(error=f"{type(error).__name__} on the cluster: {error}")
            future.release()
            yield futures[future], reply
