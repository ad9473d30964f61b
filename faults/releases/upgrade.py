"""A cluster moves from a release to the present build, one node at a time and under load."""

from pathlib import Path

from deploy.fleet import Fleet, Node
from deploy.plan import Seeding
from lab.agent import Cluster
from lab.network import Network

NODES = 6


def with_disks(cluster: Cluster, released: Path) -> None:
    _upgrade(cluster, released, "three seeds", durable=True)


def without_disks(cluster: Cluster, released: Path) -> None:
    _upgrade(cluster, released, "one seed", durable=False)


def _upgrade(cluster: Cluster, released: Path, seeding: Seeding, durable: bool) -> None:
    with Network(NODES + 1) as network:
        fleet = Fleet(cluster, network, seeding)

        def move(node: Node, binary: Path) -> None:
            fleet.say(
                f"{node.name} goes to {'the release' if binary is released else 'this build'}"
            )
            fleet.stop([node])
            node.binary = binary
            fleet.start([node])
            fleet.check()

        fleet.nodes += [fleet.new_node(durable, released) for _ in range(NODES)]
        fleet.form()
        fleet.load()
        # The seeds go last, as released nodes are slow to redial a seed that has left.
        for node in reversed(fleet.nodes):
            move(node, cluster.binary)
        move(fleet.nodes[-1], released)
        fleet.finish()
