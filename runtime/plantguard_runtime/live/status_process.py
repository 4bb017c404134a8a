"""The status page's process. It has a pipe of its own, so neither a stalled disk nor a visitor holds up the other."""

import threading
import time
from collections.abc import Callable
from typing import Any

from ..core.design import Design
from ..design_file import to_bytes
from ..errors import LinkError
from ..links.datagrams import Address, is_loopback, is_numeric, show_address, split_address
from ..records.incidents import Words
from ..records.recording import codec_for
from ..records.tally import PACKED_TALLY, Tally
from .helper_process import RECORD, TEXT, Helper, messages, pack_batch, report, take_orders, unpack_batch

_RETRY = 2.0  # seconds between attempts to listen: the address may not be up yet, or the last guard may still hold it


def status_address(text: str, insecure: bool) -> Address:
    """`HOST:PORT`, or `PORT` alone for loopback."""
    port = text.removeprefix(":")
    host, number = split_address(f"127.0.0.1:{port}" if port.isdecimal() else text)
    address = "127.0.0.1" if host == "localhost" else host, number
    if not (insecure or (is_numeric(address) and is_loopback(address))):
        raise LinkError(
            f"A status page on {host} shows the plant to anyone on the network, with no password. "
            "Serve it on 127.0.0.1 and reach it through ssh, or accept that with --insecure."
        )
    return address


class StatusFeed:
    """The loop's end of the pipe. `facts` are `Board`'s keywords."""

    def __init__(self, design: Design, address: Address, facts: dict[str, Any]) -> None:
        self._helper = Helper(__name__, {"address": address, "facts": facts}, to_bytes(design))

    def start(self, log: Callable[[str], None]) -> None:
        """`log` is called on another thread."""
        self._helper.start(log, lambda ending: log(f"Warning: The status page {ending}, and is being restarted."))

    def wait_until_started(self) -> None:
        self._helper.wait_until_started()

    def send(self, records: bytes, words: Words, tally: Tally) -> None:
        """The counts come with each batch, so that they stay true when this queue drops or its process restarts."""
        self._helper.send(RECORD, tally.pack() + pack_batch(records, words))

    def warn(self, text: str) -> None:
        self._helper.send(TEXT, text.encode(errors="replace"))

    def close(self) -> None:
        self._helper.close()


def _main() -> None:
    # Imported here, so that the loop's own process loads no web server.
    from ..records.status.board import Board
    from ..records.status.server import StatusServer

    orders, design, _ = take_orders()
    board, (host, port) = Board(design, **orders["facts"]), orders["address"]

    def serve() -> None:
        told = False
        while True:
            try:
                server = StatusServer((host, port), board)
            except (OSError, ValueError) as error:
                if not told:
                    cause = getattr(error, "strerror", None) or error
                    report(f"Warning: No status page on {show_address((host, port))} yet: {cause}. Check --status.")
                told = True
                time.sleep(_RETRY)
            else:
                report(f"The status page is at http://{show_address(server.socket.getsockname())}/")
                server.serve_forever()

    threading.Thread(target=serve, daemon=True).start()
    codec = codec_for(design)
    for kind, body in messages():
        if kind == TEXT:
            board.warn(body.decode(errors="replace"))
        else:
            tally = Tally.unpack(body[:PACKED_TALLY])
            for record, words in unpack_batch(body[PACKED_TALLY:], codec)[1]:
                board.see(record, words, tally)


if __name__ == "__main__":
    _main()
