"""Seeded faults against private services: `make chaos`.

Each round starts a transmission and a sweep, breaks something while they run, and requires the bytes
and counts of an undisturbed run. Resuming is the time until every batch in flight at the fault is done.
"""

import argparse
import contextlib
import os
import random
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

import farlink
import httpx
import psutil
from farlink.bus import keys
from farlink.bus.connection import RedisError, connect

from benchmarks.stacks import private_stack

FAULTS = (
    "kill decoder",
    "kill redis",
    "freeze decoder",
    "kill gateway",
    "kill everything",
    "kill encoder",
    "kill channel",
)
FAULTS += ("freeze channel", "freeze encoder")
RESUME_SECONDS = 10
FREEZE_SECONDS = 6  # longer than a lease, so that the job is sent again before the worker wakes
GIVE_UP_SECONDS = 120
PICTURE = {"code": "golay-24-12", "channel": "awgn:ebn0_db=2"}
SWEEP = {"codes": ["turbo"], "channel": "awgn:ebn0_db=1.2", "min_errors": 100}


class System:
    def __init__(self, data_dir: Path) -> None:
        self._data_dir, self._running = data_dir, contextlib.ExitStack()

    def start(self) -> None:
        self.stack = self._running.enter_context(private_stack(decoders=2, data_dir=self._data_dir))
        self.http = self._running.enter_context(httpx.Client(base_url=self.stack.url, timeout=30, trust_env=False))
        self.redis = self._running.enter_context(connect(self.stack.redis_url))

    def stop(self) -> None:
        self._running.close()

    def pids(self, name: str) -> list[int]:
        pids = [child.process.pid for child in self.stack.children if name in (child.name, "everything")]
        return [psutil.Process(pids[0]).children()[0].pid, *pids[1:]] if name in ("redis", "everything") else pids

    def inflict(self, fault: str, dice: random.Random) -> None:
        action, name = fault.split()
        if name == "everything":
            for pid in self.pids(name):
                os.kill(pid, signal.SIGKILL)
            self.stop()
            self.start()
        elif action == "kill":
            os.kill(dice.choice(self.pids(name)), signal.SIGKILL)
        else:
            victim = psutil.Process(dice.choice(self.pids(name)))
            victim.suspend()
            self.waking = threading.Timer(FREEZE_SECONDS, victim.resume)
            self.waking.start()


def eventually(condition):
    deadline = time.monotonic() + GIVE_UP_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(RedisError, httpx.HTTPError):
            if value := condition():
                return value
        time.sleep(0.02)
    raise SystemExit("the system did not recover")


def play_round(system: System, fault: str, seed: int) -> tuple[bool, float]:
    """Whether the results were exact, and how long work took to resume."""
    dice = random.Random(seed)
    content = dice.randbytes(3_000_000)
    picture = farlink.send(content, **PICTURE, seed=seed, payload="bytes")
    points = farlink.sweep(**SWEEP, seed=seed).model_dump(mode="json")["points"]

    eventually(lambda: system.http.get("/readyz").is_success)
    form = PICTURE | {"seed": seed, "payload": "bytes"}
    sent = system.http.post("/v1/transmissions", data=form, files={"file": content}).headers["location"]
    swept = system.http.post("/v1/sweeps", json=SWEEP | {"seed": seed}).headers["location"]
    time.sleep(dice.uniform(0, 0.4))
    in_flight = list(system.redis.smembers(keys.OPEN))
    if not in_flight:
        raise SystemExit("the runs ended before the fault; give them more work")
    started = time.monotonic()
    system.waking = None
    system.inflict(fault, dice)
    eventually(lambda: not system.redis.exists(*in_flight) and system.http.get("/healthz").is_success)
    resumed = time.monotonic() - started
    if system.waking:
        system.waking.join()

    def ended(path: str) -> dict:
        return eventually(
            lambda: (
                (r := system.http.get(f"{path}?wait=5")).json().get("status") in ("done", "failed", 404) and r.json()
            )
        )

    exact = ended(sent).get("counts") == picture.counts.model_dump() and ended(swept).get("points") == points
    exact = exact and system.http.get(f"{sent}/received").content == picture.received
    for path in (sent, swept):
        system.http.delete(path)
    return exact and not system.redis.keys("farlink:run:*") + system.redis.keys("rq:job:*"), resumed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    results = []
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as cleanup:
        system = System(Path(folder))
        cleanup.callback(system.stop)
        system.start()
        with farlink.Client(system.stack.url) as client:  # so that no compiling is taken for slow recovery
            warming = client.sweep([*SWEEP["codes"], PICTURE["code"]], SWEEP["channel"], max_blocks=1)
            system.http.delete(f"/v1/sweeps/{warming.id}")
        for number in range(options.faults):
            fault = FAULTS[number % len(FAULTS)]
            exact, resumed = play_round(system, fault, 1000 * options.seed + number)
            print(f"{number + 1:3} {fault:16} {'exact' if exact else 'WRONG'}, resumed in {resumed:.1f} s", flush=True)
            results.append((exact, resumed))
        resends = sum(int(n) for name, n in system.redis.hgetall(keys.METRICS).items() if name.startswith(b"resends"))
    wrong, slowest = sum(not exact for exact, _ in results), max(resumed for _, resumed in results)
    print(f"{len(results)} faults, {resends} batches sent again, {wrong} wrong; slowest to resume {slowest:.1f} s")
    return int(wrong > 0 or slowest > RESUME_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
