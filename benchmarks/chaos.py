"""Seeded faults against private services: `make chaos`.

Each round starts a transmission and a sweep, breaks something while they run, and requires the bytes
and counts of an undisturbed run. A run that is offered during the fault must be refused, or be exact too.
Recovery is the time from the fault's end until every batch that was in flight is done. A kill ends
at once, so the time includes the restart; a hang ends when the worker is given up.
"""

import argparse
import contextlib
import functools
import os
import random
import signal
import sys
import tempfile
import time
from pathlib import Path

import farlink
import httpx
import psutil
from farlink.bus import keys
from farlink.bus.connection import RedisError, connect

from benchmarks.stacks import disk_filled, private_stack, small_disk

FAULTS = (
    "kill decoder",
    "fill disk",
    "lower maxmemory",
    "cut connections",
    "hang channel",
    "kill redis",
    "freeze decoder",
    "kill gateway",
    "kill everything",
    "kill encoder",
    "freeze redis",
    "kill channel",
    "freeze encoder",
)
RECOVERY_SECONDS = 5
SHORTAGE_SECONDS = 1.5
FREEZE_SECONDS = 3.5  # longer than a lease and its grace, so that the job is sent again before the worker wakes
GIVE_UP_SECONDS = 120
DISK_BYTES = 256 << 20
SEED_COUNT = 8  # few, so that the reference results are computed once and reused
PICTURE = {"code": "golay-24-12", "channel": "awgn:ebn0_db=2", "payload": "bytes"}
SWEEP = {"codes": ["turbo"], "channel": "awgn:ebn0_db=1.1", "min_errors": 20}


class System:
    """The services under test, with clients for the gateway and Redis. They can be restarted on the same data."""

    def __init__(self, data_dir: Path) -> None:
        self.data_dir = data_dir
        self._running = contextlib.ExitStack()

    def start(self) -> None:
        self.stack = self._running.enter_context(private_stack(decoders=2, data_dir=self.data_dir))
        self.http = self._running.enter_context(httpx.Client(base_url=self.stack.url, timeout=30, trust_env=False))
        self.redis = self._running.enter_context(connect(self.stack.redis_url))

    def stop(self) -> None:
        self._running.close()

    def pids(self, name: str) -> list[int]:
        """The process ids of a service, or of "everything". For Redis it is the server's, and not its wrapper's."""
        pids = [child.process.pid for child in self.stack.children if name in (child.name, "everything")]
        return [psutil.Process(pids[0]).children()[0].pid, *pids[1:]] if name in ("redis", "everything") else pids

    def send(self, content: bytes, seed: int) -> httpx.Response:
        return self.http.post("/v1/transmissions", data=PICTURE | {"seed": seed}, files={"file": content})

    def inject(self, fault: str, rng: random.Random, meanwhile) -> None:
        """Inject a fault, and return when it has ended. Some faults call `meanwhile` while they last."""
        action, name = fault.split()
        if name == "everything":
            for pid in self.pids(name):
                os.kill(pid, signal.SIGKILL)
            self.stop()
            self.start()
        elif action == "kill":
            os.kill(rng.choice(self.pids(name)), signal.SIGKILL)
        elif action == "hang":
            pid = self.pids(name)[0]
            os.kill(pid, signal.SIGSTOP)
            eventually(lambda: pid not in self.pids(name))
        elif action == "freeze":
            pid = rng.choice(self.pids(name))
            os.kill(pid, signal.SIGSTOP)
            time.sleep(FREEZE_SECONDS)
            os.kill(pid, signal.SIGCONT)
        elif action == "cut":
            for _ in range(20):
                self.redis.client_kill_filter(skipme=True, user="default")
                time.sleep(rng.uniform(0, 0.1))
                meanwhile()
        else:
            with disk_filled(self.data_dir.parent) if name == "disk" else self._memory_lowered():
                meanwhile()
                time.sleep(SHORTAGE_SECONDS)
                meanwhile()

    @contextlib.contextmanager
    def _memory_lowered(self):
        self.redis.config_set("maxmemory", 100_000)
        yield
        self.redis.config_set("maxmemory", 0)


