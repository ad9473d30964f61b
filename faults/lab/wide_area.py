"""Divides a network into zones, with a delay and a meter between them."""

import sys
from collections.abc import Sequence
from pathlib import Path

from lab import delay
from lab.network import Network
from lab.process import Process


class WideArea(Process):
    """Gives each zone a bridge, and joins the bridges. `zones` names the zone of each host."""

    def __init__(self, network: Network, zones: Sequence[str], seconds: float, log: Path) -> None:
        self._uplinks = {zone: f"uplink-{zone}" for zone in zones}
        command = [sys.executable, "-I", delay.__file__, str(seconds), *self._uplinks.values()]
        super().__init__(network.switch, command, log)
        if not self.output.readline():
            raise ChildProcessError(f"there is no delay between zones: {log.read_text()[-500:]}")
        for zone, uplink in self._uplinks.items():
            network.switch.ip(
                f"link add name zone-{zone} up type bridge",
                f"link set {uplink} txqueuelen 10000 master zone-{zone} up",
            )
        for host, zone in zip(network.hosts, zones, strict=True):
            network.switch.ip(f"link set {network.port(host)} master zone-{zone}")

    def bytes_crossed(self) -> int:
        """All that has left any zone, including headers and TCP's acknowledgements."""
        return sum(map(self.host.bytes_sent, self._uplinks.values()))
