"""A release's client commands, against agents of the present build."""

import json
import re
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from lab.agent import EXIT_SECONDS, PATIENCE_SECONDS, Agent, Cluster, not_ready
from lab.network import Host
from lab.process import wait_until
from releases import keyring


def run(cluster: Cluster, released: Path) -> None:
    agents = cluster.form([Host.here()] * 3, "--zone=east")
    wait_until("all are ready", PATIENCE_SECONDS, lambda: not_ready(agents))
    first, second, third = (_Commands(released, agent) for agent in agents)
    _messages(first, second)
    _store(first)
    _status(first)
    _roster(first, second)
    _keys(first, cluster, agents)
    _late_confirmation(first, third.agent)
    _leave(first, second, third)


class _Commands:
    def __init__(self, binary: Path, agent: Agent) -> None:
        self.agent = agent
        self._binary = binary

    def raw(self, line: str, stdin: bytes = b"", status: int = 0) -> tuple[bytes, str]:
        """Standard output and standard error."""
        done = subprocess.run(
            self._command(line),
            input=stdin,
            capture_output=True,
            timeout=PATIENCE_SECONDS,
            check=False,
        )
        assert done.returncode == status, f"`{line}` exited {done.returncode}: {done.stderr!r}"
        return done.stdout, done.stderr.decode()

    def prints(self, line: str, *patterns: str, stdin: bytes = b"", status: int = 0) -> None:
        """The output has one line for each pattern."""
        printed = self.raw(line, stdin, status)[0].decode().splitlines()
        _match(line, printed, patterns)

    def json(self, line: str, stdin: bytes = b"") -> Any:
        return json.loads(self.raw(f"{line} --json", stdin)[0])

    @contextmanager
    def stream(self, line: str) -> Iterator["_Stream"]:
        pipe = subprocess.PIPE
        with subprocess.Popen(self._command(line), stdout=pipe, stderr=subprocess.STDOUT) as child:
            # A command that falls silent is killed, which ends the read that waits for it.
            watchdog = threading.Timer(PATIENCE_SECONDS, child.kill)
            watchdog.start()
            try:
                assert child.stdout is not None
                yield _Stream(line, child.stdout)
            finally:
                watchdog.cancel()
                child.kill()

    def _command(self, line: str) -> list[str | Path]:
        return [self._binary, *line.split(), "--agent", self.agent.addresses["http"]]


class _Stream:
    """The standard output and standard error of a command that goes on running."""

    def __init__(self, line: str, output: IO[bytes]) -> None:
        self._line = line
        self._output = output

    def prints(self, *patterns: str) -> None:
        printed = [self._output.readline().decode().removesuffix("\n") for _ in patterns]
        _match(self._line, printed, patterns)

    def has(self, **fields: object) -> None:
        """The next line is JSON, with these fields among others."""
        _has(json.loads(self._output.readline()), **fields)

    def ends(self) -> None:
        assert not (rest := self._output.read()), f"`{self._line}` went on with {rest!r}"


def _messages(near: _Commands, far: _Commands) -> None:
    with far.stream("sub news.* --count 6") as plain, far.stream("sub news.* --json") as events:
        plain.prints("subscribed")
        events.prints("subscribed")
        near.prints("pub news.a one")
        near.prints("pub other unheard")
        near.prints("pub news.a two --confirm", "confirmed by 3 of 3 members")
        near.prints("pub news.b", stdin=b"three\nfour\n")
        answer = near.json("pub news.b --confirm", stdin=b"five\nsix")
        _has(answer, published=2, confirmed=3, members=3)
        plain.prints("one", "two", "three", "four", "five", "six")
        plain.ends()
        for payload in ("one", "two", "three", "four", "five"):
            events.has(payload=payload, origin="n0")
        events.has(payload="six", topic="news.b", id=answer["id"])
        near.prints("pub news.c", stdin=b"\xff\n")
        events.has(payload_base64="/w==")


