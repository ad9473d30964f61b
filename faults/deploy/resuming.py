"""The part of `deploy` in which subscribers resume, while every agent is restarted twice."""

import random
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from deploy.roamers import LIBRARY, PYTHON, ROOT, TOPIC, Browser, Program, Publisher, Run
from lab.agent import PATIENCE_SECONDS, Agent, Cluster, not_joined, not_ready
from lab.balancer import Balancer
from lab.network import Host
from lab.process import wait_until

AGENTS = 5
PUBLISHERS = 3
# The sandbox has a loopback of its own, so these ports are free.
PEER_PORTS, REDIS_PORTS, HTTP_PORTS = (range(at, at + AGENTS) for at in (7100, 7200, 7300))
SPREAD_SECONDS = 1
"""A message that an agent took this long before it was killed has reached another."""


def run(cluster: Cluster, seed: int) -> None:
    dice, host = random.Random(seed), Host.here()
    seeds = [f"127.0.0.1:{port}" for port in PEER_PORTS]

    def start(at: int) -> Agent:
        flags = [f"--resp=127.0.0.1:{REDIS_PORTS[at]}", f"--http=127.0.0.1:{HTTP_PORTS[at]}"]
        flags += [f"--join={address}" for address in seeds]
        return cluster.start(f"n{at}", host, *flags, bind=seeds[at])

    def await_ready(some: Sequence[Agent]) -> None:
        wait_until("ready", PATIENCE_SECONDS, lambda: not_ready(some) or not_joined(some))

    agents = [start(at) for at in range(AGENTS)]
    await_ready(agents)
    redis = str(cluster.enter_context(Balancer(REDIS_PORTS, dice)).port)
    library = Program(cluster, "library", [LIBRARY, TOPIC, cluster.directory / "l.cursor", *seeds])
    words = ["sub", TOPIC, "--resume", str(cluster.directory / "sub.cursor")]
    sub = Program(cluster, "sub", [cluster.binary, *words, *(f"--agent={it}" for it in HTTP_PORTS)])
    browser = Browser(cluster, cluster.enter_context(Balancer(HTTP_PORTS, dice)).port)
    named = [
        Program(cluster, "redis-py", [PYTHON, ROOT / "clients/resuming_client.py", redis, TOPIC])
    ]
    for name in ("ioredis", "node-redis"):
        command = ["node", str(ROOT / "clients/resuming-client.js"), name, redis, TOPIC]
        named.append(Program(cluster, name, command))
    publishers = [Publisher(cluster, f"p{at}", int(redis)) for at in range(PUBLISHERS)]

    def restart(at: int, kills: bool) -> None:
        agents[at].kill() if kills else agents[at].stop()
        agents[at] = start(at)
        await_ready([agents[at]])

    def restart_all(kills: bool) -> None:
        for at in dice.sample(range(AGENTS), AGENTS):
            time.sleep(dice.choice([0, 0.3, 1.5]))
            program = dice.choice([library, sub])
            program.restart(program is sub, meanwhile=lambda: restart(at, kills))  # noqa: B023

    def check(kills_began: float, exact: Sequence[Program | Browser]) -> None:
        owed = _owed([run for each in publishers for run in each.runs], kills_began)
        everyone: list[Program | Browser] = [library, sub, browser, *named]

        def faults() -> list[str]:
            found = [f"{it.name} got a gap: {it.gaps()[0]}" for it in everyone if it.gaps()]
            for it in everyone:
                found += (f"{it.name} {fault}" for fault in judge(it.lines(), owed, it in exact))
            return found

        with suppress(TimeoutError):
            wait_until("all have all", PATIENCE_SECONDS, faults)
        assert not (found := faults()), "\n".join(found[:20])
        repeats = {it.name: len(it.lines()) - len(set(it.lines())) for it in named}
        print(f"  {sum(owed.values()):,} messages so far; repeats: {repeats}", flush=True)

    print(f"  faults/run deploy --seed {seed}\n  SIGTERM for each agent in turn", flush=True)
    restart_all(kills=False)
    kills_began = time.monotonic()
    check(kills_began, exact=[library, sub, browser, *named])
    print("  SIGKILL for each agent in turn", flush=True)
    restart_all(kills=True)
    for publisher in publishers:
        publisher.stop()
    check(kills_began, exact=[library, sub, browser])


def judge(lines: Sequence[str], owed: Mapping[str, int], is_exact: bool) -> Iterator[str]:
    """What is wrong with a subscriber's messages. Unless `is_exact`, it may go back and repeat."""
    counts: dict[str, int] = defaultdict(int)
    for line in lines:
        name, _, number = line.partition(" ")
        if not number.isdecimal():
            yield f"got {line!r}"
        elif int(number) > counts[name] or (is_exact and int(number) < counts[name]):
            yield f"got {line} where {counts[name]} was due"
        counts[name] = max(counts[name], int(number) + 1 if number.isdecimal() else 0)
    for name, count in owed.items():
        if counts[name] < count:
            yield f"has only {counts[name]} of {count} messages of {name}"


def _owed(runs: Sequence[Run], kills_began: float) -> dict[str, int]:
    """How many messages of each run must have reached a surviving node."""

    def count(run: Run) -> int:
        if run.ended_at is None or run.ended_at < kills_began:
            return len(run.acknowledged_at)
        return sum(at < run.ended_at - SPREAD_SECONDS for at in run.acknowledged_at)

    return {run.name: count(run) for run in runs}
