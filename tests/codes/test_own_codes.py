"""A user's own code or channel, as an object and as a plug-in."""

import dataclasses
import io
import json
import os
import pickle
import shutil
import subprocess
import sys
import time

import farlink
import numpy as np
import pytest
from farlink.stack.embedded import server_url
from scipy import stats

from benchmarks.stacks import farlink_up
from examples.parity.farlink_parity import Impulses, Parity
from tests.services.support import http_to
from tests.support import ROOT, post_file, run_cli

with pytest.MonkeyPatch.context() as patch:
    patch.setenv("TQDM_DISABLE", "1")
    import komm


class KommBch(farlink.Code):
    def __init__(self):
        self.bch = komm.BCHCode(mu=4, delta=5)
        self.n, self.k, self.decoder = self.bch.length, self.bch.dimension, komm.BerlekampDecoder(self.bch)

    def encode_blocks(self, messages):
        return self.bch.encode(messages)

    def decode_blocks(self, llrs):
        messages = self.decoder.decode((llrs < 0).astype(int))
        return messages, (self.bch.encode(messages) != (llrs < 0)).sum(axis=1) > 2


@dataclasses.dataclass(frozen=True)
class Flips(farlink.Channel):
    p: float = 0.05

    def carry(self, words, code, rng):
        return np.where(words ^ (rng.random(words.shape) < self.p), -3, 3)


class Scratchy(Parity):
    """Keeps its work on the object, as much simple code does."""

    thread_safe = False

    def decode_blocks(self, llrs):
        self.scratch = llrs
        time.sleep(0.001)
        return super().decode_blocks(self.scratch)


def test_another_librarys_decoder_matches_its_exact_error_rate():
    (point,) = farlink.sweep(KommBch(), "bsc:p=0.1", min_errors=0, max_blocks=3000).points
    assert stats.binomtest(point.counts.block_errors, 3000, stats.binom.sf(2, 15, 0.1)).pvalue > 1e-3


def test_a_users_channel_meets_the_formula_with_our_codes():
    for spec, t in (("golay-23-12", 3), ("hamming-7-4", 1)):
        (point,) = farlink.sweep(spec, Flips(), min_errors=0, max_blocks=50_000).points
        n = farlink.code(spec).n
        assert stats.binomtest(point.counts.block_errors, 50_000, stats.binom.sf(t, n, 0.05)).pvalue > 1e-3
        assert stats.binomtest(point.counts.channel_errors, 50_000 * n, 0.05).pvalue > 1e-3
    assert farlink.send(bytes(2000), "turbo", Flips(0.03)).received == bytes(2000)


def test_counts_are_the_same_on_any_number_of_threads():
    request = {"vary": {"ebn0_db": [3, 6], "k": [4, 11]}, "min_errors": 0, "max_blocks": 60_000, "seed": 3}
    one, four = (
        farlink.sweep([Scratchy(), "hamming-7-4"], Impulses(p=0.02), **request, threads=n).points for n in (1, 4)
    )
    assert one == four and len(one) == 6
    assert (one[1].code, one[1].channel, one[1].varied) == (
        "Scratchy:k=11",
        "Impulses:ebn0_db=3,p=0.02",
        {"ebn0_db": 3, "k": 11},
    )


def test_a_users_channel_does_not_depend_on_how_the_stream_is_cut():
    channel, words = Impulses(), np.ones((30_000, 7), int)
    parts = [
        channel.transmit(words[a:b], "hamming-7-4", position=7 * a).llrs for a, b in ((0, 5), (5, 9000), (9000, None))
    ]
    assert np.array_equal(np.concatenate(parts), channel.transmit(words, "hamming-7-4").llrs)


