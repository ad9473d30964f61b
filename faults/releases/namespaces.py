"""Subscriber counts, sharded channels and numbered databases, beside agents that know none."""

from collections.abc import Sequence
from pathlib import Path

from lab.agent import PATIENCE_SECONDS, Agent, Cluster, not_ready, wrong_members
from lab.network import Host
from lab.process import wait_until
from lab.resp import Reply

# So many that the new agents are seldom neighbours.
OLD_AGENTS = 12
NEW_AGENTS = 3


def start_old(cluster: Cluster, released: Path) -> tuple[list[Agent], str]:
    """Starts the old agents. Returns them, and the flag that joins them."""
    here = Host.here()
    old = [cluster.start("old0", here, binary=released)]
    join = f"--join={old[0].addresses['peer']}"
    old += [cluster.start(f"old{at}", here, join, binary=released) for at in range(1, OLD_AGENTS)]
    return old, join


def run(cluster: Cluster, released: Path) -> None:
    here = Host.here()
    old, join = start_old(cluster, released)

    def start(number: int, *flags: str, binary: Path | None = None) -> Agent:
        flags += (join, f"--data-dir={cluster.directory / str(number)}")
        return cluster.start(f"new{number}", here, *flags, binary=binary)

    new = [start(number, "--subscriber-counts=cluster") for number in range(NEW_AGENTS)]
    meet([*old, *new])
    spy = cluster.enter_context(old[0].redis())
    spy.call("PSUBSCRIBE", "*")
    listeners = [cluster.enter_context(agent.redis()) for agent in new]
    for listener in listeners:
        listener.call("SSUBSCRIBE", "room")
    _await_reply(new, [b"room", NEW_AGENTS], "PUBSUB", "SHARDNUMSUB", "room")
    for agent in new:
        assert "counts are too low" in str(agent.get("/v1/status")["warnings"]), agent.name

    with new[0].redis() as client:
        commands = [("SELECT", "1"), ("SET", "key", "one"), ("SPUBLISH", "room", "sharded")]
        client.pipeline([*commands, ("PUBLISH", "room", "ordinary")])
    for listener in listeners:
        assert listener.message() == ("room", "sharded")
    assert spy.read() == [b"pmessage", b"*", b"room", b"ordinary"]
    _await_reply(new, b"one", "GET", "key")
    for agent in old:
        assert agent.get("/v1/status")["store"]["keys"] == 0, f"{agent.name} has the key"

    # A data directory keeps its other databases through a step back to the release.
    for agent in new:
        agent.stop()
    rolled_back = start(0, binary=released)
    meet([*old, rolled_back])
    rolled_back.stop()
    again = start(0, "--subscriber-counts=cluster")
    _await_reply([again], b"one", "GET", "key")

    # A directory that the release wrote has yet to load them, and must not read as empty.
    first = start(NEW_AGENTS, binary=released)
    meet([*old, again, first])
    first.stop()
    upgraded = start(NEW_AGENTS)
    with upgraded.redis() as client:
        assert client.pipeline([("SELECT", "1"), ("GET", "key")])[1] == b"one"
    for agent in old:
        agent.stop()
    wait_until(
        "the warning ends",
        PATIENCE_SECONDS,
        lambda: "counts are too low" in str(again.get("/v1/status")["warnings"]),
    )


def meet(agents: Sequence[Agent]) -> None:
    wait_until("they meet", PATIENCE_SECONDS, lambda: wrong_members(agents) or not_ready(agents))


def _await_reply(agents: Sequence[Agent], expected: Reply, *words: str) -> None:
    """Waits until a command has this reply in database 1 of each agent."""

    def wrong_replies() -> list[Reply]:
        replies = []
        for agent in agents:
            with agent.redis() as client:
                replies.append(client.pipeline([("SELECT", "1"), words])[1])
        return [reply for reply in replies if reply != expected]

    wait_until(f"{words} gives {expected!r}", PATIENCE_SECONDS, wrong_replies)
