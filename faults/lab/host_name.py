"""A host name whose addresses a test chooses."""

from collections.abc import Iterable
from pathlib import Path

from lab.network import Host

_MOUNT = 'mount --bind "$0" /etc/hosts && RESOLV_MULTI=on exec "$@"'


class HostName:
    """A command that runs behind `wrapper` has `file` as its /etc/hosts."""

    def __init__(self, name: str, file: Path) -> None:
        self.name = name
        self.wrapper = ["unshare", "--mount", "sh", "-c", _MOUNT, str(file)]
        self._file = file
        file.write_text("")

    def point_at(self, hosts: Iterable[Host]) -> None:
        lines = "".join(f"{host.address} {self.name}\n" for host in hosts)
        # The mount would not follow a rename, and truncating would show readers an empty file.
        with self._file.open("r+") as file:
            file.write(lines.ljust(self._file.stat().st_size, "\n"))
