"""Packets are dropped without a reset, and then flow again."""

import time

from lab.agent import Cluster, wrong_rosters
from lab.network import Network
from lab.process import wait_until
from scenarios.chorus import Chorus

CUT_SECONDS = 20


def cut_off(cluster: Cluster) -> None:
    """A node that was cut off gets all that it missed, and the others what it published."""
    with Network(8) as network:
        agents = cluster.form(network.hosts)
        alone, others = agents[3], agents[:3] + agents[4:]
        chorus = Chorus(cluster, agents)
        chorus.sing(agents)
        chorus.hear(agents)

        network.split([alone.host])
        end = time.monotonic() + CUT_SECONDS
        while time.monotonic() < end:
            chorus.sing(agents)
            time.sleep(0.05)
        assert alone.get("/v1/status")["neighbors"] == [], "the cut did not isolate the node"

        healed = network.heal()
        chorus.hear([alone, *others])
        print(f"  all had caught up {time.monotonic() - healed:.1f} s after healing")
        chorus.sing(agents)
        chorus.hear(agents)


def split(cluster: Cluster) -> None:
    """Two sides with no seed list each other as failed, and merge again unaided."""
    with Network(25) as network:
        seed, *agents = cluster.form(network.hosts)
        seed.kill()
        network.unplug(seed.host)
        wait_until("all miss the seed", 20, lambda: wrong_rosters(agents, agents, [seed]))

        few, many = agents[:4], agents[4:]

        def sides_wrong() -> str | None:
            return wrong_rosters(few, few, [*many, seed]) or wrong_rosters(many, many, [*few, seed])

        cut = network.split([agent.host for agent in few])
        took = wait_until("each side lists exactly the other as failed", 20, sides_wrong, since=cut)
        print(f"  each side listed the other as failed after {took:.1f} s")
        # Long enough for each side to refill its views and for retries to back off.
        time.sleep(CUT_SECONDS - took)
        assert not (wrong := sides_wrong()), wrong

        healed = network.heal()
        took = wait_until(
            "all list all", 15, lambda: wrong_rosters(agents, agents, [seed]), since=healed
        )
        print(f"  all listed all as alive {took:.1f} s after healing")
        chorus = Chorus(cluster, agents)
        chorus.sing(agents)
        chorus.hear(agents)
