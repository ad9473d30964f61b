"""A long link without netem: a TUN device that returns each packet late, addresses swapped.

Whoever dials FAR reaches NEAR, and seems to come from FAR. It delays packets and not a stream, so
TCP's windows and congestion control see the real round trip.
"""

import fcntl
import os
import select
import struct
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from lab.network import Host

NEAR = "10.1.0.1"
FAR = "10.1.0.2"

_TUNSETIFF = 0x400454CA
_TUN_WITHOUT_HEADER = 0x1001
# Loopback's MTU. With small packets, this script would be the bottleneck.
_MTU = 65535


@contextmanager
def link(one_way_seconds: float) -> Iterator[None]:
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    closing = threading.Event()
    mirror = threading.Thread(target=_mirror, args=(device, one_way_seconds, closing))
    try:
        fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", b"far", _TUN_WITHOUT_HEADER))
        Host.here().ip(
            f"link set far addrgenmode none mtu {_MTU} txqueuelen 10000",
            f"address add {NEAR} peer {FAR} dev far",
            "link set far up",
        )
        mirror.start()
        yield
    finally:
        closing.set()
        if mirror.is_alive():
            mirror.join()
        os.close(device)


def _mirror(device: int, delay_seconds: float, closing: threading.Event) -> None:
    under_way: deque[tuple[float, bytes]] = deque()
    while not closing.is_set():
        while under_way and under_way[0][0] <= time.monotonic():
            os.write(device, under_way.popleft()[1])
        wait = max(0.0, under_way[0][0] - time.monotonic()) if under_way else delay_seconds
        if select.select([device], [], [], wait)[0]:
            packet = os.read(device, _MTU)
            # The checksums are sums, so a swap leaves them right.
            swapped = packet[:12] + packet[16:20] + packet[12:16] + packet[20:]
            under_way.append((time.monotonic() + delay_seconds, swapped))
