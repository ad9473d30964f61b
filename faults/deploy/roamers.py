"""Subscribers that resume on whichever agent is up, and publishers that do not care which is."""

import http.client
import os
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

from lab.agent import EXIT_SECONDS, PATIENCE_SECONDS, Cluster
from lab.events import events
from lab.process import wait_until
from lab.resp import Redis, RefusedError

ROOT = Path(__file__).resolve().parents[2]
PYTHON = ROOT / "target/python-tools/bin/python"
LIBRARY = ROOT / "target/debug/examples/resume"
TOPIC = "orders"
PAUSE_SECONDS = 0.01


def prepare() -> None:
    """Installs and builds the subscribers. This needs the network, so it precedes the sandbox."""
    subprocess.run([ROOT / ".ci/tools"], check=True)
    build = ["cargo", "build", "--quiet", "--workspace", "--example", "resume"]
    subprocess.run([*build, "--target-dir", "target"], cwd=ROOT, check=True)


class Program:
    """A subscriber in a process of its own. It prints each message on a line."""

    def __init__(self, cluster: Cluster, name: str, command: Sequence[str | Path]) -> None:
        self.name = name
        self._command = command
        self._output, self._log = (cluster.directory / f"{name}.{end}" for end in ("out", "log"))
        self._environment = os.environ | {"RUMORWIRE_KEY": cluster.key_file.read_text()}
        self._child = self._start()
        cluster.callback(lambda: self._child.kill())

    def lines(self) -> list[str]:
        return self._output.read_text().split("\n")[:-1]

    def gaps(self) -> list[str]:
        return [line for line in self._log.read_text().splitlines() if line.startswith("gap")]

    def restart(self, by_signal: bool, meanwhile: Callable[[], None]) -> None:
        """Ends it by SIGTERM, or else by closing its input, and starts it again."""
        if by_signal:
            self._child.terminate()
        self._child.communicate(timeout=EXIT_SECONDS)
        assert self._child.returncode == 0, f"{self.name} failed: {self._log.read_text()[-500:]}"
        meanwhile()
        self._child = self._start()

    def _start(self) -> subprocess.Popen[bytes]:
        with self._output.open("ab") as output, self._log.open("ab") as log:
            before = self._log.read_text().count("subscribed")
            child = subprocess.Popen(
                self._command,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=log,
                env=self._environment,
            )
        goal = f"{self.name} subscribes"
        wait_until(
            goal, PATIENCE_SECONDS, lambda: self._log.read_text().count("subscribed") == before
        )
        return child


class Browser:
    """An HTTP client. It sends the last id when it reconnects, and drops repeats by their ids."""

    name = "http"

    def __init__(self, stack: ExitStack, port: int) -> None:
        self._port = port
        self._payloads: dict[str, str] = {}
        self._gaps: list[str] = []
        self._headers: dict[str, str] = {}
        self._done = threading.Event()
        stack.callback(self._done.set)
        threading.Thread(target=self._follow, daemon=True).start()
        wait_until("the event stream opens", PATIENCE_SECONDS, lambda: not self._headers)

    def lines(self) -> list[str]:
        return list(self._payloads.copy().values())

    def gaps(self) -> list[str]:
        return self._gaps

    def _follow(self) -> None:
        while not self._done.wait(PAUSE_SECONDS):
            client = http.client.HTTPConnection("127.0.0.1", self._port)
            with suppress(OSError, http.client.HTTPException):
                client.request("GET", f"/v1/topics/{TOPIC}?resume=true", headers=self._headers)
                response = client.getresponse()
                for event in events(response) if response.status == 200 else ():
                    if event.name == "message":
                        self._payloads.setdefault(event.data["id"], event.data["payload"])
                    elif event.name == "gap":
                        self._gaps.append(str(event.data))
                    if event.id:
                        self._headers = {"Last-Event-ID": event.id}
            client.close()


@dataclass
class Run:
    """What a publisher sent over one connection. Its messages are `NAME 0`, `NAME 1` and so on."""

    name: str
    acknowledged_at: list[float] = field(default_factory=list)
    ended_at: float | None = None


class Publisher:
    """Publishes until it is stopped, and reconnects whenever it must."""

    def __init__(self, stack: ExitStack, name: str, port: int) -> None:
        self.runs: list[Run] = []
        self._name, self._port = name, port
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._publish, daemon=True)
        self._thread.start()
        stack.callback(self._done.set)

    def stop(self) -> None:
        self._done.set()
        self._thread.join()

    def _publish(self) -> None:
        while not self._done.wait(PAUSE_SECONDS):
            run = Run(f"{self._name}.{len(self.runs)}")
            self.runs.append(run)
            try:
                with Redis(socket.create_connection(("127.0.0.1", self._port))) as client:
                    while not self._done.wait(PAUSE_SECONDS):
                        client.call("PUBLISH", TOPIC, f"{run.name} {len(run.acknowledged_at)}")
                        run.acknowledged_at.append(time.monotonic())
            except (OSError, RefusedError):
                run.ended_at = time.monotonic()
