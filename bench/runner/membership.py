"""What 16 idle agents cost, and how soon all of them know that one is gone."""

import base64
import json
import os
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress

from lab.agent import MEMBERS_CHANNEL, Agent, Cluster, wrong_rosters
from lab.network import Network
from lab.process import Process, wait_until
from lab.resp import Redis

from runner.messaging import Figures
from runner.programs import AGENT, SCRATCH
from runner.servers import NODES

SETTLING_SECONDS = 2
PATIENCE_SECONDS = 60
# The indexes of the two agents that fail. Neither is the seed.
KILLED, VANISHED = 5, 10

# A member's name, and whether it is now held failed.
Changes = Iterator[tuple[str, bool]]


class Witness:
    """Follows one agent's roster, and notes when it reported each failure."""

    def __init__(self, changes: Changes) -> None:
        self.failed_at: dict[str, float] = {}
        self.alive: set[str] = set()
        threading.Thread(target=self._follow, args=(changes,), daemon=True).start()

    def _follow(self, changes: Changes) -> None:
        # Killing the agent raises one of these errors, which ends the thread.
        with suppress(OSError, ValueError):
            for name, failed in changes:
                if failed:
                    self.failed_at[name] = time.monotonic()
                    self.alive.discard(name)
                else:
                    self.failed_at.pop(name, None)
                    self.alive.add(name)


def rumorwire(seconds: float) -> Figures:
    def changes(subscriber: Redis) -> Changes:
        subscriber.connection.settimeout(None)
        with subscriber:
            while True:
                member = json.loads(subscriber.message()[1])
                yield member["name"], member["status"] == "failed"

    def witness(agent: Agent) -> Witness:
        return Witness(changes(agent.redis().subscribe(MEMBERS_CHANNEL)))

    with Network(NODES) as network, Cluster(AGENT.path, SCRATCH / "agents") as cluster:
        agents = cluster.form(network.hosts)
        witnesses = [witness(agent) for agent in agents]

        def restart(index: int) -> None:
            join = ["--join", agents[0].addresses["peer"]]
            agents[index] = cluster.start(f"n{index}", network.hosts[index], *join)
            witnesses[index] = witness(agents[index])
            wait_until("all list all", PATIENCE_SECONDS, lambda: wrong_rosters(agents, agents))

        return _measure(network, agents, witnesses, restart, seconds)


class SerfCluster:
    """A Serf agent on each host, once all list all."""

    def __init__(self, network: Network, stack: ExitStack, *flags: str) -> None:
        self._hosts, self._stack = network.hosts, stack
        self._flags = [*flags, f"-encrypt={base64.b64encode(os.urandom(32)).decode()}"]
        self.agents = [self._start(index) for index in range(len(self._hosts))]
        self.witnesses = [Witness(self._changes(agent)) for agent in self.agents]
        self._await_all()

    def restart(self, index: int) -> None:
        self.agents[index] = self._start(index)
        self.witnesses[index] = Witness(self._changes(self.agents[index]))
        self._await_all()

    def _start(self, index: int) -> Process:
        host = self._hosts[index]
        command = ["serf", "agent", f"-node=n{index}", f"-bind={host.address}", "-profile=lan"]
        command += [*self._flags, "-retry-interval=200ms"]
        command += [f"-retry-join={self._hosts[0].address}"] if index else []
        return self._stack.enter_context(Process(host, command, SCRATCH / "serf.log"))

    def _await_all(self) -> None:
        def short() -> bool:
            return any(len(witness.alive) < NODES for witness in self.witnesses)

        wait_until("all list all", PATIENCE_SECONDS, short)

    @staticmethod
    def _changes(agent: Process) -> Changes:
        for line in agent.output:
            if event := re.search(r"serf: EventMember(Join|Failed): (\S+)", line.decode()):
                yield event[2], event[1] == "Failed"


def serf(seconds: float) -> Figures:
    with Network(NODES) as network, ExitStack() as stack:
        cluster = SerfCluster(network, stack)
        return _measure(network, cluster.agents, cluster.witnesses, cluster.restart, seconds)


def _measure(
    network: Network,
    agents: Sequence[Process],
    witnesses: list[Witness],
    restart: Callable[[int], None],
    seconds: float,
) -> Figures:
    time.sleep(SETTLING_SECONDS)
    figures = _idle(agents, seconds)
    figures["killed_ms"] = _time_to_know(witnesses, KILLED, agents[KILLED].child.kill)
    restart(KILLED)
    time.sleep(SETTLING_SECONDS)
    host = network.hosts[VANISHED]
    figures["vanished_ms"] = _time_to_know(witnesses, VANISHED, lambda: network.unplug(host))
    return figures


def _idle(agents: Sequence[Process], seconds: float) -> Figures:
    """Each figure is that of the agent where it is highest."""

    def growth(counter: Sequence[float], later: Sequence[float]) -> float:
        return max(new - old for old, new in zip(counter, later, strict=True)) / seconds

    def sample() -> tuple[list[float], list[int]]:
        return [each.cpu_seconds() for each in agents], [each.host.bytes_sent() for each in agents]

    cpu, sent = sample()
    time.sleep(seconds)
    cpu_later, sent_later = sample()
    return {
        "memory_mib": max(agent.memory_mib() for agent in agents),
        "cpu_percent": 100 * growth(cpu, cpu_later),
        "sent": growth(sent, sent_later),
    }


def _time_to_know(witnesses: list[Witness], victim: int, strike: Callable[[], None]) -> float:
    name = f"n{victim}"
    others = witnesses[:victim] + witnesses[victim + 1 :]
    struck = time.monotonic()
    strike()

    def unaware() -> int:
        return sum(witness.failed_at.get(name, 0) < struck for witness in others)

    wait_until(f"all know that {name} failed", PATIENCE_SECONDS, unaware)
    return 1000 * (max(witness.failed_at[name] for witness in others) - struck)