def test_they_work_wherever_a_spec_does():
    data, quiet = np.random.default_rng(0).bytes(333), Impulses(ebn0_db=13, p=0)
    assert farlink.send(data, Parity(5), quiet).received == data
    for pair in (farlink.Concatenated("rs-255-239", Parity()), farlink.Concatenated(Parity(3), "hamming-7-4")):
        assert farlink.send(data, pair, quiet).received == data
    for code, options in (
        (Parity(), {}),
        (Parity(6), {"frame_bytes": 111, "symbols": "f32"}),
        (Parity(5), {"tm": True}),
        ("conv", {}),
    ):
        stream = farlink.frame(data, code, channel=quiet, **options)
        assert farlink.deframe(stream, code, **options).data.startswith(data)
    assert farlink.deframe(np.random.default_rng(1).normal(size=500_000), Parity()).good_frames == 0
    twin = pickle.loads(pickle.dumps(Parity(5)))
    assert (twin.spec, twin.with_options({"k": 6}).n, farlink.inspect(twin).weights) == (
        "Parity:k=5",
        7,
        {0: 1, 2: 15, 4: 15, 6: 1},
    )

    ours, theirs = (farlink.threshold(Parity(4), ber=1e-3, channel=c).thresholds[0] for c in ("awgn", Impulses(p=0)))
    assert abs(ours.ebn0_db - theirs.ebn0_db) < 0.2 and theirs.gap_db is None
    farlink.save_plot(
        farlink.sweep([Parity(), Parity(4)], ["awgn", Impulses()], vary={"ebn0_db": [1, 2]}), io.BytesIO()
    )


def test_a_code_over_a_larger_alphabet_carries_a_file():
    class Thrice(farlink.Code):
        k, n, alphabet = 40, 120, 5

        def encode_blocks(self, messages):
            return np.tile(messages, 3)

        def decode_hard_blocks(self, words, confidence):
            a, b, c = np.split(words, 3, axis=1)
            return np.where(a == b, a, c), np.zeros(len(words))

    data = np.random.default_rng(0).bytes(999)
    result = farlink.send(data, Thrice(), "qsc:p=0.002")
    assert result.received == data and result.counts.channel_errors > 5 and farlink.check_code(Thrice())


@pytest.mark.parametrize(
    ("method", "mistake", "complaint"),
    [
        ("encode_blocks", lambda self, messages: messages, r"shape \(\d+, 9\), got shape \(\d+, 8\)"),
        ("encode_blocks", lambda self, messages: np.full((len(messages), 9), 256), "from 0 to 1, got 256"),
        ("encode_blocks", lambda self, messages: np.full((len(messages), 9), 0.5), "from 0 to 1, got 0.5"),
        ("encode_blocks", lambda self, messages: None, "array of real numbers"),
        ("decode_blocks", lambda self, llrs: llrs[:, :8] < 0, "a pair"),
        ("decode_blocks", lambda self, llrs: (llrs[:, :8] * np.nan, llrs[:, 0] > 9), "no NaN"),
        ("decode_blocks", lambda self, llrs: (llrs[:, :8] < 0, False), "failed of shape"),
        ("decode_blocks", lambda self, llrs: 1 / 0, "raised ZeroDivisionError"),
        ("carry", lambda self, words, code, rng: words, "signed"),
        ("carry", lambda self, words, code, rng: words * 1.0, "look like bits"),
        ("carry", lambda self, words, code, rng: (1 - 2 * words) + rng.normal(0, 0.5, words.shape), "becomes 255"),
        ("carry", lambda self, words, code, rng: np.full(words.shape, np.nan), "no NaN"),
        ("carry", lambda self, words, code, rng: np.ones(words.size), "shape"),
        ("carry", lambda self, words, code, rng: self.absent, "raised AttributeError"),
    ],
)
def test_a_mistake_names_the_class_and_the_method(method, mistake, complaint):
    wrong = type("Wrong", (Impulses if method == "carry" else Parity,), {method: mistake})()
    link = (Parity(), wrong) if method == "carry" else (farlink.Concatenated("rs-255-239", wrong), "awgn:ebn0_db=3")
    for run in (lambda: farlink.sweep(*link), lambda: farlink.send(bytes(range(256)) * 99, *link)):
        with pytest.raises(farlink.InputError, match=f"Wrong.{method} .*{complaint}"):
            run()


@pytest.mark.parametrize(
    ("members", "complaint"),
    [({}, "must set n"), ({"n": 3, "k": 4}, "must set k"), ({"n": 3, "k": 1}, "must define encode_blocks")],
)
def test_an_unfinished_code_is_told_what_it_lacks(members, complaint):
    unfinished = type("Unfinished", (farlink.Code,), members)
    with pytest.raises(farlink.InputError, match=f"Unfinished {complaint}"):
        farlink.sweep(unfinished(), "bsc:p=0.1")
    with pytest.raises(farlink.InputError, match=r"pass Unfinished\(\)"):
        farlink.sweep(unfinished, "bsc:p=0.1")


