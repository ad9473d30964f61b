"""Name servers that a test runs itself."""

import socket
import struct
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from lab.network import Host

_MOUNT = 'mount --bind "$0" /etc/resolv.conf && exec "$@"'
_HEADER_BYTES = 12
_TYPE_A = 1


def asking(servers: Sequence[Host], file: Path) -> list[str]:
    """A wrapper behind which a command asks these name servers, in this order, for 6 s each."""
    lines = [f"nameserver {server.address}\n" for server in servers]
    file.write_text("".join(lines) + "options timeout:6\n")
    return ["unshare", "--mount", "sh", "-c", _MOUNT, str(file)]


@contextmanager
def name_server(host: Host, target: Host) -> Iterator[None]:
    """Answers on `host` that every name has the address of `target`."""
    with host.entered():
        port = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    port.bind((host.address, 53))
    port.settimeout(0.1)
    stop = threading.Event()

    def serve() -> None:
        while not stop.is_set():
            try:
                query, client = port.recvfrom(512)
            except TimeoutError:
                continue
            port.sendto(_answer(query, target.address), client)

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        port.close()


def _answer(query: bytes, address: str) -> bytes:
    """Repeats the question, and adds a record if it asks for an IPv4 address (RFC 1035, 4.1)."""
    name_end = query.index(0, _HEADER_BYTES) + 1
    question = query[_HEADER_BYTES : name_end + 4]
    is_ipv4 = int.from_bytes(query[name_end : name_end + 2]) == _TYPE_A
    header = query[:2] + struct.pack("!5H", 0x8180, 1, is_ipv4, 0, 0)
    record = struct.pack("!3HIH", 0xC000 | _HEADER_BYTES, _TYPE_A, 1, 60, 4)
    return header + question + (record + socket.inet_aton(address) if is_ipv4 else b"")
