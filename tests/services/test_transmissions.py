import io
import pickle
import time

import numpy as np
from PIL import Image
from rq import Queue
from rq.job import Callback
from rq.serializers import JSONSerializer

from tests.support import encoded, noise_picture, post_file, wait_until

PICTURE = encoded(noise_picture(40, 30))


def test_the_life_of_a_transmission(http, redis):
    accepted = post_file(http, PICTURE, wait=0)
    assert accepted.status_code == 202
    path = accepted.headers["location"]
    result = http.get(path, params={"wait": 100}).json()
    assert (result["status"], result["progress"], result["error"]) == ("done", 1, None)

    original, received, errors = (
        np.asarray(Image.open(io.BytesIO(http.get(f"{path}/{part}").content)))
        for part in ("original", "received", "errors")
    )
    assert np.array_equal(original, noise_picture(40, 30))
    assert errors.any() and np.array_equal(errors, (original != received).any(axis=2))
    assert result["counts"]["bit_errors"] == np.bitwise_count(original ^ received).sum()

    assert http.delete(path).is_success
    assert http.get(path).status_code == 404
    assert not redis.keys(f"*{result['id']}*")


def test_a_delay_is_paid_once_and_occupies_no_worker(http):
    slow = post_file(http, bytes(4_000_000), payload="bytes", delay=1000, wait=0).headers["location"]
    # Every batch gets into space, though there are far more of them than the window holds.
    batches = wait_until(lambda: (b := http.get(slow).json()["batches"])["transmitted"] == b["total"] and b)
    assert batches["total"] > 20 and batches["decoded"] == 0
    assert http.get(f"{slow}/received").status_code == 409

    started = time.monotonic()
    assert post_file(http, PICTURE, delay=0.4).json()["status"] == "done"
    assert time.monotonic() - started >= 0.4
    assert http.delete(slow).json()["status"] == "cancelled"


def test_cancelling_frees_everything_but_the_record(http, redis):
    run = post_file(http, bytes(3_000_000), "repetition-255", "awgn:ebn0_db=0", payload="bytes", wait=0).json()["id"]
    wait_until(lambda: http.get(f"/v1/transmissions/{run}").json()["progress"] > 0)
    assert http.delete(f"/v1/transmissions/{run}").json()["status"] == "cancelled"
    assert post_file(http, PICTURE).json()["status"] == "done"
    assert set(redis.keys(f"*{run}*")) == {f"farlink:run:{run}".encode(), f"farlink:run:{run}:passed".encode()}


def test_errors_are_problem_documents_that_name_the_field(http):
    for reply, field, cause in [
        (post_file(http, PICTURE, code="goley"), "code", "unknown code"),
        (post_file(http, PICTURE, channel="bsc:p=2"), "channel", "from 0 to 1"),
        (post_file(http, PICTURE, seed="x"), "seed", "integer"),
        (post_file(http, PICTURE, sede="1"), "sede", "not permitted"),
        (post_file(http, b"text"), "file", "payload=bytes"),
        (http.post("/v1/transmissions", data={"code": "uncoded", "channel": "bsc:p=0"}), "file", "required"),
    ]:
        assert (reply.status_code, reply.headers["content-type"]) == (422, "application/problem+json")
        assert reply.json()["field"] == field and cause in reply.json()["detail"]


def test_workers_run_nothing_that_a_job_names(http, redis, tmp_path):
    marker = str(tmp_path / "ran")
    jobs = [
        Queue("encode", connection=redis, serializer=serializer).enqueue(
            "os.mkdir", marker, on_success=Callback("os.abort")
        )
        for serializer in (JSONSerializer, pickle)
    ]
    wait_until(lambda: not redis.exists(*(job.key for job in jobs)))
    assert post_file(http, PICTURE).json()["status"] == "done"
    assert not (tmp_path / "ran").exists()
