"""More agents, clients and connections than usual."""

import random
import time
from contextlib import ExitStack
from pathlib import Path

from lab.agent import PATIENCE_SECONDS, Agent, Cluster, kill_together, not_joined, wrong_rosters
from lab.network import Host
from lab.process import wait_until
from lab.resp import RefusedError
from scenarios.chorus import Chorus

AGENTS = 200
# The default of --max-clients.
CLIENTS = 10_000
DESCRIPTORS = 64


def many_agents(cluster: Cluster) -> None:
    """200 agents join one seed at once, deliver, lose half their number and the seed, and go on."""
    started = time.monotonic()
    agents = cluster.form([Host.here()] * AGENTS)
    print(f"  all listed all {time.monotonic() - started:.1f} s after the first was started")
    chorus = Chorus(cluster, agents)
    chorus.sing(agents)
    chorus.hear(agents)

    dead = [agents[0], *random.Random(0).sample(agents[1:], AGENTS // 2 - 1)]
    living = [agent for agent in agents if agent not in dead]
    for agent in dead:
        agent.child.kill()
    killed = time.monotonic()
    chorus.sing(living)
    chorus.hear(living)
    print(f"  the survivors had each other's messages {time.monotonic() - killed:.1f} s later")
    wait_until("true rosters", PATIENCE_SECONDS, lambda: wrong_rosters(living, living, dead))
    print(f"  and true rosters {time.monotonic() - killed:.1f} s after the kill")
    chorus.sing(living)
    chorus.hear(living)
    kill_together(living)


def many_clients(cluster: Cluster) -> None:
    """One agent serves 10,000 clients, refuses one more with the reason, and frees their places."""
    agent = cluster.start("crowded", Host.here())
    idle_mib = agent.memory_mib()
    with ExitStack() as clients:
        publisher = clients.enter_context(agent.redis())
        subscribers = [
            clients.enter_context(agent.redis()).subscribe("news") for _ in range(CLIENTS - 1)
        ]
        with agent.redis() as extra:
            try:
                extra.call("PING")
            except RefusedError as refusal:
                assert "max number of clients" in str(refusal), refusal
            else:
                raise AssertionError("one client too many was served")

        started = time.monotonic()
        for payload in ("first", "second"):
            assert publisher.call("PUBLISH", "news", payload) == len(subscribers)
            for subscriber in subscribers:
                assert subscriber.message() == ("news", payload)
        print(f"  two messages reached all in {time.monotonic() - started:.1f} s")
        print(f"  a client cost {(agent.memory_mib() - idle_mib) * 1024 / CLIENTS:.1f} KiB")
    wait_until("it serves a new client", PATIENCE_SECONDS, lambda: _refusal(agent))


def no_descriptors(cluster: Cluster) -> None:
    """An agent out of file descriptors keeps what it has, does not spin, and recovers."""
    here = Host.here()
    starved = cluster.start("starved", here, wrapper=["prlimit", f"--nofile={DESCRIPTORS}"])
    join = ["--join", starved.addresses["peer"]]
    agents = [starved, cluster.start("early", here, *join)]
    wait_until("they join", PATIENCE_SECONDS, lambda: not_joined(agents))
    chorus = Chorus(cluster, agents)
    chorus.sing(agents)

    with ExitStack() as flood:
        for port in ("resp", "http", "peer"):
            for _ in range(DESCRIPTORS):
                flood.enter_context(starved.connect(port))
        descriptors = Path(f"/proc/{starved.child.pid}/fd")
        wait_until("it runs out", 10, lambda: len(list(descriptors.iterdir())) < DESCRIPTORS)
        late = cluster.start("late", here, *join)
        cpu_seconds = starved.cpu_seconds()
        time.sleep(2)
        assert starved.cpu_seconds() - cpu_seconds < 0.5, "it spins while it cannot accept"
        chorus.sing(agents)
        chorus.hear(agents)
        assert "Too many open files" in starved.log.read_text(), "its log does not name the cause"

    wait_until("it serves a new client", PATIENCE_SECONDS, lambda: _refusal(starved))
    agents.append(late)
    wait_until("the late node joins", PATIENCE_SECONDS, lambda: wrong_rosters(agents, agents))
    chorus = Chorus(cluster, agents)
    chorus.sing(agents)
    chorus.hear(agents)


def _refusal(agent: Agent) -> Exception | None:
    try:
        with agent.redis() as client:
            client.call("PING")
    except (RefusedError, ConnectionError) as refusal:
        return refusal
    return None
