"""The real lab's class, through the tclab package, on a board that misbehaves."""

import os
import time

import pytest

from plantguard_runtime.errors import LinkError
from plantguard_runtime.links.rigs import usb_ports
from rig_bench import Bench, LabBoard, pty, served

pytest.importorskip("tclab")


def test_after_any_failed_call_each_answer_is_its_own(tmp_path, monkeypatch):
    from plantguard_runtime.links.rigs.tclab_rig import Lab

    with pty(tmp_path / "by-id") as near, served(LabBoard(near)) as board:
        with monkeypatch.context() as patch:
            patch.setattr(time, "sleep", lambda _: None)
            lab = Lab(["T1"], ["Q1"], str(tmp_path / "by-id"), loads=["T2"])
        lab._lab.sp.timeout, kept = 0.3, []

        def hold(request, reply):
            kept.append(reply)
            return b""

        def release(request, reply):
            late, kept[:] = b"".join(kept), []
            return late + reply

        for mangle, calls in (
            (hold, 1),
            (hold, 3),  # the tries at falling into step are late too
            (lambda request, reply: kept.append(reply[1:]) or reply[:1], 1),
            (lambda request, reply: b"\xff\r\n" + reply, 1),
            (lambda request, reply: b"", 1),
        ):
            lab.write([48.0])
            board.mangle = mangle
            for _ in range(calls):
                with pytest.raises((TimeoutError, ValueError)):
                    lab.read()
            board.mangle = release
            assert (lab.read(), lab.read_back()) == ([58, 10], [48])
        os.write(near, b"0.00\r\n")
        time.sleep(0.05)
        assert lab.read() == [58, 10]
        board.mangle = lambda request, reply: b"0.00\r\n" if request[0] == "Q" else reply
        with pytest.raises(OSError, match=r"answered 0\.0 to 'Q1 30"):
            lab.write([30.0])
        board.mangle = release
        lab.close()


def test_a_port_is_never_guessed(tmp_path, monkeypatch):
    ports = [(f"/dev/{name}", "", "USB VID:PID=1A86:7523") for name in ("ttyUSB10", "ttyUSB1")]
    monkeypatch.setattr(usb_ports.list_ports, "comports", lambda: [*ports, ("/dev/ttyS0", "", "n/a")])
    found = [usb_ports.find_port(device) for device in ("ttyUSB1", "USB10", "ACM", str(tmp_path / "gone"))]
    assert found == ["/dev/ttyUSB1", "/dev/ttyUSB10", None, None]
    with Bench("tclab", tmp_path) as bench:
        with pytest.raises(LinkError, match="switches its heaters off"):
            bench.open(read_only=True)
        bench.port = "tclab://"
        with pytest.raises(LinkError, match="any of /dev/ttyUSB1, /dev/ttyUSB10"):
            bench.open()
    ports.pop()
    assert usb_ports.find_port("") == "/dev/ttyUSB10"
