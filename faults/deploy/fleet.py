"""A cluster as its operator sees it: nodes to start and to stop, and their settings."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from deploy import checker
from deploy.clients import Clients
from deploy.history import OLD_KEYS, Life
from deploy.plan import Seeding
from lab import store
from lab.agent import PATIENCE_SECONDS, PEER_PORT, Agent, Cluster, not_ready, wrong_members
from lab.host_name import HostName
from lab.network import Host, Network
from lab.process import wait_until


@dataclass(eq=False)
class Node:
    """The parts of a node that stay the same when its process restarts."""

    name: str
    host: Host
    durable: bool
    binary: Path

    @property
    def address(self) -> str:
        return f"{self.host.address}:{PEER_PORT}"


class Fleet:
    def __init__(self, cluster: Cluster, network: Network, seeding: Seeding, *flags: str) -> None:
        self.nodes: list[Node] = []
        """The nodes that procedures act on. The first of them are the seeds."""
        self.lives: list[Life] = []
        self._cluster = cluster
        self._seeding = seeding
        self._flags = flags
        self._job_host, *self._hosts = network.hosts
        self._named = 0
        self._name = HostName("seed.test", cluster.directory / "hosts")
        self._agents: dict[Node, Agent] = {}
        self._clients: dict[Node, Clients] = {}
        self._starts: Counter[Node] = Counter()
        self._began = time.monotonic()

    @property
    def agents(self) -> list[Agent]:
        """The agents that are running."""
        return list(self._agents.values())

    @property
    def seeds(self) -> list[Node]:
        return self.nodes[: {"three seeds": 3, "a name for all": 0}.get(self._seeding, 1)]

    def new_node(self, durable: bool, binary: Path | None = None) -> Node:
        """Makes a node with a name and an address that no node has had."""
        name, host = f"n{self._named}", self._hosts[self._named]
        self._named += 1
        return Node(name, host, durable, binary or self._cluster.binary)

    def form(self, *extras: Node) -> None:
        """Starts the nodes and `extras`, with no load yet, and gives all of them `OLD_KEYS`."""
        self._launch([*self.nodes, *extras])
        agents = self.agents
        wait_until("all meet", PATIENCE_SECONDS, lambda: wrong_members(agents) or not_ready(agents))
        store.set_all(agents[0], OLD_KEYS)
        self.await_count(len(OLD_KEYS))

    def await_count(self, keys: int) -> None:
        goal = f"all hold {keys:,} keys"
        wait_until(goal, PATIENCE_SECONDS, lambda: store.wrong_counts(self.agents, keys))

    def load(self) -> None:
        """Gives clients to every agent that has none, and waits until `/readyz` is 200 on each."""
        for node, agent in self._agents.items():
            if node not in self._clients:
                self.lives.append(Life(f"{node.name}.{self._starts[node]}", node.name))
                self._clients[node] = Clients(agent, self.lives[-1])
        for clients in self._clients.values():
            clients.await_ready()

    def start(self, nodes: Sequence[Node], also_join: Sequence[Node] = ()) -> None:
        """Returns as soon as all of them are ready."""
        self._launch(nodes, also_join)
        self.load()

    def stop(self, nodes: Iterable[Node]) -> None:
        """Sends SIGTERM to all of them, and returns as soon as all have exited."""
        stopping = []
        for node in nodes:
            agent = self._agents.pop(node)
            if clients := self._clients.pop(node, None):
                clients.terminate()
                stopping.append(clients)
            else:
                agent.stop()
        for clients in stopping:
            clients.await_exit()
        self._name.point_at(node.host for node in self._agents)

    def start_job(self, name: str) -> Agent:
        """A node with no disk, on any free port, that no one has as a seed."""
        flags = [*self._flags, *self._joins(self.seeds)]
        return self._cluster.start(name, self._job_host, *flags, wrapper=self._wrapper())

    def check(self) -> None:
        """Waits until the running agents have every message so far. The load goes on."""
        now = time.monotonic()
        for clients in self._clients.values():
            clients.life.owed_until = now
        self._require(lambda: list(checker.missing_messages(self.lives)))

    def finish(self) -> None:
        """Ends the load, checks all that must hold, and stops the agents one by one."""
        for clients in self._clients.values():
            clients.rest()
        self.check()
        self._require(lambda: list(checker.wrong_keys(self.lives, self._stores())))
        wait_until("the rosters are true", PATIENCE_SECONDS, lambda: wrong_members(self.agents))
        for node in reversed(list(self._agents)):
            self.stop([node])
        self._require(list)
        messages = sum(life.acknowledged for life in self.lives)
        writes = sum(len(life.writes) for life in self.lives)
        self.say(f"{len(self.lives):,} processes, {messages:,} messages, {writes:,} writes")

    def say(self, line: str) -> None:
        print(f"  {time.monotonic() - self._began:5.1f} s  {line}", flush=True)

    def _launch(self, nodes: Sequence[Node], also_join: Sequence[Node] = ()) -> None:
        self._name.point_at(node.host for node in [*self._agents, *nodes])
        for node in nodes:
            seeds = [*self.seeds, *also_join]
            if self._seeding == "a first node with no --join":
                seeds = [seed for seed in seeds if seed is not node]
            flags = [*self._flags, *self._joins(seeds)]
            if node.durable:
                flags += ["--data-dir", str(self._cluster.directory / node.name)]
            self._agents[node] = self._cluster.start(
                node.name,
                node.host,
                *flags,
                bind=node.address,
                wrapper=self._wrapper(),
                binary=node.binary,
            )
            self._starts[node] += 1

    def _joins(self, seeds: Sequence[Node]) -> list[str]:
        if self._seeding == "a name for all":
            return [f"--join={self._name.name}"]
        return [f"--join={seed.address}" for seed in seeds]

    def _wrapper(self) -> Sequence[str]:
        return self._name.wrapper if self._seeding == "a name for all" else ()

    def _stores(self) -> dict[str, dict[str, str]]:
        return {agent.name: store.values(agent) for agent in self.agents}

    def _require(self, pending: Callable[[], list[str]]) -> None:
        """Fails on any fault, and on what `pending` still finds once the cluster has had time."""
        if not any(checker.faults(self.lives)):
            with suppress(TimeoutError):
                wait_until("it settles", PATIENCE_SECONDS, pending)
                pending = list
        found = [*checker.faults(self.lives), *pending()]
        assert not found, f"{len(found)} violations:\n" + "\n".join(found[:20])
