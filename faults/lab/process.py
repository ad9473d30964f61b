"""A child process on a host, and what Linux counts for it."""

import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self

from lab.network import Host


class Process:
    """Killed on leaving its `with`. Standard output is a pipe, and standard error goes to `log`."""

    def __init__(self, host: Host, command: Sequence[str | Path], log: Path) -> None:
        self.host = host
        with host.entered(), log.open("ab") as errors:
            self.child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=errors
            )
        assert self.child.stdout is not None
        self.output = self.child.stdout

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        self.output.close()

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def memory_mib(self, field: str = "VmRSS") -> float:
        """Resident memory now, or with `VmHWM` at its peak."""
        status = Path(f"/proc/{self.child.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) / 1024

    def cpu_seconds(self) -> float:
        # Linux's id of a process's CPU clock. Unlike /proc, it counts in nanoseconds.
        return time.clock_gettime(~self.child.pid << 3 | 2)


def wait_until(
    goal: str, seconds: float, obstacle: Callable[[], object], since: float | None = None
) -> float:
    """Waits until `obstacle` finds nothing, and returns how long that took."""
    started = since or time.monotonic()
    while True:
        found = obstacle()
        elapsed = time.monotonic() - started
        if elapsed > seconds:
            raise TimeoutError(f"not within {seconds:.0f} s: {goal}: {str(found or 'late')[:2000]}")
        if not found:
            return elapsed
        time.sleep(0.1)
