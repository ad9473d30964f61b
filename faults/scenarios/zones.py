"""Messages and writes enter each zone once and promptly, also when the node they enter by dies."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import median
from threading import Timer

from lab.agent import PATIENCE_SECONDS, Agent, Cluster, not_ready
from lab.feed import Feed
from lab.network import Network
from lab.process import wait_until
from lab.store import wrong_counts
from lab.targets import Targets
from lab.wide_area import WideArea

ZONES = ["a", "b", "c"] * 7
LEAST_CROSSINGS = len(set(ZONES)) - 1
DELAY_SECONDS = 0.02
LARGE, SMALL = 16 * 1024, 1024
COUNT = 200
PER_SECOND = 50
SETTLE_SECONDS = 10
IDLE_SECONDS = 10


class Site:
    """Agents in three zones, and the meter between the zones."""

    def __init__(self, agents: list[Agent], wide_area: WideArea) -> None:
        self.agents = agents
        self.zones = {agent.name: zone for agent, zone in zip(agents, ZONES, strict=True)}
        self._wide_area = wide_area
        self._keys = 0
        before = wide_area.bytes_crossed()
        time.sleep(IDLE_SECONDS)
        self.idle_bytes_per_second = (wide_area.bytes_crossed() - before) / IDLE_SECONDS

    def publish(self, sender: Agent, size: int) -> dict[Agent, list[float]]:
        others = [agent for agent in self.agents if agent is not sender]
        return Feed("news", size, COUNT, PER_SECOND).run(sender, others)

    def write(self, sender: Agent, size: int) -> None:
        feed = Feed("", size, COUNT, PER_SECOND)
        with sender.redis() as client:
            for (number,) in feed.bursts():
                self._keys += 1
                client.call("SET", f"key{self._keys}", feed.payload(number))
        wait_until("all have all", PATIENCE_SECONDS, lambda: wrong_counts(self.agents, self._keys))

    def excess(self, send: Callable[[Agent, int], object], sender: Agent, size: int) -> float:
        """The bytes that cross, less idle traffic, as a multiple of the least possible."""
        before, began = self._wide_area.bytes_crossed(), time.monotonic()
        send(sender, size)
        # Late copies count too.
        time.sleep(1)
        idle = self.idle_bytes_per_second * (time.monotonic() - began)
        return (self._wide_area.bytes_crossed() - before - idle) / (LEAST_CROSSINGS * COUNT * size)


def run(cluster: Cluster) -> None:
    with Targets() as targets:
        with _site(cluster, "with") as site:
            _crossings(site, targets.check)
            _latency(site, targets.check)
            sender = site.agents[1]
            for zone in sorted(set(ZONES) - {site.zones[sender.name]}):
                _kill_entry(site, sender, zone, targets)
        with _site(cluster, "without") as site:
            _crossings(site, _report)
            _latency(site, _report)


Check = Callable[[str, str, bool], None]


def _report(figure: str, *_: object) -> None:
    print(f"  {figure}", flush=True)


@contextmanager
def _site(cluster: Cluster, flag: str) -> Iterator[Site]:
    with (
        Network(len(ZONES)) as network,
        Cluster(cluster.binary, cluster.directory / f"{flag}-zones") as own,
        WideArea(network, ZONES, DELAY_SECONDS, own.directory / "delay.log") as wide_area,
    ):
        agents = own.form(network.hosts, zones=ZONES if flag == "with" else ())
        wait_until("all are ready", PATIENCE_SECONDS, lambda: not_ready(agents))
        time.sleep(SETTLE_SECONDS)
        site = Site(agents, wide_area)
        _report(f"{flag} --zone, less {site.idle_bytes_per_second:,.0f} B/s of idle traffic:")
        yield site


def _crossings(site: Site, check: Check) -> None:
    """Each load has a sender that has sent nothing yet. Headers weigh on the small ones."""
    loads: list[tuple[str, Callable[[Agent, int], object], int]] = [
        *[("messages", site.publish, LARGE)] * 3,
        ("messages", site.publish, SMALL),
        ("writes", site.write, LARGE),
        ("writes", site.write, SMALL),
    ]
    for sender, (what, send, size) in zip(site.agents[1:], loads, strict=False):
        first, steady = (site.excess(send, sender, size) for _ in range(2))
        figure = (
            f"  {size // 1024} KiB {what} of {sender.name} crossed {first:.2f} times the least"
            f" over the first {COUNT}, and then {steady:.2f}"
        )
        judge = check if size == LARGE else _report
        judge(figure, "1.5 and 1.25", first <= 1.5 and steady <= 1.25)


def _latency(site: Site, check: Check) -> None:
    """The fastest path is the delay, plus one hop: the time to the sender's nearest receiver."""
    sender = site.agents[1]
    for size in (LARGE, SMALL):
        medians = {agent: median(times) for agent, times in site.publish(sender, size).items()}
        home = site.zones[sender.name]
        slowest = max(took for agent, took in medians.items() if site.zones[agent.name] != home)
        # Without --zone, even the nearest receiver may be reached through another zone.
        fastest = DELAY_SECONDS + min(medians.values()) % DELAY_SECONDS
        figure = (
            f"  {size // 1024} KiB reached the slowest agent of another zone in"
            f" {slowest * 1000:.1f} ms, {slowest / fastest:.2f} times the fastest path"
        )
        check(figure, "1.5", slowest <= 1.5 * fastest)


def _kill_entry(site: Site, sender: Agent, zone: str, targets: Targets) -> None:
    entry = _entry(site, sender, zone)
    site.agents.remove(entry)
    Timer(1, entry.kill).start()
    latencies = site.publish(sender, LARGE)
    worst = max(max(times) for agent, times in latencies.items() if site.zones[agent.name] == zone)
    figure = f"  zone {zone} lost its entry {entry.name} and no message; one took {worst:.2f} s"
    targets.check(figure, "1 s", worst <= 1)
    after = site.excess(site.publish, sender, LARGE)
    targets.check(f"  messages then crossed {after:.2f} times the least", "1.25", after <= 1.25)


def _entry(site: Site, sender: Agent, zone: str) -> Agent:
    """Of the zone's agents whose parent is in another zone, the one with the most children."""
    parents = {it["name"]: it["parents"].get(sender.name) for it in sender.get("/v1/overlay")}
    entries = [
        agent
        for agent in site.agents
        if site.zones[agent.name] == zone and site.zones.get(parents[agent.name], zone) != zone
    ]
    assert entries, f"zone {zone} has no entry for {sender.name}: {parents}"
    return max(entries, key=lambda agent: list(parents.values()).count(agent.name))
