import socket
import time

from plantguard_runtime.links.rigs.line import Line


def read_both(line):
    """Loopback delivers at once, and the kernel would hold its acknowledgement for 40 ms."""
    first = line.read(time.monotonic() + 30)
    return first + line.read(time.monotonic() + 0.02)


def test_a_device_that_waits_for_acknowledgements_is_not_left_one_reply_behind():
    """With Nagle's rule, which most devices keep, a second reply is held until the first is acknowledged."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        line = Line(f"socket://127.0.0.1:{server.getsockname()[1]}", 0, 0.04)
        assert line.open(time.monotonic() + 30)
        with server.accept()[0] as device:
            for _ in range(30):  # after a few exchanges, the kernel starts to delay its acknowledgements
                line.write(b"?")
                device.sendall(device.recv(1))
                assert line.read(time.monotonic() + 30) == b"?"
            line.write(b"ab")
            device.sendall(device.recv(1))
            device.sendall(device.recv(1))
            assert read_both(line) == b"ab"
        line.close()
