"""Sweeps on Dask on loopback, and on a thousand workers that only sleep: part of `make bench`."""

import contextlib
import heapq
import itertools
import pickle
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future
from unittest import mock

import distributed
import farlink
import psutil
from farlink.harness.plan import BatchRange, row_of
from farlink.schemas.messages import Tally

from benchmarks.system import TURBO, report, sweep
from benchmarks.timing import best_of

GOLAY = "golay-23-12", "bsc:p=0.05"


class Sleepers(Executor):
    """Each takes as long over a task as a core that does `blocks_a_second` would, and finds no errors."""

    def __init__(self, count: int, blocks_a_second: float) -> None:
        self.num_workers, self._speed = count, blocks_a_second
        self.shifts: list[tuple[float, float]] = []
        self.bytes = 0
        self._free_at, self._due, self._numbers = [0.0] * count, [], itertools.count()
        self._lock, self._is_open = threading.Lock(), True
        threading.Thread(target=self._wake).start()

    def submit(self, function, /, *arguments) -> Future:
        stretch, future = BatchRange(*arguments[-1]), Future()
        blocks, start = stretch.end - stretch.first, max(time.monotonic(), self._free_at[0])
        batch = min(blocks, stretch.full_batch)
        done = (
            [row_of(Tally(blocks=batch, bits=batch * stretch.block_bits))] * (blocks // batch),
            blocks / self._speed,
            0,
        )
        self.bytes += len(pickle.dumps((function, arguments))) + len(pickle.dumps([list(row) for row in done[0]]))
        heapq.heapreplace(self._free_at, start + done[1])
        self.shifts.append((start, start + done[1]))
        with self._lock:
            heapq.heappush(self._due, (start + done[1], next(self._numbers), future, done))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._is_open = False

    def _wake(self) -> None:
        while self._is_open:
            time.sleep(0.005)
            with self._lock:
                while self._due and self._due[0][0] <= time.monotonic():
                    *_, future, done = heapq.heappop(self._due)
                    if future.set_running_or_notify_cancel():
                        future.set_result(done)


def a_thousand_sleepers() -> None:
    for link, speed in ((TURBO, 6000), (GOLAY, 1.3e7)):
        with Sleepers(1000, speed) as sleepers:
            started, cpu = time.monotonic(), time.process_time()
            farlink.sweep(*link, min_errors=0, max_seconds=12, executor=sleepers)
        tasks, cpu = len(sleepers.shifts), time.process_time() - cpu
        busy = sum(max(min(end, started + 12) - max(start, started + 4), 0) for start, end in sleepers.shifts)
        report(f"1,000 sleeping workers, `{link[0]}`: busy, from 4 s to 12 s", busy / 80, "%", least=90)
        print(
            f"| The plan's CPU and bytes a task there | {1000 * cpu / tasks:.2f} ms, {sleepers.bytes // tasks:,} B | |"
        )


@contextlib.contextmanager
def two_dask_workers():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    dask, address = [sys.executable, "-m", "dask"], f"tcp://127.0.0.1:{port}"
    private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [*dask, "worker", address, "--nthreads", "1", "--no-nanny", *private]
    with contextlib.ExitStack() as cleanup:
        processes = []
        for command in ([*dask, "scheduler", "--port", str(port), *private], worker, worker):
            processes.append(cleanup.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL)))
            cleanup.callback(processes[-1].kill)
        client = cleanup.enter_context(distributed.Client(address, timeout=60))
        client.wait_for_workers(2, timeout=60)
        yield client, psutil.Process(processes[0].pid)


def on_dask() -> None:
    def spent() -> tuple[float, float, int]:
        return time.process_time(), sum(scheduler.cpu_times()[:2]), psutil.net_io_counters(pernic=True)["lo"].bytes_sent

    with two_dask_workers() as (client, scheduler):
        for link, blocks in ((TURBO, 1 << 17), (GOLAY, 1 << 28)):
            sweep(farlink, *link, blocks >> 6, executor=client)()
            threads, dask = best_of(
                sweep(farlink, *link, blocks, threads=2), sweep(farlink, *link, blocks, executor=client), rounds=3
            )
            report(f"Two Dask workers, `{link[0]}`: share of two threads' speed", 100 * threads / dask, "%", least=90)
        with mock.patch("farlink.harness.executors._RemoteAdapter.task_seconds", 0):  # a batch a task, to have many
            before, tasks = spent(), 600
            sweep(farlink, *GOLAY, tasks << 17, executor=client)()
            ours, theirs, sent = ((after - earlier) / tasks for after, earlier in zip(spent(), before, strict=True))
    print(f"| With Dask, a task costs the sweep's process | {1000 * ours:.1f} ms | |")
    print(f"| and the scheduler | {1000 * theirs:.1f} ms | |\n| and the network, in all | {sent:,.0f} B | |")


if __name__ == "__main__":
    print("\n| Measure | Result | Target |\n|---|---|---|")
    on_dask()
    a_thousand_sleepers()
