"""A message on a routed topic reaches a subscription that another agent has only just confirmed."""

import random
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from statistics import median

from lab.agent import GAP_CHANNEL, PATIENCE_SECONDS, Agent, Cluster, not_ready
from lab.network import Host
from lab.process import wait_until
from lab.resp import Reply
from lab.targets import Targets
from scenarios.routes import routing

AGENTS = 12
LANES = 50
TRIALS_PER_LANE = 20
ARRIVAL_SECONDS = 10
# A node leaves a lane 2 s after its last subscriber, and 10 s after its last message.
SUBSCRIBER_GONE_SECONDS = 3
PUBLISHER_GONE_SECONDS = 11


@dataclass
class Trial:
    name: str
    cold_subscriber: bool
    cold_publisher: bool
    seconds: float | None = None
    strays: list[Reply] = field(default_factory=list)
    """Old messages, repeats and gap notices."""


def run(cluster: Cluster) -> None:
    rules = routing(cluster, (f"race{lane:02}.*" for lane in range(LANES)))
    agents = cluster.form([Host.here()] * AGENTS, rules)
    wait_until("all are ready", PATIENCE_SECONDS, lambda: not_ready(agents))
    with ThreadPoolExecutor(LANES) as pool:
        trials = [it for lane in pool.map(partial(_lane, agents), range(LANES)) for it in lane]

    cold = [trial for trial in trials if trial.cold_subscriber]
    both = sum(trial.cold_publisher for trial in cold)
    print(f"  the subscriber's node was outside the lane {len(cold)} times, and both nodes {both}")
    if times := [trial.seconds * 1000 for trial in cold if trial.seconds]:
        print(f"  those messages took {median(times):.1f} ms, and at most {max(times):.0f} ms")
    lost = [trial for trial in trials if trial.seconds is None]
    strayed = [trial for trial in trials if trial.strays]
    for trial in lost[:5] + strayed[:5]:
        print(f"  {trial}")
    with Targets() as targets:
        targets.check(f"{len(trials) - len(lost)} of {len(trials)} arrived", "all", not lost)
        targets.check(f"{len(strayed)} got an old message, a repeat or a gap", "0", not strayed)


def _lane(agents: Sequence[Agent], lane: int) -> list[Trial]:
    """The trials share a topic, so that each one's message is an old one to those that follow."""
    dice, topic = random.Random(lane), f"race{lane:02}.topic"
    gone_at = dict.fromkeys(agents, 0.0)
    publisher = dice.choice(agents)
    trials = []
    for number in range(TRIALS_PER_LANE):
        time.sleep(dice.uniform(1, 2.5))
        # Half of the lanes keep their publisher.
        publisher = dice.choice(agents) if lane % 2 else publisher
        subscriber = dice.choice([agent for agent in agents if agent is not publisher])
        name = f"{topic} #{number} from {publisher.name} to {subscriber.name}"
        now = time.monotonic()
        trials.append(Trial(name, gone_at[subscriber] < now, gone_at[publisher] < now))
        _race(trials[-1], topic, dice.choice(["SUBSCRIBE", "PSUBSCRIBE"]), publisher, subscriber)
        now = time.monotonic()
        gone_at[publisher] = now + PUBLISHER_GONE_SECONDS
        gone_at[subscriber] = max(gone_at[subscriber], now + SUBSCRIBER_GONE_SECONDS)
    return trials


def _race(trial: Trial, topic: str, verb: str, publisher: Agent, subscriber: Agent) -> None:
    with publisher.redis() as sender, subscriber.redis() as client, suppress(TimeoutError):
        client.subscribe(GAP_CHANNEL)
        client.call(verb, topic if verb == "SUBSCRIBE" else f"{topic}*")
        began = time.monotonic()
        sender.call("PUBLISH", topic, trial.name)
        client.connection.settimeout(ARRIVAL_SECONDS)
        while isinstance(reply := client.read(), list) and reply[-1] != trial.name.encode():
            trial.strays.append(reply)
        trial.seconds = time.monotonic() - began
        # Another publisher's old message could still follow.
        client.connection.settimeout(0.5)
        trial.strays.append(client.read())
