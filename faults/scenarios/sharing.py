"""A subscriber that reads slowly must slow down its own topic, and no other."""

import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

from lab.agent import PATIENCE_SECONDS, Agent, Cluster
from lab.network import Host
from lab.process import wait_until
from lab.slow_reader import SlowReader, reading_slowly

FEED_BYTES_PER_SECOND = 10_000_000
FEED_SECONDS = 8
"""Long enough for the feed to fill the default retention."""
FEED_MESSAGE = "x" * 10_000


def slow_reader(cluster: Cluster) -> None:
    """Beside a reader with 3 MB to go, a feed keeps its rate, from its node or from another."""
    jobs, slow, other, receiver = cluster.form([Host.here()] * 4)
    with reading_slowly(slow, "jobs", 10_000) as sent, jobs.redis() as client:
        for _ in range(300):
            client.call("PUBLISH", "jobs", sent.next())
        for feeder in (other, jobs):
            share = _feed(feeder, receiver) / FEED_BYTES_PER_SECOND
            print(f"  a feed from {feeder.name} kept {share:.0%} of its rate")
            assert share > 0.9, "that is too little"


def slow_firehose(cluster: Cluster) -> None:
    """Beside a slow reader of all that a publisher can send, a quiet topic is prompt."""
    hose, slow, other, receiver = cluster.form([Host.here()] * 4)
    for size in (10_000, 1_000_000):
        done = Event()
        with ThreadPoolExecutor(1) as pool, reading_slowly(slow, "hose", size) as sent:
            flood = pool.submit(_flood, hose, sent, done)
            try:
                wait_until("it waits", PATIENCE_SECONDS, lambda: _waiting_for(hose) != slow.name)
                for sender, to in [(other, receiver), (hose, slow)]:
                    p99 = _quiet_p99(sender, to)
                    print(f"  {size} B, {sender.name} to {to.name}: p99 {p99 * 1000:.1f} ms")
                    assert p99 < 0.05, "that is too slow"
            finally:
                done.set()
                sent.hurry.set()
            flood.result()


def _flood(agent: Agent, reader: SlowReader, done: Event) -> None:
    with agent.redis() as client:
        while not done.is_set():
            client.call("PUBLISH", reader.topic, reader.next())


def _feed(sender: Agent, receiver: Agent) -> float:
    """Offers the feed at its rate, and returns the bytes a second that arrived."""
    burst = 10
    pause = burst * len(FEED_MESSAGE) / FEED_BYTES_PER_SECOND
    bursts = round(FEED_SECONDS / pause)
    with sender.redis() as client, receiver.redis() as subscriber:
        subscriber.subscribe("feed")
        began = time.monotonic()
        for count in range(bursts):
            time.sleep(max(0, began + count * pause - time.monotonic()))
            client.pipeline([("PUBLISH", "feed", FEED_MESSAGE)] * burst)
            subscriber.expect("message", "feed", FEED_MESSAGE, times=burst)
            if time.monotonic() - began > FEED_SECONDS:
                break
        return (count + 1) * burst * len(FEED_MESSAGE) / (time.monotonic() - began)


def _quiet_p99(sender: Agent, receiver: Agent) -> float:
    seconds = []
    with sender.redis() as client, receiver.redis() as subscriber:
        subscriber.subscribe("quiet")
        for _ in range(300):
            began = time.monotonic()
            client.call("PUBLISH", "quiet", "hello")
            subscriber.expect("message", "quiet", "hello")
            seconds.append(time.monotonic() - began)
            time.sleep(0.01)
    return sorted(seconds)[len(seconds) * 99 // 100 - 1]


def _waiting_for(agent: Agent) -> object:
    return agent.get("/v1/status")["waiting_for"]