def eventually(condition):
    """Poll until `condition` returns a true value, and return it. Connection errors count as false."""
    deadline = time.monotonic() + GIVE_UP_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(RedisError, httpx.HTTPError):
            if value := condition():
                return value
        time.sleep(0.05)
    raise SystemExit("the system did not recover")


@functools.cache
def undisturbed(seed: int, size: int) -> tuple[bytes, farlink.Delivery]:
    """Seeded random bytes, and the reference result of sending them in process."""
    content = random.Random(seed).randbytes(size)
    return content, farlink.send(content, **PICTURE, seed=seed)


@functools.cache
def undisturbed_points(seed: int) -> list[dict]:
    """The reference points of the sweep, measured in process."""
    return farlink.sweep(**SWEEP, seed=seed).model_dump(mode="json")["points"]


def play_round(system: System, fault: str, rng: random.Random) -> tuple[bool, float]:
    """Inject one fault during some runs. Returns whether their results were exact, and the seconds to recover."""
    seed = rng.randrange(SEED_COUNT)
    content, large_result = undisturbed(seed, 700_000)
    small_content, small_result = undisturbed(seed, 9000)
    points = undisturbed_points(seed)
    eventually(lambda: system.http.get("/readyz").is_success)
    sweep_path = system.http.post("/v1/sweeps", json=SWEEP | {"seed": seed}).headers["location"]
    sent = {system.send(content, seed).headers["location"]: large_result}
    time.sleep(rng.uniform(0, 0.12))
    if not (in_flight := list(system.redis.smembers(keys.OPEN))):
        raise SystemExit("the runs ended before the fault; give them more work")

    def submit_a_run() -> None:
        if (reply := system.send(small_content, seed)).status_code == 202:
            sent[reply.headers["location"]] = small_result
        elif reply.status_code not in (422, 429, 503, 507):
            raise SystemExit(f"during the fault, a POST got {reply.text}")

    system.inject(fault, rng, submit_a_run)
    ended_at = time.monotonic()
    eventually(lambda: not system.redis.exists(*in_flight) and system.http.get("/healthz").is_success)
    recovery = time.monotonic() - ended_at

    def ended(path: str) -> dict:
        ends = "done", "failed", 404
        return eventually(lambda: (run := system.http.get(f"{path}?wait=5").json()).get("status") in ends and run)

    exact = ended(sweep_path).get("points") == points
    for path, expected in sent.items():
        exact &= ended(path).get("counts") == expected.counts.model_dump()
        exact &= system.http.get(f"{path}/received").content == expected.received
    for path in (*sent, sweep_path):
        system.http.delete(path)
    eventually(lambda: not system.redis.keys("farlink:run:*") + system.redis.keys("rq:job:*"))
    return exact, recovery


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    results = []
    faults = FAULTS
    rng = random.Random(options.seed)
    with contextlib.ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        try:
            cleanup.enter_context(small_disk(folder, DISK_BYTES))
        except PermissionError as error:
            print(f"A full disk is NOT tried: {error}")
            faults = tuple(fault for fault in FAULTS if fault != "fill disk")
        system = System(folder / "data")
        cleanup.callback(system.stop)
        system.start()
        with farlink.Client(system.stack.url) as client:  # so that no compiling is taken for slow recovery
            client.sweep([*SWEEP["codes"], PICTURE["code"]], SWEEP["channel"], max_blocks=1, keep_seconds=0)
        for number in range(options.faults):
            fault = faults[number % len(faults)]
            exact, recovery = play_round(system, fault, rng)
            print(
                f"{number + 1:3} {fault:16} {'exact' if exact else 'WRONG'}, recovered in {recovery:.1f} s", flush=True
            )
            results.append((exact, recovery))
        resends = sum(int(n) for name, n in system.redis.hgetall(keys.METRICS).items() if name.startswith(b"resends"))
    wrong = sum(not exact for exact, _ in results)
    slowest = max(recovery for _, recovery in results)
    print(f"{len(results)} faults, {resends} batches sent again, {wrong} wrong; slowest to recover {slowest:.1f} s")
    return int(wrong > 0 or slowest > RECOVERY_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
