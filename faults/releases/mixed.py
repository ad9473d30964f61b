"""Agents of a release and of the present build, in one cluster."""

import json
import time
from collections.abc import Callable, Sequence
from itertools import combinations, permutations
from pathlib import Path
from typing import Any

from lab import store
from lab.agent import Agent, Cluster, not_ready, wrong_members
from lab.network import Host
from lab.process import wait_until
from releases import keyring
from scenarios.chorus import Chorus

# An agent has at most five neighbours, so seven cannot all be each other's.
EACH_KIND = 7
KEYS = 50
SETTLE_SECONDS = 30
QUIET_SECONDS = 5
# Allowed multiple of idle traffic: above what shuffles add, below what endless reconciling does.
QUIET_MARGIN = 2


def run(cluster: Cluster, released: Path) -> None:
    mixed = _Mixed(cluster, released)
    for number in range(EACH_KIND):
        mixed.add(f"new{number}", is_released=False)
        mixed.add(f"old{number}", is_released=True)
    mixed.await_roster()
    assert _any_apart(mixed.new), "no released agent has to relay between new ones"
    idle = _idle_traffic(mixed.all)
    for first, second in permutations([mixed.old[0], mixed.new[0]]):
        keyring.rotate(cluster, [first, second, first], mixed.all)
    mixed.cross("first", mixed.old[0], mixed.new[0])
    mixed.await_quiet(idle)

    while mixed.old:
        mixed.old.pop().stop()
        mixed.await_roster()
    # What the new agents write among themselves must suit a released one that comes later.
    mixed.write("alone", mixed.new[1], mixed.new[2])
    mixed.add("old0", is_released=True)
    mixed.await_roster()
    mixed.await_stores()
    mixed.cross("again", mixed.old[0], mixed.new[0])
    mixed.await_quiet(idle)


