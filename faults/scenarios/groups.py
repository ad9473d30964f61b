"""A fixed group is split in two."""

from lab.agent import GAP_CHANNEL, Agent, Cluster, wrong_rosters
from lab.network import Network
from lab.process import wait_until


def majority(cluster: Cluster) -> None:
    """Of five split 3 | 2 under majority-ack, only the three deliver until the split heals."""
    with Network(5) as network:
        flags = ["--protocol", "majority-ack", "--group", "n0,n1,n2,n3,n4"]
        agents = cluster.form(network.hosts, *flags)
        three, two = agents[:3], agents[3:]
        subscribers = {
            agent: cluster.enter_context(agent.redis()).subscribe(GAP_CHANNEL, "commands")
            for agent in agents
        }

        def hear(listeners: list[Agent], speakers: list[Agent]) -> None:
            for agent in listeners:
                heard = sorted(subscribers[agent].message() for _ in speakers)
                assert heard == [("commands", it.name) for it in speakers], f"{agent.name}: {heard}"

        network.split([agent.host for agent in two])
        for agent in agents:
            cluster.enter_context(agent.redis()).call("PUBLISH", "commands", agent.name)
        hear(three, three)
        # A protocol that believed the detector would deliver now.
        wait_until("the two give up on the three", 30, lambda: wrong_rosters(two, two, three))
        delivered = [agent.get("/v1/status")["counters"]["delivered"] for agent in agents]
        assert delivered == [3, 3, 3, 0, 0], delivered

        network.heal()
        hear(three, two)
        hear(two, agents)
