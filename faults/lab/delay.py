"""A hub that holds each Ethernet frame for a while. It serves where the kernel has no netem.

Run it with the delay in seconds and the names of the tap devices to create. It prints a line once
they exist. It is a process of its own so that a busy test cannot add to the delay.
"""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

_TUNSETIFF = 0x400454CA
_IFF_TAP = 0x0002
_IFF_NO_PI = 0x1000


def _create_tap(name: str) -> int:
    tap = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TAP | _IFF_NO_PI))
    return tap


def _relay(taps: Sequence[int], seconds: float) -> None:
    held: deque[tuple[float, int, bytes]] = deque()
    while True:
        wait = max(0, held[0][0] - time.monotonic()) if held else None
        for source in select.select(taps, [], [], wait)[0]:
            held.append((time.monotonic() + seconds, source, os.read(source, 65536)))
        while held and held[0][0] <= time.monotonic():
            _, source, frame = held.popleft()
            for tap in taps:
                if tap != source:
                    # A device that is not up yet refuses frames.
                    with suppress(OSError):
                        os.write(tap, frame)


if __name__ == "__main__":
    created = [_create_tap(name) for name in sys.argv[2:]]
    print("ready", flush=True)
    _relay(created, float(sys.argv[1]))
