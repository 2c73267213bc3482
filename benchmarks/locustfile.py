"""Small pictures at a fixed rate, every result checked. Exits 1 on a wrong or lost result, and 3 on latency.

    locust -f benchmarks/locustfile.py --headless -u 1 -H http://127.0.0.1:8000 --rate 30 --seconds 300

Arrivals do not wait for replies, and time counts from when a picture was due, so a slow server cannot
flatter its own figures. With `--senders`, that many send one picture after another, to find the highest rate.
"""

import functools
import io
import itertools
import os
import time
from collections import Counter

import gevent
import numpy as np
from gevent.pool import Group
from locust import FastHttpUser, events, task
from locust.exception import StopUser
from PIL import Image
from urllib3 import encode_multipart_formdata

WRONG_PIXELS = {"uncoded": 82, "repetition-3": 10, "hamming-7-4": 29, "golay-23-12": 9}  # the contest's results
PATIENCE_SECONDS = 60
outcomes: Counter[str] = Counter()
latencies: list[float] = []


@events.init_command_line_parser.add_listener
def add_options(parser):
    parser.add_argument("--rate", type=float, default=30, help="pictures a second")
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--senders", type=int, default=0, help="in place of a rate")
    parser.add_argument("--max-p99", type=float, default=1, help="seconds from due to done")
    parser.add_argument("--overload", action="store_true", help="allow 429s, and set no limit on time")


@functools.lru_cache(maxsize=16)  # the generator shares the cores, and right results are alike
def pixels(png: bytes) -> np.ndarray:
    return np.asarray(Image.open(io.BytesIO(png)))


@functools.cache
def form_of(picture: bytes, code: str) -> tuple[bytes, str]:
    form = {"file": ("picture.png", picture), "code": code, "channel": "bsc:p=0.05,rng=pcg32", "seed": "42"}
    return encode_multipart_formdata(form)


class Sender(FastHttpUser):
    host = "http://127.0.0.1:8000"
    concurrency = 900
    network_timeout = 2 * PATIENCE_SECONDS
    default_headers = {"Authorization": f"Bearer {os.environ.get('FARLINK_TOKEN', '')}"}  # noqa: RUF012

    @task
    def send_pictures(self):
        options, sending = self.environment.parsed_options, Group()
        self.picture = bytes(self.client.get("/v1/pictures/mandelbrot").content)
        self.original = pixels(self.picture)
        codes, started = itertools.cycle(WRONG_PIXELS), time.monotonic()

        def send_one(due: float) -> None:
            outcomes["offered"] += 1
            outcomes.update([self.send(next(codes), due)])

        def keep_sending() -> None:
            while time.monotonic() < started + options.seconds:
                send_one(time.monotonic())

        for _ in range(options.senders):
            sending.spawn(keep_sending)
        for number in range(0 if options.senders else int(options.rate * options.seconds)):
            due = started + number / options.rate
            gevent.sleep(max(due - time.monotonic(), 0))
            sending.spawn(send_one, due)
        sending.join(timeout=options.seconds + 3 * PATIENCE_SECONDS)
        print(f"{outcomes['right'] / (time.monotonic() - started):.1f} right a second")
        gevent.spawn(self.environment.runner.quit)
        raise StopUser

    def send(self, code: str, due: float) -> str:
        body, content_type = form_of(self.picture, code)
        path, headers = f"/v1/transmissions?wait={PATIENCE_SECONDS}", {"Content-Type": content_type}
        with self.client.post(path, data=body, headers=headers, name="send", catch_response=True) as reply:
            if reply.status_code == 429 and "Retry-After" in reply.headers:
                reply.success()
                return "refused"
            if reply.status_code != 200 or reply.json()["status"] != "done":
                return "lost"
            result = reply.json()
        latencies.append(time.monotonic() - due)
        received = self.client.get(f"/v1/transmissions/{result['id']}/received", name="received")
        if received.status_code != 200:
            return "lost"
        wrong = np.count_nonzero(pixels(bytes(received.content)) != self.original)
        return "right" if wrong == result["counts"]["bit_errors"] == WRONG_PIXELS[code] else "wrong"


@events.quitting.add_listener
def judge(environment):
    options = environment.parsed_options
    offered = outcomes.pop("offered", 0)
    median, p99 = np.percentile(latencies or [np.inf], [50, 99], method="higher")
    print(f"{offered} offered: {dict(outcomes)}; median {median * 1000:.0f} ms, p99 {p99 * 1000:.0f} ms")
    acceptable = outcomes["right"] + (outcomes["refused"] if options.overload else 0)
    if not outcomes["right"] or acceptable != offered:
        print(f"FAILED on results: {offered - acceptable} of {offered} were wrong, lost or refused")
        environment.process_exit_code = 1
    elif p99 > options.max_p99 and not options.overload and not options.senders:
        print(f"FAILED on latency: the 99th percentile is past {options.max_p99:g} s")
        environment.process_exit_code = 3
    else:
        environment.process_exit_code = 0
