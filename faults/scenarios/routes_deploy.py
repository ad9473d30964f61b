"""Routed topics through a rolling restart, and beside agents that lack the rule."""

import random
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from deploy.resuming import judge
from deploy.roamers import TOPIC, Program, Publisher
from lab.agent import GAP_CHANNEL, PATIENCE_SECONDS, Agent, Cluster, not_joined, not_ready
from lab.balancer import Balancer
from lab.feed import Feed
from lab.network import Host
from lab.process import wait_until
from lab.targets import Targets
from scenarios.routes import routing

AGENTS = 8
PUBLISHERS = 3
NOTICE_SECONDS = 10
# The sandbox has a loopback of its own, so these ports are free.
PEER_PORTS, REDIS_PORTS, HTTP_PORTS = (range(at, at + AGENTS) for at in (7100, 7200, 7300))
SEEDS = [f"127.0.0.1:{port}" for port in PEER_PORTS]


def run(cluster: Cluster, released: Path) -> None:
    rules = routing(cluster, [TOPIC, "video.*"])

    def start(at: int) -> Agent:
        flags = [f"--resp=127.0.0.1:{REDIS_PORTS[at]}", f"--http=127.0.0.1:{HTTP_PORTS[at]}"]
        flags += [f"--join={address}" for address in SEEDS]
        return cluster.start(f"n{at}", Host.here(), rules, *flags, bind=SEEDS[at])

    def restart(at: int) -> None:
        agents[at].stop()
        agents[at] = start(at)
        _await_ready([agents[at]])

    agents = [start(at) for at in range(AGENTS)]
    _await_ready(agents)
    with Targets() as targets:
        _roll(cluster, restart, targets)
        for name, binary in [("no-rule", cluster.binary), ("released", released)]:
            odd = cluster.start(name, Host.here(), f"--join={SEEDS[0]}", binary=binary)
            _await_ready([odd])
            _check_disagreements(agents, odd, targets)
            _check_gap_notice(agents, odd, targets)
            odd.stop()


def _roll(cluster: Cluster, restart: Callable[[int], None], targets: Targets) -> None:
    """There is one subscriber only, since a second would keep messages in the lane for it."""
    dice = random.Random(1)
    words = ["sub", TOPIC, "--resume", str(cluster.directory / "sub.cursor")]
    sub = Program(cluster, "sub", [cluster.binary, *words, *(f"--agent={it}" for it in HTTP_PORTS)])
    port = cluster.enter_context(Balancer(REDIS_PORTS, dice)).port
    publishers = [Publisher(cluster, f"p{at}", port) for at in range(PUBLISHERS)]

    def check(how: str) -> None:
        owed = {run.name: len(run.acknowledged_at) for each in publishers for run in each.runs}

        def faults() -> list[str]:
            return [*sub.gaps(), *judge(sub.lines(), owed, is_exact=True)]

        with suppress(TimeoutError):
            wait_until("it has all", NOTICE_SECONDS, faults)
        found = faults()
        figure = f"{how}: {sum(owed.values()):,} messages so far, with faults {found[:5]}"
        targets.check(figure, "none lost or repeated", not found)

    for at in dice.sample(range(AGENTS), AGENTS):
        time.sleep(dice.choice([0, 0.3, 1.5]))
        restart(at)
    check("each agent restarted")
    for at in dice.sample(range(AGENTS), AGENTS):
        time.sleep(dice.choice([0, 0.3, 1.5]))
        sub.restart(by_signal=True, meanwhile=partial(restart, at))
    for publisher in publishers:
        publisher.stop()
    check("again, with the subscriber away")


def _check_disagreements(agents: Sequence[Agent], odd: Agent, targets: Targets) -> None:
    def unaware() -> list[Agent]:
        return [it for it in agents if odd.name not in str(it.get("/v1/status")["disagreements"])]

    with suppress(TimeoutError):
        wait_until("all disagree with it", NOTICE_SECONDS, unaware)
    aware = len(agents) - len(unaware())
    figure = f"{aware} of {len(agents)} agents list `{odd.name}` under disagreements"
    targets.check(figure, "all", aware == len(agents))


def _check_gap_notice(agents: Sequence[Agent], odd: Agent, targets: Targets) -> None:
    """The agents that have the rule must go on delivering to each other meanwhile."""
    with odd.redis() as client:
        client.subscribe(GAP_CHANNEL).call("PSUBSCRIBE", "video.*")
        Feed(f"video.{odd.name}", size=100, count=100, per_second=50).run(agents[0], agents[-2:])
        client.connection.settimeout(NOTICE_SECONDS)
        reply = None
        with suppress(TimeoutError):
            reply = client.read()
    is_gap = isinstance(reply, list) and reply[1] == GAP_CHANNEL.encode()
    targets.check(f"a subscriber on `{odd.name}` got {reply or 'nothing'!r}", "a gap", is_gap)


def _await_ready(agents: Sequence[Agent]) -> None:
    wait_until("ready", PATIENCE_SECONDS, lambda: not_ready(agents) or not_joined(agents))
