"""The services beside the last release's, in turns in one run: part of `make bench`."""

import random
import statistics
from functools import partial

import farlink
import httpx

from benchmarks import release
from benchmarks.load import saturating_rate, warm_services
from benchmarks.timing import HEADING, median_ratio, report, seconds

CONTENT = random.Random(0).randbytes(3_000_000)
TURNS = 5


def send_file(url: str) -> None:
    form = {"code": "conv", "channel": "awgn:ebn0_db=3", "payload": "bytes", "keep_seconds": "1"}
    reply = httpx.post(
        f"{url}/v1/transmissions?wait=100", data=form, files={"file": CONTENT}, timeout=120, trust_env=False
    )
    assert reply.json()["status"] == "done", reply.text


def main() -> None:
    print(HEADING)
    with warm_services() as (ours, _), warm_services(release.environment(release.LAST)) as (theirs, _):
        for url in (ours, theirs):
            with farlink.Client(url) as client:
                client.send(CONTENT, "conv", "awgn:ebn0_db=3", keep_seconds=0)
        ratio, _, _ = median_ratio(*(partial(seconds, partial(send_file, url)) for url in (ours, theirs)))
        report(f"A 3 MB file through `conv`, speed over {release.LAST}", ratio, "x", least=1)
        rates = [(saturating_rate(ours), saturating_rate(theirs)) for _ in range(TURNS)]
    rate, old_rate = map(statistics.median, zip(*rates, strict=True))
    share = 100 * statistics.median(new / old for new, old in rates)
    report(
        f"Tiny pictures ({rate:.0f} a second), share of {release.LAST}'s rate ({old_rate:.0f})", share, "%", least=45
    )


if __name__ == "__main__":
    main()
