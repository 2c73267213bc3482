"""The system as a whole, on two cores: the second part of `make bench`."""

import io
import statistics
import subprocess
import sys
import tempfile
from functools import partial

import farlink
import httpx
import numpy as np
import pillow_heif
import psutil
from PIL import Image

from benchmarks.stacks import private_stack
from benchmarks.timing import HEADING, best_of, report, seconds

TURBO = "turbo:k=1784,rate=1/3", "awgn:ebn0_db=1"


def png(width: int, height: int) -> bytes:
    stream = io.BytesIO()
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (height, width, 3), np.uint8)).save(stream, "PNG")
    return stream.getvalue()


def post(http: httpx.Client, content: bytes, channel: str = "bsc:p=0.05") -> None:
    form = {"code": "golay-23-12", "channel": channel}
    reply = http.post("/v1/transmissions?wait=100", data=form, files={"file": content})
    assert reply.json()["status"] == "done", reply.text


def first_card(http: httpx.Client, photo: bytes) -> None:
    """What the page asks for, from the choice of a file until it shows the first picture that arrived."""
    form = {"code": "uncoded", "channel": "bsc:p=0", "resize": "600"}
    upload = http.post("/v1/transmissions", data=form, files={"file": photo})
    http.get(f"{upload.headers['location']}/original").raise_for_status()
    form = {"code": "uncoded", "channel": "bsc:p=0.05", "original": upload.json()["id"]}
    http.get(
        f"/v1/transmissions/{http.post('/v1/transmissions?wait=100', data=form).json()['id']}/received"
    ).raise_for_status()


def phone_photo(http: httpx.Client, form: str) -> bytes:
    """The built-in photograph at 12 megapixels, with a sensor's grain."""
    pillow_heif.register_heif_opener()
    earth = Image.open(io.BytesIO(http.get("/v1/pictures/earth").content)).resize((4032, 3024))
    grain, stream = np.random.default_rng(0).integers(0, 8, (3024, 4032, 3), np.uint8), io.BytesIO()
    options = {"quality": 50, "enc_params": {"preset": "ultrafast"}} if form == "HEIF" else {"quality": 92}
    Image.fromarray(np.asarray(earth).clip(0, 248) + grain).save(stream, form, **options)
    return stream.getvalue()


def sweep(runner, spec: str, channel: str, blocks: int, **options):
    return partial(runner.sweep, spec, channel, min_errors=0, max_blocks=blocks, **options)


def in_process() -> None:
    for spec, channel, blocks in ((*TURBO, 65_536), ("golay-23-12", "bsc:p=0.05", 1 << 26)):
        one, two = best_of(*(sweep(farlink, spec, channel, blocks, threads=threads) for threads in (1, 2)), rounds=5)
        report(f"Two threads over one, `{spec}`", one / two, "x", least=1.8)
    send = ["send", "mandelbrot", "--code", "golay-23-12", "--channel", "bsc:p=0.05"]
    for arguments, most in ((["--help"], 0.4), (send, 2)):
        run = partial(subprocess.run, [sys.executable, "-m", "farlink", *arguments], check=True, capture_output=True)
        report(f"`farlink {' '.join(arguments[:2])}`", best_of(run, rounds=3)[0], " s", most=most)


def through_services() -> None:
    with private_stack(decoders=2) as stack, farlink.Client(stack.url) as client:
        local, remote = best_of(sweep(farlink, *TURBO, 65_536), sweep(client, *TURBO, 65_536), rounds=5)
        report(
            "Turbo sweep through the services (2 decoders), share of two threads' speed",
            100 * local / remote,
            "%",
            least=75,
        )

    with (
        private_stack() as stack,
        farlink.Client(stack.url) as client,
        httpx.Client(base_url=stack.url, timeout=120) as http,
    ):
        small, one, ten = http.get("/v1/pictures/mandelbrot").content, png(1000, 1000), png(4000, 2500)
        short, long = best_of(partial(post, http, one), partial(post, http, ten), rounds=4)
        report("One megapixel under Golay on `bsc`, POST to done", short, " s", most=1)
        report(
            "The same on `awgn` at 4 dB, soft",
            best_of(partial(post, http, one, "awgn:ebn0_db=4"), rounds=4)[0],
            " s",
            most=1,
        )
        for form in ("JPEG", "HEIF"):
            (wait,) = best_of(partial(first_card, http, phone_photo(http, form)), rounds=3)
            report(f"A 12-megapixel {form} photo, to the page's first received card", wait, " s", most=3)
        report("Ten times the picture", long / short, "x", most=12)
        report(
            "`mandelbrot`, median",
            1000 * statistics.median(seconds(partial(post, http, small)) for _ in range(100)),
            " ms",
            most=50,
        )
        short, long = best_of(*(sweep(client, *TURBO, blocks) for blocks in (8192, 81_920)), rounds=3)
        report("Ten times the sweep", long / short, "x", most=12)

        hopeless = {"codes": ["ldpc:k=16384", "turbo:k=8920"], "channel": "awgn:ebn0_db=-1", "min_errors": 0}
        path = http.post("/v1/sweeps?wait=15", json=hopeless | {"max_seconds": 100}).headers["location"]
        report(
            "`mandelbrot` behind a huge sweep, worst of 20",
            max(seconds(partial(post, http, small)) for _ in range(20)),
            " s",
            most=1,
        )
        workers = [
            psutil.Process(child.process.pid) for child in stack.children if child.name not in ("redis", "gateway")
        ]
        report(
            "Largest worker after all that", max(worker.memory_info().rss for worker in workers) / 1e6, " MB", most=500
        )
        http.delete(path)


def beside_a_compile() -> None:
    with (
        tempfile.TemporaryDirectory() as empty,
        private_stack(cache_dir=empty) as stack,
        httpx.Client(base_url=stack.url, timeout=120) as http,
    ):
        small = http.get("/v1/pictures/mandelbrot").content
        post(http, small)
        request = {"codes": ["turbo", "ldpc"], "channel": "awgn:ebn0_db=1", "max_blocks": 1}
        path, times = http.post("/v1/sweeps", json=request).headers["location"], []
        while http.get(f"{path}?wait=0.05").json()["status"] != "done":
            times.append(seconds(partial(post, http, small)))
        report("`mandelbrot` while turbo and LDPC are compiled for another run, worst", max(times), " s", most=1)


if __name__ == "__main__":
    print(HEADING)
    in_process()
    through_services()
    beside_a_compile()