def _store(commands: _Commands) -> None:
    commands.prints("kv set flags/a on")
    with commands.stream("kv watch flags/") as plain:
        plain.prints("set +flags/a +on", "synced *")
        with commands.stream("kv watch flags/ --json") as events:
            events.has(event="set", key="flags/a", value="on")
            events.has(event="synced")
            commands.prints("kv del flags/a")
            commands.prints("kv set flags/b brief --ttl 200ms")
            plain.prints("deleted +flags/a *", "set +flags/b +brief", "expired +flags/b *")
            events.has(event="deleted", key="flags/a")
            events.has(event="set", key="flags/b", value="brief")
            events.has(event="expired", key="flags/b")
    commands.prints("kv get flags/a", status=1)

    commands.prints("kv set bytes", stdin=b"\x00\xff\n")
    assert commands.raw("kv get bytes --raw")[0] == b"\x00\xff\n"
    _has(commands.json("kv list bytes"), key="bytes", value_base64="AP8K")
    commands.prints("kv set flags/c off")
    commands.prints("kv set flags/d soon --ttl 1h")
    commands.prints("kv get flags/c", "off")
    rows = ["KEY +TTL +VALUE", "flags/c +- +off", r"flags/d +(1h|59m \d+s) +soon"]
    commands.prints("kv list flags/", *rows)
    assert 3_500_000 < commands.json("kv list flags/d")["ttl_ms"] <= 3_600_000


def _status(commands: _Commands) -> None:
    address = commands.agent.addresses["peer"]
    commands.prints(
        "status",
        "name +n0",
        f"address +{address}",
        r"version +\d\S+",
        r"uptime +\d.*",
        "joined +yes",
        "neighbors +n[12](, n[12])?",
        r"messages +8 published, \d+ delivered",
        "gaps +0, with 0 messages missed",
        r"retained +\d.*",
        r"clients +\d+, with \d+ subscriptions",
        r"store +3 keys, \d.*",
    )
    status = commands.json("status")
    _has(status, name="n0", addr=address, joined=True, disagreements=[])
    _has(status["store"], ready=True, keys=3)


def _roster(near: _Commands, far: _Commands) -> None:
    address = far.agent.addresses["peer"]
    header, tagged = "NAME +ADDRESS +STATUS +ZONE +TAGS", f"n1 +{address} +alive +east +role=db"
    untagged = r"n\d +\S+ +alive +east *"
    with near.stream("members --watch") as plain, near.stream("members --watch --json") as events:
        plain.prints(untagged, untagged, untagged)
        for _ in range(3):
            events.has(status="alive", tags={})
        far.prints("tag role=db")
        plain.prints(tagged)
        events.has(name="n1", tags={"role": "db"})
        near.prints("members", header, untagged, tagged, untagged)
        member = {"name": "n1", "addr": address, "status": "alive", "tags": {"role": "db"}}
        _has(near.json("members")[1], zone="east", **member)
        near.prints("find role=db", header, tagged)
        _has(near.json("find role=db"), **member)
        far.prints("tag --remove role")
        events.has(name="n1", tags={})
    near.prints("find role=web --within 200ms", status=1)


def _keys(commands: _Commands, cluster: Cluster, agents: list[Agent]) -> None:
    header, everyone = "FINGERPRINT +TRUSTED BY +USED BY", "n0, n1, n2"
    before = keyring.key_in_use(commands.agent, agents)
    commands.prints("keys list", header, f"{before} +{everyone} +{everyone}")
    key = cluster.new_key().encode()
    installed = commands.json("keys install", stdin=key)
    assert sorted(len(each["used_by"]) for each in installed["keys"]) == [0, 3], installed
    either = rf"\S+ +{everyone} +(none|{everyone})"
    commands.prints("keys use", header, either, either, stdin=key)
    _, warning = commands.raw(f"keys remove {before}")
    assert f"update their key files: {everyone}" in warning, warning
    after = keyring.key_in_use(commands.agent, agents)
    assert after != before
    assert [each["fingerprint"] for each in commands.json("keys list")["keys"]] == [after]


def _late_confirmation(commands: _Commands, frozen: Agent) -> None:
    frozen.child.send_signal(signal.SIGSTOP)
    commands.prints("pub news.a late --confirm=300ms", "confirmed by [12] of 3 members", status=1)
    frozen.child.send_signal(signal.SIGCONT)


def _leave(first: _Commands, second: _Commands, third: _Commands) -> None:
    third.prints("leave", "n2 has left")
    assert third.agent.child.wait(EXIT_SECONDS) == 0
    _has(second.json("leave"), name="n1", unsent=0)
    assert second.agent.child.wait(EXIT_SECONDS) == 0
    first.prints("leave", "n0 has left")
    assert first.agent.child.wait(EXIT_SECONDS) == 0


def _match(line: str, printed: list[str], patterns: tuple[str, ...]) -> None:
    matches = len(printed) == len(patterns) and all(map(re.fullmatch, patterns, printed))
    assert matches, f"`{line}` printed {printed}, not {list(patterns)}"


def _has(found: dict[str, object], **fields: object) -> None:
    assert fields.items() <= found.items(), f"{found} does not have {fields}"
