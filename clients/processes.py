"""Agents and other programs for the tests, each ended when its test is."""

import json
import os
import socket
import subprocess
import time
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
BINARY = os.environ.get("BINARY", str(ROOT / "target/debug/rumorwire"))
DEADLINE_SECONDS = 60


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + DEADLINE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)


def run(*command: object, stdin: str = "") -> str:
    """The standard output of a command that must succeed."""
    words = [str(word) for word in command]
    done = subprocess.run(
        words, input=stdin, capture_output=True, text=True, timeout=DEADLINE_SECONDS
    )
    assert done.returncode == 0, f"{words}: {done.stdout}{done.stderr}"
    return done.stdout


@dataclass
class Program:
    process: subprocess.Popen[bytes]
    output_file: Path

    def output(self) -> str:
        return self.output_file.read_text()

    def wait_for(self, text: str) -> None:
        wait_until(f"{self.process.args!r} prints {text!r}", lambda: text in self.output())

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


@dataclass
class Agent:
    program: Program
    peer: str
    redis_port: int
    http: str

    def get(self, path: str) -> str:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self.http}{path}", timeout=DEADLINE_SECONDS) as answer:
            return str(answer.read().decode())

    def status(self) -> Any:
        return json.loads(self.get("/v1/status"))

    def run(self, *args: str) -> str:
        return run(BINARY, *args, "--agent", self.http)


class Lab(ExitStack):
    def __init__(self, directory: Path) -> None:
        super().__init__()
        self.directory = directory
        self._started = 0

    def start(self, *command: object) -> Program:
        self._started += 1
        output = self.directory / f"{self._started}.out"
        with output.open("wb") as file:
            words = [str(word) for word in command]
            process = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=file)
        program = Program(process, output)
        self.callback(program.kill)
        return program

    def agent(self, name: str, *flags: object) -> Agent:
        program = self.start(BINARY, "agent", "--name", name, *self._free_ports(flags), *flags)
        program.wait_for("\n")
        line = json.loads(program.output())
        return Agent(program, line["peer"], int(line["resp"].split(":")[1]), line["http"])

    def cluster(self, size: int, *flags: object) -> list[Agent]:
        agents = [self.agent("n0", *flags)]
        for index in range(1, size):
            agents.append(self.agent(f"n{index}", "--join", agents[0].peer, *flags))
        wait_until("all have joined", lambda: all(agent.status()["joined"] for agent in agents))
        return agents

    def restart(self, agent: Agent, seed: Agent) -> Agent:
        """Kills an agent, and starts another on its Redis port."""
        name = agent.status()["name"]
        agent.program.kill()
        again = self.agent(name, "--join", seed.peer, "--resp", agent.redis_port)
        wait_until("it has joined again", lambda: again.status()["joined"])
        return again

    def redis_server(self) -> int:
        """Starts redis-server on loopback, and picks a free port for it, as it cannot."""
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port: int = probe.getsockname()[1]
        flags = ["--bind", "127.0.0.1", "--port", port, "--save", ""]
        self.start("redis-server", *flags, "--dir", self.directory).wait_for("Ready to accept")
        return port

    @staticmethod
    def _free_ports(flags: tuple[object, ...]) -> list[str]:
        return [f"{port}=0" for port in ("--bind", "--resp", "--http") if port not in flags]
