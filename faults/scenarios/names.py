"""Seeds and members that are known only by a name."""

import time

from lab.agent import (
    PATIENCE_SECONDS,
    PEER_PORT,
    Agent,
    Cluster,
    not_joined,
    not_ready,
    wrong_rosters,
)
from lab.host_name import HostName
from lab.name_server import asking, name_server
from lab.network import Host, Network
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


def silent_name_server(cluster: Cluster) -> None:
    """The first of two name servers is silent, so that every look-up takes 6 s."""
    with Network(5) as network:
        home, patient_host, hasty_host, silent, working = network.hosts
        silent.drop("udp dport 53")
        wrapper = asking([silent, working], cluster.directory / "resolv.conf")
        with name_server(working, home):
            seed = cluster.start("seed", home, bind=EVERY_ADDRESS)
            assert seed.addresses
            patient = cluster.start("patient", patient_host, "--join", SEED_NAME, wrapper=wrapper)
            seeds = f"a.{SEED_NAME},b.{SEED_NAME},{home.address}"
            hasty = cluster.start("hasty", hasty_host, "--join", seeds, wrapper=wrapper)
            wait_until("no look-up delays another seed", 3, lambda: not_joined([hasty]))
            took = wait_until("the second server is asked", 20, lambda: not_joined([patient]))
            print(f"  it joined by name after {took:.1f} s")


def two_addresses(cluster: Cluster) -> None:
    """Names with two addresses: of a node that is its own seed, and of a member that dies."""
    with Network(3) as network:
        home, other, silent = network.hosts
        home.ip("address add fd00::1/64 dev eth0 nodad")
        name = HostName(SEED_NAME, cluster.directory / "hosts")
        name.point_at([home, Host("fd00::1", home.namespace)])
        flags = ["--join", SEED_NAME]
        seed = cluster.start("seed", home, *flags, bind=EVERY_ADDRESS, wrapper=name.wrapper)
        wait_until("its only seed is itself", 10, lambda: not_ready([seed]))
        seed.stop()

        silent.drop(f"tcp dport {PEER_PORT}")
        name.point_at([silent, other])
        first = cluster.start("first", home, bind=EVERY_ADDRESS, wrapper=name.wrapper)
        flags = ["--join", home.address, "--advertise", SEED_NAME]
        second = cluster.start("second", other, *flags, bind=EVERY_ADDRESS)
        wait_until("they meet", 10, lambda: wrong_rosters([first, second], [first, second]))
        killed = time.monotonic()
        second.kill()
        took = wait_until(
            "the verdict", 10, lambda: wrong_rosters([first], [first], [second]), since=killed
        )
        # The first address times out after 2 s. A suspect has until 3.5 s.
        assert took > 3, f"a refusal at one of two addresses made it failed after {took:.1f} s"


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
