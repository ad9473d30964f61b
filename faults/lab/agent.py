"""Rumorwire agents, alone and as a cluster."""

import http.client
import json
import shutil
import signal
import socket
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

from lab.network import Host
from lab.process import Process, wait_until
from lab.resp import Redis

GAP_CHANNEL = "__rumorwire__:gap"
MEMBERS_CHANNEL = "__rumorwire__:members"
PEER_PORT = 7460
PATIENCE_SECONDS = 60
EXIT_SECONDS = 10
"""What the manual tells operators to allow after SIGTERM."""


class Agent(Process):
    """An agent process. Clients reach it on its host's loopback, which no fault touches."""

    def __init__(self, name: str, host: Host, command: Sequence[str | Path], log: Path) -> None:
        super().__init__(host, command, log)
        self.name = name
        self.log = log

    @cached_property
    def addresses(self) -> dict[str, str]:
        """Its `peer`, `resp` and `http` addresses. Waits until it listens."""
        line = self.output.readline()
        if not line:
            raise ChildProcessError(f"{self.name} did not start: {self.log.read_text()[-2000:]}")
        return dict(json.loads(line))

    def connect(self, port: str) -> socket.socket:
        address, number = self.addresses[port].rsplit(":", 1)
        with self.host.entered():
            return socket.create_connection((address, int(number)), PATIENCE_SECONDS)

    def redis(self) -> Redis:
        return Redis(self.connect("resp"))

    def get(self, path: str) -> Any:
        with self.request("GET", path) as response:
            return json.load(response)

    def request(
        self, method: str, path: str, body: bytes = b"", headers: Mapping[str, str] | None = None
    ) -> http.client.HTTPResponse:
        """The answer, once its head has come. Closing it closes the connection."""
        client = http.client.HTTPConnection(self.addresses["http"])
        with self.connect("http") as client.sock:
            client.request(method, path, body, headers or {})
            return client.getresponse()

    def roster(self) -> dict[str, str]:
        """The status of each member."""
        return {member["name"]: member["status"] for member in self.get("/v1/members")}

    def is_ready(self) -> bool:
        with self.request("GET", "/readyz") as response:
            return response.status == 200

    def last_words(self) -> str:
        """The last line of its log."""
        return self.log.read_text().rstrip().rpartition("\n")[2]

    def stop(self) -> None:
        """Sends SIGTERM, which must end it cleanly and in time."""
        self.child.terminate()
        status = self.child.wait(EXIT_SECONDS)
        assert status == 0, f"{self.name} exited with status {status}: {self.last_words()}"


class Cluster(ExitStack):
    """Starts agents with one key, keeps their logs in `directory`, and kills them at its end."""

    def __init__(self, binary: Path, directory: Path) -> None:
        super().__init__()
        self.binary = binary
        self.directory = directory
        shutil.rmtree(directory, ignore_errors=True)
        directory.mkdir(parents=True)
        self.key_file = directory / "key"
        self.key_file.touch(0o600)
        self.key_file.write_text(self.new_key())

    def new_key(self) -> str:
        return subprocess.check_output([self.binary, "keygen"], text=True).strip()

    def start(
        self,
        name: str,
        host: Host,
        *flags: str,
        bind: str = "",
        wrapper: Sequence[str] = (),
        binary: Path | None = None,
    ) -> Agent:
        command: list[str | Path] = [*wrapper, binary or self.binary, "agent", "--name", name]
        command += ["--bind", bind or f"{host.address}:0", "--key-file", self.key_file]
        for port in ("--resp", "--http"):
            if not any(flag.startswith(port) for flag in flags):
                command += [port, "127.0.0.1:0"]
        command += flags
        return self.enter_context(Agent(name, host, command, self.directory / f"{name}.log"))

    def form(self, hosts: Sequence[Host], *flags: str, zones: Sequence[str] = ()) -> list[Agent]:
        """Starts an agent on each host, with the first as seed, and waits until all know all."""
        agents: list[Agent] = []
        for at, host in enumerate(hosts):
            join = ["--join", agents[0].addresses["peer"]] if agents else []
            zone = ["--zone", zones[at]] if zones else []
            agents.append(self.start(f"n{at}", host, *join, *zone, *flags))
        wait_until("all list all", PATIENCE_SECONDS, lambda: wrong_rosters(agents, alive=agents))
        wait_until("all join", PATIENCE_SECONDS, lambda: not_joined(agents))
        return agents

    def command(self, agent: Agent, *words: str) -> subprocess.CompletedProcess[str]:
        """Runs a client command against an agent."""
        command = [str(self.binary), *words, "--agent", agent.addresses["http"]]
        with agent.host.entered():
            return subprocess.run(
                command, capture_output=True, text=True, timeout=PATIENCE_SECONDS, check=False
            )


def kill_together(agents: Sequence[Agent]) -> None:
    """Ends many agents quickly. Killed one by one, they would work on each other's failures."""
    for ending in (signal.SIGSTOP, signal.SIGKILL):
        for agent in agents:
            agent.child.send_signal(ending)


def not_joined(agents: Iterable[Agent]) -> list[str]:
    return [agent.name for agent in agents if not agent.get("/v1/status")["joined"]]


def not_ready(agents: Iterable[Agent]) -> list[str]:
    return [agent.name for agent in agents if not agent.is_ready()]


def wrong_members(agents: Sequence[Agent]) -> str | None:
    """Names the first agent whose alive members are not exactly `agents`, or returns None."""
    for agent in agents:
        alive = {name for name, status in agent.roster().items() if status == "alive"}
        if wrong := alive ^ {each.name for each in agents}:
            return f"{agent.name} is wrong about whether {sorted(wrong)} are alive"
    return None


def wrong_rosters(
    agents: Iterable[Agent], alive: Iterable[Agent], failed: Iterable[Agent] = ()
) -> str | None:
    """Describes the first roster that is not exactly `alive` and `failed`, or returns None."""
    truth = {agent.name: "alive" for agent in alive} | {agent.name: "failed" for agent in failed}
    for agent in agents:
        roster = agent.roster()
        if roster != truth:
            wrong = (name for name in truth | roster if roster.get(name) != truth.get(name))
            return f"{agent.name} lists { {name: roster.get(name) for name in wrong} }"
    return None
