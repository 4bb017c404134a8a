"""The status server, and its page in headless Chromium."""

import contextlib
import dataclasses
import http.client
import json
import re
import shutil
import socket
import threading

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from kettles import kettle
from loop_support import Bench, kettle_bench
from plantguard import PlantguardError
from plantguard_runtime.live.status_process import status_address
from plantguard_runtime.records.status import board as boards
from plantguard_runtime.records.status.metrics import metrics
from plantguard_runtime.records.status.server import StatusServer
from support import need, wait_for

EVIL = "</script><img src=x onerror=\"document.title='owned'\">\\n" + "w" * 60
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@contextlib.contextmanager
def serving(board):
    with StatusServer(("127.0.0.1", 0), board) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server.server_address
        finally:
            server.shutdown()


def fetch(address, path, method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection(*address, timeout=60)) as connection:
        connection.request(method, path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()


def trip(bench):
    bench.rig.x = bench.rig.x + np.array([0.0, 0.05])
    bench.run(2)


def test_the_json_and_the_metrics_follow_the_run(two_tank):
    bench = Bench(two_tank, on_fault="failsafe")
    with serving(bench.board) as address:
        assert json.loads(fetch(address, "/status.json")[1])["live"] is False
        assert "plantguard_health_ok NaN" in fetch(address, "/metrics")[1]
        bench.run(5)
        status = json.loads(fetch(address, "/status.json")[1])
        assert (status["severity"], status["mode"], status["sample"]) == ("ok", "tracking", 4)
        assert [state["value"] for state in status["states"]] == bench.rig.x.tolist()
        assert [one["applied"] for one in status["inputs"]] == bench.rig.u.tolist()
        trip(bench)
        status, text = json.loads(fetch(address, "/status.json")[1]), fetch(address, "/metrics")[1]
    assert (status["severity"], status["health"]["fault"], status["health"]["state"]) == ("danger", "misfit", "h2")
    assert status["now"][0]["advice"].endswith("run: plantguard reset my.npz")
    values = dict(line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    assert all(re.fullmatch(r'plantguard_[a-z_]+(\{([a-z]+="[^"]*",?)+\})?', name) for name in values)
    assert float(values['plantguard_reading{state="h2"}']) == bench.rig.x[1]
    expected = {"samples_total": "7", "trips_total": "1", "tripped": "1", 'mode{mode="tripped"}': "1"}
    assert {name: values[f"plantguard_{name}"] for name in expected} == expected


def test_green_means_that_nothing_is_unchecked_and_nothing_has_gone_wrong_lately(two_tank, monkeypatch):
    doubted = Bench(dataclasses.replace(two_tank, origin={"caveats": ["LIMITS NOT CHECKED"]}))
    doubted.run(3)
    assert (doubted.board.status()["severity"], doubted.board.status()["mode"]) == ("warning", "tracking")
    bench = Bench(two_tank)
    bench.run(3)
    bench.rig.x = bench.rig.x + np.array([0.0, 0.004])
    bench.run(40)
    assert (bench.board.status()["severity"], bench.board.status()["mode"]) == ("warning", "tracking")
    bench.run(20)
    assert (bench.board.status()["severity"], bench.board.status()["promised"]) == ("ok", True)
    assert bench.board.status()["now"][0]["text"] == "Since the start, samples past the bound: 1."
    monkeypatch.setattr(boards.time, "monotonic", lambda: 1e12)
    assert "plantguard_promised 0" in metrics(bench.board.status())
    assert (bench.board.status()["severity"], bench.board.status()["live"]) == ("danger", False)


def test_a_flood_of_incidents_takes_bounded_room_and_cannot_hide_a_trip(two_tank):
    bench = Bench(two_tank, on_fault="failsafe")
    bench.run(2)
    trip(bench)
    for i in range(500):
        bench.board.warn(f"warning {i}"), bench.board.warn("again")
    incidents = bench.board.status()["incidents"]
    assert (len(incidents), incidents[0]["count"]) == (40, 500)
    assert incidents[-1]["text"].startswith("TRIPPED: the model no longer fits")


def test_it_is_read_only_and_private(two_tank):
    with serving(Bench(two_tank).board) as address:
        assert [fetch(address, "/", method)[0] for method in ("GET", "HEAD", "POST", "DELETE")] == [200, 200, 405, 405]
        assert [fetch(address, path)[0] for path in ("/../board.py", "/board.py", "/metrics?x")] == [404, 404, 200]
        assert [fetch(address, "/", Host=host)[0] for host in ("localhost:1", "site.example", "[")] == [200, 403, 403]
    assert [status_address(text, False) for text in ("80", ":80", "localhost:80")] == [("127.0.0.1", 80)] * 3
    for text in "0.0.0.0:80", "board.example:80":
        with pytest.raises(PlantguardError, match="--insecure"):
            status_address(text, False)
    assert status_address("0.0.0.0:80", True) == ("0.0.0.0", 80)


def test_silent_visitors_are_bounded_and_it_answers_again_when_they_leave(two_tank):
    def answers():
        with contextlib.suppress(OSError):
            return fetch(address, "/metrics")[0] == 200

    with serving(Bench(two_tank).board) as address:
        with contextlib.ExitStack() as stack:
            visitors = [stack.enter_context(socket.create_connection(address, 60)) for _ in range(33)]
            assert visitors[-1].recv(1) == b""
        wait_for(answers, "an answer")


def test_the_page_follows_the_run_keeps_names_as_text_and_fits_a_phone(two_tank):
    need("chromium")
    states = dataclasses.replace(two_tank.states, names=("h1", EVIL), units=("<b>", "m"))
    bench, trouble = Bench(dataclasses.replace(two_tank, name=EVIL, states=states), on_fault="failsafe"), []
    expect.set_options(timeout=90_000)
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET).new_page()
        page.on("pageerror", lambda error: trouble.append(error))
        with serving(bench.board) as (host, port):
            page.on("request", lambda sent: sent.url.startswith(f"http://{host}:{port}/") or trouble.append(sent.url))
            bench.run(20)
            page.goto(f"http://{host}:{port}/")
            expect(page.locator("#verdict.ok")).to_contain_text("Tracking")
            assert page.locator("#states .value").first.inner_text() == f"{bench.rig.x[0]:.4f} <b>"
            assert page.locator("#inputs .remark").all_inner_texts() == ["as commanded"] * 3
            trip(bench)
            expect(page.locator("#verdict.danger")).to_contain_text("plantguard reset my.npz")
            assert re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\s+TRIPPED", page.inner_text("#incidents .danger"))
            assert (page.inner_text("#name"), page.locator("img, b").count()) == (EVIL, 0)
            for width in 360, 1280:
                page.set_viewport_size({"width": width, "height": 800})
                assert page.evaluate("document.documentElement.scrollWidth") == width
            assert r"onerror=\"document.title='owned'\">\\n" in fetch((host, port), "/metrics")[1]
        expect(page.locator("#headline")).to_have_text("No answer from the guard")
    assert trouble == []


def test_the_page_says_plainly_who_has_the_plant_and_whether_the_limits_are_promised():
    need("chromium")
    cold, hot, draughty = (
        kettle_bench(20),
        kettle_bench(70, lambda *_: 100.0),
        kettle_bench(60, design=kettle(load=True)),
    )
    shadow, manual = kettle_bench(70, cycle={"shadow": True}), kettle_bench(60)
    shadow.rig.local, manual.rig.manual = lambda x, reference, k, u: [62.0 if k < 40 else 100.0], True
    draughty.rig.sensor = lambda x: np.array([x[0], 30.0])
    cases = (
        (cold, 5, "Starting up", "not promised: starting up", "below its min"),
        (hot, 80, "Filtering", "so that temp stays under 75 °C", "the command was 100"),
        (shadow, 50, "nothing is being guarded", "inputs it would have changed", "the guard would give"),
        (manual, 5, "an operator has the plant", "not promised: manual", "in manual"),
        (draughty, 40, "A load is outside its range", "Loads against their ranges", "OUTSIDE its range"),
    )
    trouble = []
    expect.set_options(timeout=60_000)
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET).new_page()
        page.on("pageerror", lambda error: trouble.append(error))
        for bench, samples, headline, *phrases in cases:
            bench.run(samples)
            with serving(bench.board) as (host, port):
                page.goto(f"http://{host}:{port}/")
                expect(page.locator("#headline")).not_to_have_text("Connecting")
                text = page.inner_text("main")
                assert (headline in page.inner_text("#headline"), page.locator("#verdict.ok").count()) == (True, 0)
                assert [phrase for phrase in phrases if phrase not in text] == []
                assert not re.search(r"domain|level|void|NaN|undefined|\d\.\d{4}", text)
    assert trouble == []
