"""Agents give their memory back once messages have aged out, or the store has been deleted."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

from lab.agent import PATIENCE_SECONDS, Agent, Cluster, not_ready
from lab.network import Host
from lab.process import wait_until
from lab.resp import encode
from scenarios.refusals import KIB, MIB

ALLOWANCE_MIB = 20
RETURN_SECONDS = 60
RETENTION_SECONDS = 5
RETENTION = ["--retention-time", f"{RETENTION_SECONDS}s"]
# Tombstones take memory of their own for as long as they are kept.
BRIEF_TOMBSTONES = ["--tombstone-time", "3s", "--dormant-time", "2s"]
# An allocator keeps blocks of each size apart, so these are of many sizes, from 100 B to 4 MB.
SIZES = [int(100 * 1.25**step) for step in range(48)] + [4_000_000]

Load = Callable[[Sequence[Agent]], None]


def run(cluster: Cluster) -> None:
    """Each load has a cluster of its own, which settles while the next load runs."""
    with ThreadPoolExecutor(4) as waiting:
        waits = [
            waiting.submit(_try(cluster, "messages", 3, _messages)),
            waiting.submit(_try(cluster, "clients", 1, partial(_clients, cluster))),
            waiting.submit(_try(cluster, "small-keys", 2, _small_keys, *BRIEF_TOMBSTONES)),
            waiting.submit(_try(cluster, "large-keys", 2, _large_keys)),
        ]
        for wait in waits:
            wait.result()


def gigabyte(cluster: Cluster) -> None:
    """A store of 1 GB, which takes minutes."""
    load = partial(_fill_and_delete, sizes=[1000] * 850_000)
    _try(cluster, "gigabyte", 2, load, *BRIEF_TOMBSTONES)()


def _try(cluster: Cluster, name: str, count: int, load: Load, *flags: str) -> Callable[[], None]:
    """Loads new agents, of which the second has a disk. The result waits for their memory."""
    agents = [cluster.start(f"{name}-0", Host.here(), *RETENTION, *flags)]
    for at in range(1, count):
        more = ["--join", agents[0].addresses["peer"]]
        more += ["--data-dir", str(cluster.directory / name)] if at == 1 else []
        agents.append(cluster.start(f"{name}-{at}", Host.here(), *RETENTION, *flags, *more))
    wait_until("all are ready", PATIENCE_SECONDS, lambda: not_ready(agents))
    idle = {agent: agent.memory_mib() for agent in agents}
    load(agents)
    ended = time.monotonic()

    def excess() -> dict[str, int]:
        above = {agent.name: agent.memory_mib() - idle[agent] for agent in agents}
        return {name: round(mib) for name, mib in above.items() if mib > ALLOWANCE_MIB}

    def settle() -> None:
        limit = RETENTION_SECONDS + RETURN_SECONDS
        seconds = wait_until("MiB above idle are given back", limit, excess, since=ended)
        for agent in agents:
            peak, now = agent.memory_mib("VmHWM"), agent.memory_mib()
            figures = f"{idle[agent]:.0f} MiB idle, {peak:.0f} at most, {now:.0f}"
            print(f"  {agent.name}: {figures} after {seconds:.0f} s", flush=True)
            assert peak > idle[agent] + 2 * ALLOWANCE_MIB, "the load is too light to tell"

    return settle


def _messages(agents: Sequence[Agent]) -> None:
    """Two agents have two publishers and two subscribers each. The third has no client."""

    def publish(agent: Agent, topic: str) -> None:
        with agent.redis() as client:
            for size in SIZES:
                client.pipeline([("PUBLISH", topic, "x" * size)] * _copies(size))

    def receive(agent: Agent, topic: str) -> Callable[[], None]:
        client = clients.enter_context(agent.redis()).subscribe(topic)

        def expect_all() -> None:
            for size in SIZES:
                client.expect("message", topic, "x" * size, times=_copies(size))

        return expect_all

    with ThreadPoolExecutor(8) as pool, ExitStack() as clients:
        topics = [(at, f"{at}{letter}") for at in (0, 1) for letter in "ab"]
        work = [receive(agents[1 - at], topic) for at, topic in topics]
        work += [partial(publish, agents[at], topic) for at, topic in topics]
        for job in [pool.submit(job) for job in work]:
            job.result()


def _copies(size: int) -> int:
    return max(3, 2 * MIB // size)


def _clients(cluster: Cluster, agents: Sequence[Agent]) -> None:
    """Many clients are amid a large command at once, and then stay connected and idle."""
    clients = [cluster.enter_context(agents[0].redis()) for _ in range(500)]
    words = ["x" * (100 + at) * KIB for at in range(len(clients))]
    for client, word in zip(clients, words, strict=True):
        client.connection.sendall(encode(["ECHO", word])[:-2])
    for client, word in zip(clients, words, strict=True):
        client.connection.sendall(b"\r\n")
        assert client.read() == word.encode()


def _small_keys(agents: Sequence[Agent]) -> None:
    _fill_and_delete(agents, [100] * 200_000)


def _large_keys(agents: Sequence[Agent]) -> None:
    """These are so few that their tombstones may stay."""
    _fill_and_delete(agents, [size for size in SIZES[16:] for _ in range(_copies(size))])


def _fill_and_delete(agents: Sequence[Agent], sizes: Sequence[int]) -> None:
    """Writes through the first agent, and deletes through the last."""

    def not_holding(keys: int) -> list[str]:
        return [it.name for it in agents if it.get("/v1/status")["store"]["keys"] != keys]

    steps = [range(at, min(at + 1000, len(sizes))) for at in range(0, len(sizes), 1000)]
    with agents[0].redis() as writer, agents[-1].redis() as deleter:
        for step in steps:
            writer.pipeline(("SET", f"key:{at}", "x" * sizes[at]) for at in step)
        wait_until("all have the keys", PATIENCE_SECONDS, lambda: not_holding(len(sizes)))
        # Deletions wait while the database's file is packed.
        deleter.connection.settimeout(10 * PATIENCE_SECONDS)
        for step in steps:
            deleter.call("DEL", *(f"key:{at}" for at in step))
        wait_until("the keys are gone", PATIENCE_SECONDS, lambda: not_holding(0))
