"""Agents that cannot be dialled at the address that they advertise."""

import os
import time
from collections.abc import Sequence

from lab import store
from lab.agent import PATIENCE_SECONDS, PEER_PORT, Agent, Cluster, wrong_rosters
from lab.network import Host, Network
from lab.process import wait_until
from scenarios.chorus import Chorus

EVERY_ADDRESS = f"0.0.0.0:{PEER_PORT}"
NEW_CONNECTIONS = "tcp flags & (syn | ack) == syn"
WATCH_SECONDS = 27
"""Long enough for every agent to sweep, and to suspect a member that its probe did not reach."""


def dial_only(cluster: Cluster) -> None:
    """Two of twelve agents take no connection. No one suspects them until one really dies."""
    with Network(12) as network:
        for host in network.hosts[-2:]:
            host.drop(NEW_CONNECTIONS)
        agents = cluster.form(network.hosts)
        *others, mended, doomed = agents
        chorus = Chorus(cluster, agents)
        end = time.monotonic() + WATCH_SECONDS
        while time.monotonic() < end:
            chorus.sing(agents)
            time.sleep(0.5)
        chorus.hear(agents)
        store.set_all(mended, {"from": "inside"})
        store.set_all(others[0], {"to": "inside"})
        wait_until("all have both keys", 10, lambda: store.wrong_counts(agents, 2))
        suspicions = sum(agent.log.read_text().count("member suspect") for agent in agents)
        assert suspicions == 0, f"the agents logged {suspicions} suspicions"

        wait_until("the two are warned", 20, lambda: _warned(agents) != [mended, doomed])
        assert "--advertise" in cluster.command(mended, "status").stdout
        assert "--advertise" in mended.log.read_text()

        mended.host.drop()
        doomed.kill()
        alive = [*others, mended]
        took = wait_until("the verdict", 8, lambda: wrong_rosters(alive, alive, [doomed]))
        print(f"  all listed the dead one as failed after {took:.1f} s")
        wait_until("the warning ends", 20, lambda: [agent.name for agent in _warned(alive)])


def moving_address(cluster: Cluster) -> None:
    """An agent on 0.0.0.0 first meets a container, then other hosts, and is then renumbered."""
    with Network(3) as network:
        home, *hosts = network.hosts
        container = Host.create("172.17.0.2")
        cluster.callback(os.close, container.namespace)
        namespace = f"/proc/{os.getpid()}/fd/{container.namespace}"
        home.ip(
            f"link add name bridge0 up type veth peer name eth0 netns {namespace}",
            "address add 172.17.0.1/24 dev bridge0",
        )
        container.ip(
            "link set lo up",
            "link set eth0 up",
            f"address add {container.address}/24 dev eth0",
            "route add default via 172.17.0.1",
        )
        agent = cluster.start("agent", home, bind=EVERY_ADDRESS)
        inner = cluster.start("inner", container, "--join", "172.17.0.1")
        _wait_for_address([agent, inner], "172.17.0.1")

        outer = [cluster.start(it.address, it, "--join", home.address) for it in hosts]
        took = _wait_for_address([agent, inner, *outer], home.address)
        print(f"  it left the bridge's address after {took:.1f} s")

        inner.stop()
        home.ip(f"address del {home.address}/24 dev eth0", "address add 10.0.0.99/24 dev eth0")
        took = _wait_for_address([agent, *outer], "10.0.0.99")
        print(f"  all listed its new address after {took:.1f} s")
        assert agent.log.read_text().count("advertising") == 3, "it changed its address too often"
        assert not _warned([agent, *outer])


def _warned(agents: Sequence[Agent]) -> list[Agent]:
    return [agent for agent in agents if agent.get("/v1/status")["warnings"]]


def _wait_for_address(agents: Sequence[Agent], address: str) -> float:
    """Waits until all list the first as alive at this address."""
    truth = (agents[0].name, f"{address}:{PEER_PORT}", "alive")

    def lists_it(agent: Agent) -> bool:
        return truth in [(it["name"], it["addr"], it["status"]) for it in agent.get("/v1/members")]

    def obstacle() -> list[str]:
        return [agent.name for agent in agents if not lists_it(agent)]

    return wait_until(f"all list {address}", PATIENCE_SECONDS / 2, obstacle)
