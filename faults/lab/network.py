"""Hosts as network namespaces on one bridge, and the faults between them."""

import ctypes
import os
import subprocess
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

QUEUE_MILLISECONDS = 400

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


class Host:
    """A network namespace. It has no name, and lasts as long as something uses it."""

    def __init__(self, address: str, namespace: int) -> None:
        self.address = address
        self.namespace = namespace

    @classmethod
    def create(cls, address: str) -> Self:
        with _returning():
            _check(_libc.unshare(_CLONE_NEWNET))
            return cls(address, _current_namespace())

    @classmethod
    def here(cls) -> Self:
        """The loopback of this thread's namespace."""
        return cls("127.0.0.1", _current_namespace())

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Sockets and processes that this thread makes meanwhile belong to the host."""
        with _returning():
            _check(_libc.setns(self.namespace, _CLONE_NEWNET))
            yield

    def ip(self, *commands: str) -> None:
        self._feed(["ip", "-batch", "-"], commands)

    def drop(self, *matches: str) -> None:
        """Silently drops the incoming packets that any of these nftables expressions match.

        It replaces earlier rules. Dropping on the way out would give the sender an error.
        """
        chain = "add chain ip faults input { type filter hook input priority 0; }"
        rules = [f"add rule ip faults input iifname eth0 {match} drop" for match in matches]
        self._feed(["nft", "-f", "-"], ["flush ruleset", "add table ip faults", chain, *rules])

    def bytes_sent(self, device: str = "eth0") -> int:
        """The interface's count of sent bytes, including Ethernet, IP and transport headers."""
        return self._counter(device, 8)

    def bytes_received(self) -> int:
        """Likewise for the bytes that it has received."""
        return self._counter("eth0", 0)

    def throttle(self, device: str, bits_per_second: int) -> None:
        """Limits what a device sends. Like a modem, it queues packets before it drops them."""
        bucket = f"rate {bits_per_second} burst 8k latency {QUEUE_MILLISECONDS}ms"
        self._feed(["tc", "-batch", "-"], [f"qdisc replace dev {device} root tbf {bucket}"])

    def _counter(self, device: str, column: int) -> int:
        with self.entered():
            counters = Path("/proc/thread-self/net/dev").read_text()
        return int(counters.split(f"{device}:")[1].split()[column])

    def _feed(self, command: list[str], lines: Iterable[str]) -> None:
        with self.entered():
            subprocess.run(command, input="\n".join(lines) + "\n", text=True, check=True)


class Network:
    """Up to 250 hosts on a bridge."""

    def __init__(self, size: int) -> None:
        self.hosts = [Host.create(f"10.0.0.{index + 1}") for index in range(size)]
        self.switch = Host.create("0.0.0.0")
        self.switch.ip("link add name switch up type bridge")
        for index, host in enumerate(self.hosts):
            namespace = f"/proc/{os.getpid()}/fd/{host.namespace}"
            self.switch.ip(
                f"link add name port{index} type veth peer name eth0 netns {namespace}",
                f"link set port{index} master switch up",
            )
            host.ip(
                "link set lo up",
                "link set eth0 addrgenmode none",
                f"address add {host.address}/24 dev eth0",
                "link set eth0 up",
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for host in [*self.hosts, self.switch]:
            os.close(host.namespace)

    def port(self, host: Host) -> str:
        """The switch's device that leads to a host."""
        return f"port{self.hosts.index(host)}"

    def split(self, side: list[Host]) -> float:
        """Drops all packets between `side` and the other hosts. Returns the time of the split."""
        began = time.monotonic()
        others = [host for host in self.hosts if host not in side]
        for host in self.hosts:
            host.drop(sent_by(others if host in side else side))
        return began

    def heal(self) -> float:
        """Lets packets flow again. Returns the time at which the healing began."""
        began = time.monotonic()
        for host in self.hosts:
            host.drop()
        return began

    def throttle(self, host: Host, bits_per_second: int) -> None:
        """Makes a host's connection to the others this thin, in each direction."""
        host.throttle("eth0", bits_per_second)
        self.switch.throttle(self.port(host), bits_per_second)

    def unplug(self, host: Host) -> None:
        """The host vanishes, and does not even answer ARP."""
        self.switch.ip(f"link set {self.port(host)} nomaster")


def sent_by(hosts: Iterable[Host]) -> str:
    return "ip saddr { " + ", ".join(host.address for host in hosts) + " }"


def at_random(percent: int) -> str:
    return f"numgen random mod 100 < {percent}"


@contextmanager
def _returning() -> Iterator[None]:
    home = _current_namespace()
    try:
        yield
    finally:
        _check(_libc.setns(home, _CLONE_NEWNET))
        os.close(home)


def _current_namespace() -> int:
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


def _check(result: int) -> None:
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
