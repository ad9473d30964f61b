"""A seed that is known only by a name."""

import time

from lab.agent import PATIENCE_SECONDS, PEER_PORT, Agent, Cluster, not_joined, wrong_rosters
from lab.host_name import HostName
from lab.network import Network
from lab.process import wait_until
from scenarios.chorus import Chorus

SEED_NAME = "seed.test"
EVERY_ADDRESS = f"0.0.0.0:{PEER_PORT}"


def moving_seed(cluster: Cluster) -> None:
    """The name is resolved again and again, and agents on 0.0.0.0 learn their addresses."""
    name = HostName(SEED_NAME, cluster.directory / "hosts")
    with Network(4) as network:
        home, vacant, first_host, second_host = network.hosts
        first = cluster.start("first", first_host, bind=EVERY_ADDRESS)
        joiner = cluster.start(
            "joiner", home, "--join", SEED_NAME, bind=EVERY_ADDRESS, wrapper=name.wrapper
        )
        for hosts in ([], [vacant]):
            name.point_at(hosts)
            time.sleep(1)
            assert not_joined([joiner]), "it claims to have joined a seed that it cannot reach"

        name.point_at([first_host])
        _meet(cluster, [joiner, first])

        first.kill()
        second = cluster.start("second", second_host, bind=EVERY_ADDRESS)
        name.point_at([second_host])
        _meet(cluster, [joiner, second], first)


def _meet(cluster: Cluster, agents: list[Agent], *failed: Agent) -> None:
    def obstacle() -> object:
        return not_joined(agents) or wrong_rosters(agents, agents, failed) or _misplaced(agents)

    took = wait_until("they meet", PATIENCE_SECONDS, obstacle)
    print(f"  it met the seed {took:.1f} s after the name changed")
    chorus = Chorus(cluster, agents)
    chorus.sing(agents)
    chorus.hear(agents)


def _misplaced(agents: list[Agent]) -> list[object]:
    truth = {agent.name: f"{agent.host.address}:{PEER_PORT}" for agent in agents}
    listed = (member for agent in agents for member in agent.get("/v1/members"))
    return [each for each in listed if each["addr"] != truth.get(each["name"], each["addr"])]