class _Mixed:
    def __init__(self, cluster: Cluster, released: Path) -> None:
        self.old: list[Agent] = []
        self.new: list[Agent] = []
        self._cluster = cluster
        self._released = released
        self._host = Host.here()
        self._truth: dict[bytes, store.Entry] = {}
        self._tags: dict[str, dict[str, str]] = {}

    @property
    def all(self) -> list[Agent]:
        return [*self.old, *self.new]

    def add(self, name: str, is_released: bool) -> None:
        """Starts an agent, which joins through the latest agent of the other build."""
        own, other = (self.old, self.new) if is_released else (self.new, self.old)
        flags = [f"--join={seed.addresses['peer']}" for seed in other[-1:]]
        flags += [f"--tag=born={name}"]
        binary = self._released if is_released else None
        own.append(self._cluster.start(name, self._host, *flags, binary=binary))
        self._tags[name] = {"born": name}

    def cross(self, label: str, old: Agent, new: Agent) -> None:
        """Sends confirmations, tags, keys and messages from each kind to the other."""
        for first, second in permutations([old, new]):
            self._confirm(first)
            self._retag(first, label)
            self.write(f"{label}/{first.name}", first, second)
        chorus = Chorus(self._cluster, self.all)
        for _ in range(10):
            chorus.sing(self.all)
        chorus.hear(self.all)

    def write(self, prefix: str, writer: Agent, changer: Agent) -> None:
        """One agent makes keys, and another changes them in every way."""

        def keys(kind: str) -> list[str]:
            return [f"{prefix}/{kind}/{number}" for number in range(KEYS)]

        def put(agent: Agent, kind: str, *options: str) -> None:
            store.set_all(agent, dict.fromkeys(keys(kind), agent.name), *options)
            expect(kind, store.Entry(agent.name.encode(), expires=bool(options)))

        def change(kind: str, outcome: store.Entry | None, verb: str, *arguments: str) -> None:
            store.run(changer, ((verb, key, *arguments) for key in keys(kind)), 1)
            expect(kind, outcome)

        def expect(kind: str, entry: store.Entry | None) -> None:
            for key in map(str.encode, keys(kind)):
                if entry:
                    self._truth[key] = entry
                else:
                    del self._truth[key]

        for kind in ("kept", "replaced", "deleted", "timed", "ended"):
            put(writer, kind)
        for kind in ("lasting", "persisted", "prolonged"):
            put(writer, kind, "EX", "1000")
        self.await_stores()

        value = writer.name.encode()
        put(changer, "replaced")
        put(changer, "brief", "PX", "500")
        expect("brief", None)
        change("deleted", None, "DEL")
        change("ended", None, "PEXPIRE", "500")
        change("timed", store.Entry(value, expires=True), "EXPIRE", "2000")
        change("prolonged", store.Entry(value, expires=True), "EXPIRE", "3000")
        change("persisted", store.Entry(value, expires=False), "PERSIST")
        self.await_stores()
        for kind, seconds in (("lasting", 1000), ("timed", 2000), ("prolonged", 3000)):
            for agent in self.all:
                with agent.redis() as client:
                    left = client.call("TTL", keys(kind)[-1])
                assert isinstance(left, int), left
                assert seconds - 100 < left <= seconds, f"{agent.name}: {kind} has {left} s left"

    def await_stores(self) -> None:
        _await("the stores are right", lambda: store.wrong_entries(self.all, self._truth))

    def await_roster(self) -> None:
        _await("all list all", lambda: wrong_members(self.all) or not_ready(self.all))
        _await("all know all tags", self._wrong_tags)
        _await("the released members are named as outdated", self._wrong_outdated)

    def await_quiet(self, idle: float) -> None:
        """Waits until traffic is near `idle`. Stores whose checksums differ never fall quiet."""
        rates = []

        def noise() -> str | None:
            rates.append(_traffic(self.all))
            too_much = rates[-1] > idle * QUIET_MARGIN
            return f"{rates[-1]:,.0f} B/s a link against {idle:,.0f}" if too_much else None

        _await("the cluster goes quiet", noise)
        print(f"  a link carries {rates[-1]:,.0f} B/s after the writes, against {idle:,.0f} before")

    def _confirm(self, agent: Agent) -> None:
        with agent.request("POST", "/v1/topics/confirmed?confirm=10s", b"hello") as response:
            answer = json.load(response)
        counts = (response.status, answer.get("confirmed"), answer.get("members"))
        assert counts == (200, len(self.all), len(self.all)), f"{agent.name} answered {answer}"

    def _retag(self, agent: Agent, label: str) -> None:
        done = self._cluster.command(agent, "tag", f"round={label}", "--remove", "born")
        assert done.returncode == 0, done.stderr
        self._tags[agent.name] = {"round": label}
        _await("all know all tags", self._wrong_tags)

    def _wrong_tags(self) -> list[str]:
        return [
            f"{agent.name} lists {member}"
            for agent in self.all
            for member in agent.get("/v1/members")
            if member["status"] == "alive" and member["tags"] != self._tags[member["name"]]
        ]

    def _wrong_outdated(self) -> dict[str, object]:
        truth = sorted(agent.name for agent in self.old)
        said = {agent.name: agent.get("/v1/status").get("outdated") for agent in self.new}
        return {name: outdated for name, outdated in said.items() if outdated != truth}


def _await(goal: str, obstacle: Callable[[], object]) -> None:
    wait_until(goal, SETTLE_SECONDS, obstacle)


def _any_apart(agents: Sequence[Agent]) -> bool:
    neighbors = {agent: agent.get("/v1/status")["neighbors"] for agent in agents}
    return any(one.name not in neighbors[other] for one, other in combinations(agents, 2))


def _idle_traffic(agents: Sequence[Agent]) -> float:
    """The traffic once it has stopped falling, as the noise of joining dies down."""
    earlier, later = _traffic(agents), _traffic(agents)
    while later * QUIET_MARGIN < earlier:
        earlier, later = later, _traffic(agents)
    return min(earlier, later)


def _traffic(agents: Sequence[Agent]) -> float:
    """The bytes a second that an agent sends for each of its neighbours, on average."""

    def sent(statuses: list[Any]) -> int:
        return sum(status["counters"]["bytes_sent"] for status in statuses)

    before = [agent.get("/v1/status") for agent in agents]
    time.sleep(QUIET_SECONDS)
    after = [agent.get("/v1/status") for agent in agents]
    links = sum(len(status["neighbors"]) for status in after)
    return (sent(after) - sent(before)) / QUIET_SECONDS / links