@pytest.mark.parametrize(
    ("members", "claim"),
    [
        ({"decode_blocks": lambda self, llrs: (llrs[:, :-1] > 0, llrs[:, 0] > 99)}, "decodes its own words"),
        ({"encode_blocks": lambda self, m: np.column_stack([m, np.arange(len(m)) % 2])}, "encodes a block alike"),
        ({"decode_blocks": lambda self, x: (x[:, :-1] < 0, abs(x[:, 0]) < abs(x[0, 0]))}, "decodes a block alike"),
        ({"distance": 3}, "has the distance"),
        ({"bounded_distance": True, "distance": 1}, "fails past that"),
        ({"linear": True, "encode_blocks": lambda self, m: np.column_stack([m, m[:, 0] & m[:, 1]]), "distance": 1,
          "decode_blocks": lambda self, x: (x[:, :-1] < 0, x[:, 0] > 99)}, "is linear"),
    ],
)  # fmt: skip
def test_check_code_finds_what_is_wrong(members, claim):
    assert "decodes its own words" in farlink.check_code(Parity())
    with pytest.raises(farlink.InputError, match=f"Flawed fails a test, that it {claim}"):
        farlink.check_code(type("Flawed", (Parity,), members)())


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The example, as pip would leave it, and two plug-ins that do not work."""
    folder = tmp_path_factory.mktemp("plugins")
    shutil.copy(ROOT / "examples" / "parity" / "farlink_parity.py", folder)
    (folder / "exits.py").write_text("raise SystemExit('no licence')")
    (about := folder / "plugins-1.dist-info").mkdir()
    (about / "METADATA").write_text("Name: plugins\nVersion: 1\n")
    codes = (
        "parity = farlink_parity:Parity\nbroken = exits:Code\nabsent = nowhere:Code\nuncoded = farlink_parity:Parity"
    )
    (about / "entry_points.txt").write_text(
        f"[farlink.codes]\n{codes}\n[farlink.channels]\nimpulses = farlink_parity:Impulses"
    )
    return {"PYTHONPATH": str(folder)}


@pytest.mark.extended
def test_plugins_are_listed_and_a_broken_one_breaks_nothing_else(installed):
    listing = run_cli("codes", "--json", env=installed)
    entries = {entry["name"]: entry for entry in json.loads(listing.stdout)}
    assert (entries["parity"]["n"], entries["parity"]["options"][0]["maximum"], entries["uncoded"]["n"]) == (9, 4096, 1)
    assert "broken" not in entries and "no licence" in listing.stderr and "nowhere" in listing.stderr
    broken = run_cli("codes", "broken", env=installed)
    assert broken.returncode == 2 and "will not load: SystemExit: no licence" in broken.stderr


@pytest.mark.extended
def test_plugins_run_through_the_services_and_a_worker_without_one_says_so(installed, tmp_path):
    with (
        farlink_up("--data-dir", tmp_path, environment=os.environ | installed) as (url, _),
        farlink.Client(url) as client,
    ):
        remote = client.sweep("parity:k=16", "impulses:p=2%", vary={"ebn0_db": [5]}).points[0]
        assert remote.counts == farlink.sweep(Parity(16), Impulses(5, 0.02)).points[0].counts
        with pytest.raises(farlink.SpecError, match="from 1 to 4096"):
            client.send(b"x", "parity:k=9999", "bsc:p=0")

    with (
        farlink_up("--data-dir", tmp_path, "--decoders", 0, environment=os.environ | installed) as (url, _),
        http_to(url) as http,
        subprocess.Popen(
            [sys.executable, "-m", "farlink_services.decoder"],
            env=os.environ | {"FARLINK_REDIS_URL": server_url(tmp_path)},
        ) as bare,
    ):
        try:
            assert "impulses" in http.get("/v1/channels").text
            result = post_file(http, b"x", "parity", payload="bytes").json()
            assert (
                result["status"] == "failed" and "decode stage cannot do it: unknown code 'parity'" in result["error"]
            )
            assert post_file(http, b"x", payload="bytes").json()["status"] == "done"
        finally:
            bare.terminate()
