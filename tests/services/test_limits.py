import json
import struct
import subprocess
import sys
import zlib

import farlink
import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import encoded, noise_picture, post_file

TOKEN = "let-me-in"
SWEEP = {"codes": ["uncoded"], "channel": "bsc:p=0.1"}


@pytest.fixture(scope="module")
def strict(start_stack):
    limits = {"max_upload_bytes": 100_000, "max_pixels": 10_000, "max_coded_symbols": 2_000_000, "max_points": 5}
    limits |= {"max_iterations": 200}
    limits |= {"max_active_runs": 3, "max_delay_seconds": 600, "max_sweep_seconds": 2, "max_stored_bytes": 30_000_000}
    with start_stack(token=TOKEN, **limits) as running:
        yield running


@pytest.fixture
def guarded(strict):
    headers = {"Authorization": f"Bearer {TOKEN}"}
    with httpx.Client(base_url=strict.url, headers=headers, timeout=100, trust_env=False) as connected:
        yield connected


def png_claiming(width, height):
    png = bytearray(encoded(noise_picture(1, 1)))
    png[16:24] = struct.pack(">II", width, height)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    return bytes(png)


def test_each_limit_is_refused_by_name(guarded):
    chunks = iter([b'--b\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n', *[bytes(9999)] * 30])
    unsized = guarded.post(
        "/v1/transmissions", content=chunks, headers={"Content-Type": "multipart/form-data; boundary=b"}
    )
    for reply, status, name in [
        (post_file(guarded, bytes(100_001), payload="bytes"), 413, "MAX_UPLOAD_BYTES"),
        (post_file(guarded, bytes(900_000), payload="bytes"), 413, "MAX_UPLOAD_BYTES"),
        (unsized, 413, "MAX_UPLOAD_BYTES"),
        (post_file(guarded, png_claiming(101, 100)), 422, "MAX_PIXELS"),
        (post_file(guarded, png_claiming(60_000, 60_000)), 422, "MAX_PIXELS"),
        (post_file(guarded, bytes(9999), "repetition-255", payload="bytes"), 422, "MAX_CODED_SYMBOLS"),
        (post_file(guarded, b"x", payload="bytes", delay=601), 422, "MAX_DELAY_SECONDS"),
        (post_file(guarded, b"x", "ldpc:iterations=1001", payload="bytes"), 422, "from 1 to 1000"),
        (post_file(guarded, b"x", "ldpc:iterations=201", payload="bytes"), 422, "MAX_ITERATIONS"),
        (guarded.post("/v1/sweeps", json=SWEEP | {"vary": {"p": "0:1:0.1"}}), 422, "MAX_POINTS"),
        (guarded.post("/v1/sweeps", json=SWEEP | {"max_seconds": 3}), 422, "MAX_SWEEP_SECONDS"),
        (
            guarded.post("/v1/sweeps", json={"codes": ["conv:k=2000000"], "channel": "erasure:p=0"}),
            422,
            "MAX_STORED_BYTES",
        ),
    ]:
        assert reply.status_code == status and name in reply.json()["detail"], reply.text
    assert post_file(guarded, bytes(100_000), payload="bytes").json()["status"] == "done"


def test_a_sweep_with_no_time_limit_gets_the_gateways(guarded):
    result = guarded.post("/v1/sweeps?wait=90", json=SWEEP | {"min_errors": 0, "max_blocks": 10**15}).json()
    assert result["points"][0]["stopped_by"] == "max_seconds"


def test_a_full_gateway_says_when_to_retry(guarded):
    *accepted, refused = (post_file(guarded, b"x", payload="bytes", delay=600, wait=0) for _ in range(4))
    assert refused.status_code == 429 and 540 < int(refused.headers["retry-after"]) <= 600
    for reply in accepted:
        guarded.delete(reply.headers["location"])
    assert post_file(guarded, b"x", payload="bytes").json()["status"] == "done"
    families = {family.name: family.samples for family in text_string_to_metric_families(guarded.get("/metrics").text)}
    assert any(sample.labels == {"status": "429"} and sample.value for sample in families["farlink_refusals"])
    assert families["farlink_bits"][0].value >= 8 and len(families["farlink_queue_depth"]) == 3


def test_the_token_guards_all_of_v1_and_nothing_else(strict, guarded):
    for wrong in (b"", b"Bearer wrong", TOKEN.encode(), b"Bearer \xe9"):
        for path in ("/v1/codes", "/v1/sweeps/0"):
            reply = guarded.get(path, headers={b"Authorization": wrong})
            assert (reply.status_code, reply.headers["www-authenticate"]) == (401, "Bearer")
    assert all(guarded.get(path, headers={"Authorization": ""}).is_success for path in ("/readyz", "/metrics"))
    assert farlink.Client(strict.url, token=TOKEN).send(b"x", "uncoded", "bsc:p=0").received == b"x"
    with pytest.raises(farlink.ServiceError, match="FARLINK_TOKEN"):
        farlink.Client(strict.url).send(b"x", "uncoded", "bsc:p=0")


def test_a_page_on_another_origin_cannot_start_runs(stack, http):
    for headers, status in [
        ({"Origin": "https://elsewhere.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Origin": "http://rebound.example", "Host": "rebound.example"}, 403),
        ({"Origin": stack.url}, 202),
    ]:
        reply = http.post("/v1/sweeps", json=SWEEP, headers=headers)
        assert reply.status_code == status and "access-control-allow-origin" not in reply.headers


def test_a_file_name_stays_text(http):
    reply = post_file(http, b"<script>", payload="bytes", name="../<b>é\u202e';x.html")
    received = http.get(f"{reply.headers['location']}/received")
    assert received.headers["content-disposition"] == "attachment; filename*=UTF-8''received-%3Cb%3E%C3%A9%27%3Bx.html"
    assert received.headers["content-type"] == "application/octet-stream"


@pytest.mark.extended
def test_logs_are_json_and_carry_the_run(start_stack, capfd):
    with start_stack() as own, farlink.Client(own.url) as client:
        run = client.send(b"x", "uncoded", "bsc:p=0").id
    lines = [json.loads(line) for line in capfd.readouterr().err.splitlines()]
    assert [line["message"] for line in lines if line.get("run") == run] == ["Accepted a transmission", "Ended"]


@pytest.mark.extended
@pytest.mark.soak
def test_fifty_megapixels_are_real_use(client):
    picture = noise_picture(800, 625).resize((8000, 6250))
    result = client.send(encoded(picture, "JPEG"), "hamming-15-11", "bsc:p=0")
    assert result.counts.bits == 24 * 50_000_000 and result.image.size == picture.size


@pytest.mark.extended
@pytest.mark.soak
def test_schemathesis_finds_no_server_error(start_stack, tmp_path):
    with start_stack(max_sweep_seconds=0.2, max_delay_seconds=0.2) as own:
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{own.url}/openapi.json", "--seed", "1"]
        checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
        subprocess.run([*command, "--checks", checks, "--max-examples", "60"], cwd=tmp_path, check=True, timeout=500)
