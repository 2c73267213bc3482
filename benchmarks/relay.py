"""`farlink relay` as a process on one core, with its traffic from the other: part of `make bench`."""

import json
import os
import socket
import struct
import subprocess
import sys
import threading
import time

import numpy as np

from benchmarks.system import report

SECONDS = 10
_FRAME_BITS, _PAYLOAD_BYTES = 8920, 1103  # so that each datagram fills one frame
_SO_TIMESTAMPNS = 35  # Linux's; the kernel's own time of arrival


def lateness(code: str, channel: str, rate: float, delay: float) -> np.ndarray:
    """Of each datagram, in seconds, against a schedule worked out here from when it was sent. The link is full."""
    airtime, sent, arrived = _FRAME_BITS / rate, [], {}
    cores, count = sorted(os.sched_getaffinity(0)), int(SECONDS / airtime)
    with socket.socket(type=socket.SOCK_DGRAM) as near, socket.socket(type=socket.SOCK_DGRAM) as far:
        far.bind(("127.0.0.1", 0))
        far.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        far.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        far.settimeout(delay + 3)

        def receive() -> None:
            while len(arrived) < count:
                payload, (stamp,), *_ = far.recvmsg(2000, 64)
                arrived[int.from_bytes(payload)] = np.dot(struct.unpack("qq", stamp[2]), (1, 1e-9))

        options = ["--code", code, "--channel", channel, "--rate", str(rate), "--delay", str(delay)]
        command = ["taskset", "-c", str(cores[-1]), sys.executable, "-m", "farlink", "relay", "udp:0"]
        command += [f"udp:{far.getsockname()[1]}", *options]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as relay:
            try:
                ready = next(line for line in relay.stderr if line.startswith("Ready"))
                near.connect(("127.0.0.1", int(ready.split()[1].rpartition(":")[2])))
                os.sched_setaffinity(0, cores[:1])
                (receiver := threading.Thread(target=receive)).start()
                start = time.time()
                for index in range(count):
                    time.sleep(max(start + index * airtime - time.time(), 0))
                    sent.append(time.time())
                    near.send(index.to_bytes(_PAYLOAD_BYTES))
                receiver.join()
            finally:
                os.sched_setaffinity(0, cores)
                relay.terminate()
            datagrams = json.loads(relay.communicate()[0])["forward"]["datagrams"]
    if len(arrived) != count:
        raise SystemExit(f"{code}: only {len(arrived)} of {count} datagrams arrived: {datagrams}")
    slots = airtime * np.arange(count)
    due = np.maximum.accumulate(np.array(sent) - slots) + slots + airtime + delay
    return np.array([arrived[index] for index in range(count)]) - due


if __name__ == "__main__":
    print("\n| The relay, on one core with a 1 s delay | Result | Target |\n|---|---|---|")
    for code, db, megabits in (("rs-conv", 3, 1), ("rs-conv", 3, 8), ("turbo:k=8920", 1.5, 2)):
        late = 1000 * lateness(code, f"awgn:ebn0_db={db}", megabits * 1e6, 1)
        what = f"`{code}` at {db} dB and {megabits} Mbit/s"
        report(f"{what}: the earliest, after its time", late.min(), " ms", least=0)
        report(f"{what}: 99% within", np.quantile(late, 0.99), " ms", most=10 if megabits == 1 else 100)
