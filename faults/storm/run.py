"""Carries out a schedule, lets the cluster settle, and hands the history to the checker."""

import signal
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

from lab import store
from lab.agent import PATIENCE_SECONDS, PEER_PORT, Agent, Cluster, not_joined, wrong_rosters
from lab.network import Host, Network, at_random, sent_by
from lab.process import wait_until
from storm import checker
from storm.clients import Clients
from storm.history import Gap, History, Life
from storm.schedule import Episode, episodes

AGENTS = 25
SEEDS = 3


@dataclass(frozen=True)
class Settings:
    seed: int
    seconds: int
    retention_seconds: int


def run(cluster: Cluster, settings: Settings) -> None:
    flags = f"--seed {settings.seed} --seconds {settings.seconds}"
    print(f"  faults/run storm {flags} --retention {settings.retention_seconds}", flush=True)
    schedule = list(episodes(settings.seed, AGENTS, settings.seconds))
    with Network(AGENTS) as network:
        storm = Storm(cluster, network, settings)
        old_key, new_key = cluster.key_file.read_text(), cluster.new_key()
        rotation = [("install", new_key), ("use", new_key), ("remove", old_key)]
        for index, episode in enumerate(schedule):
            storm.endure(episode)
            # The steps are spread over the run, so that faults and restarts fall between them.
            for step, (verb, key) in enumerate(rotation, start=1):
                if index == len(schedule) * step // 4:
                    storm.rotate(verb, key)
        history = storm.settle()

    found = checker.violations(history)
    print(f"  {_summary(history)}")
    assert not found, f"{len(found)} violations:\n" + "\n".join(found[:40])


class Storm:
    def __init__(self, cluster: Cluster, network: Network, settings: Settings) -> None:
        self._cluster = cluster
        self._network = network
        self._settings = settings
        self._started = time.monotonic()
        self._lives: list[Life] = []
        self._running: dict[int, Clients] = {}
        for index in range(AGENTS):
            self._start(index)
        self._await_health()

    def endure(self, episode: Episode) -> None:
        self._say(f"for {episode.seconds:.0f} s: {'; '.join(map(str, episode.faults))}")
        self._disturb_network(episode)
        for fault in episode.faults:
            for victim in self._running.keys() & fault.victims:
                if fault.kind == "freeze":
                    self._running[victim].agent.child.send_signal(signal.SIGSTOP)
                elif fault.kind in ("kill", "restart"):
                    self._running.pop(victim).kill()
                    if fault.kind == "restart":
                        self._start(victim)
        time.sleep(episode.seconds)
        self._network.heal()
        for index in range(AGENTS):
            if index in self._running:
                self._running[index].agent.child.send_signal(signal.SIGCONT)
            else:
                self._start(index)
        time.sleep(episode.calm_seconds)

    def rotate(self, verb: str, key: str) -> None:
        """Runs one step of a key rotation once all agents are up, and retries until all answer."""

        def refusal() -> str:
            done = self._cluster.command(self._agents()[0], "keys", verb, key)
            return f"{done.returncode}: {done.stdout}{done.stderr}" if done.returncode else ""

        self._await_health()
        self._say(f"keys {verb}")
        wait_until(f"keys {verb}", PATIENCE_SECONDS, refusal)
        if verb == "use":
            self._cluster.key_file.write_text(key)

    def settle(self) -> History:
        """Kills one agent for good, so that a true roster is not just "all alive"."""
        self._await_health()
        self._running.pop(self._settings.seed % AGENTS).kill()
        clients = self._running.values()
        wait_until(
            "all write", PATIENCE_SECONDS, lambda: any(not each.life.writes for each in clients)
        )
        for each in clients:
            each.rest()
        wait_until(
            "publishers and writers get their answers",
            PATIENCE_SECONDS,
            lambda: [each.life.id for each in clients if each.busy()],
        )
        self._say("settling")
        with suppress(TimeoutError):
            wait_until("it settles", PATIENCE_SECONDS, lambda: checker.violations(self._history()))
        return self._history()

    def _start(self, index: int) -> None:
        name = f"n{index}"
        flags = ["--data-dir", str(self._cluster.directory / name)]
        flags += ["--retention-time", f"{self._settings.retention_seconds}s"]
        for seed in self._network.hosts[:SEEDS]:
            flags += ["--join", f"{seed.address}:{PEER_PORT}"]
        host = self._network.hosts[index]
        agent = self._cluster.start(name, host, *flags, bind=f"{host.address}:{PEER_PORT}")
        life = Life(f"{name}.{sum(life.agent == name for life in self._lives)}", name)
        self._lives.append(life)
        self._running[index] = Clients(agent, life, self._settings.seed)

    def _disturb_network(self, episode: Episode) -> None:
        hosts = self._network.hosts
        rules: dict[Host, list[str]] = defaultdict(list)
        for fault in episode.faults:
            victims = [hosts[victim] for victim in fault.victims]
            rest = [host for host in hosts if host not in victims]
            for host in hosts:
                across = sent_by(rest if host in victims else victims)
                if fault.kind == "partition":
                    rules[host].append(across)
                elif fault.kind == "loss":
                    rules[host].append(f"{across} {at_random(fault.loss_percent)}")
                elif fault.kind == "one-way" and host in victims:
                    rules[host].append(sent_by(hosts[other] for other in fault.others))
        for host, matches in rules.items():
            host.drop(*matches)

    def _await_health(self) -> None:
        agents = self._agents()
        wait_until(
            "all have joined and list all",
            PATIENCE_SECONDS,
            lambda: not_joined(agents) or wrong_rosters(agents, agents),
        )

    def _agents(self) -> list[Agent]:
        return [clients.agent for clients in self._running.values()]

    def _history(self) -> History:
        stores = {agent.name: store.values(agent) for agent in self._agents()}
        rosters = {agent.name: agent.roster() for agent in self._agents()}
        outlasted = time.monotonic() - self._started > self._settings.retention_seconds
        return History(self._lives, stores, rosters, outlasted)

    def _say(self, line: str) -> None:
        print(f"  {time.monotonic() - self._started:5.0f} s  {line}", flush=True)


def _summary(history: History) -> str:
    lives = history.lives
    gaps = [event for life in lives for event in life.events if isinstance(event, Gap)]
    counts = {
        "processes": len(lives),
        "messages": sum(life.acknowledged for life in lives),
        "deliveries": sum(len(life.events) for life in lives) - len(gaps),
        "gap notices": len(gaps),
        "of them without a count": sum(gap.missed is None for gap in gaps),
        "writes": sum(len(life.writes) for life in lives),
    }
    return ", ".join(f"{count:,} {name}" for name, count in counts.items())
