"""What operators do. They wait for nothing but an exit, and a 200 from `/readyz`."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from deploy.clients import record_exit
from deploy.fleet import Fleet
from deploy.history import Life
from storm.clients import publish

JOBS_AT_ONCE = 4


def restart(fleet: Fleet, places: Sequence[int]) -> None:
    nodes = [fleet.nodes[place] for place in places]
    fleet.stop(nodes)
    fleet.start(nodes)


def replace(fleet: Fleet, places: Sequence[int]) -> None:
    """Starts the successors, and then stops the old nodes. A seed's successor is a seed."""
    old = [fleet.nodes[place] for place in places]
    old_seeds = [node for node in old if node in fleet.seeds]
    for place, node in zip(places, old, strict=True):
        fleet.nodes[place] = fleet.new_node(node.durable)
    fleet.start([fleet.nodes[place] for place in places], also_join=old_seeds)
    fleet.stop(old)


def scale_up(fleet: Fleet, count: int) -> None:
    added = [fleet.new_node(fleet.nodes[0].durable) for _ in range(count)]
    fleet.nodes += added
    fleet.start(added)


def scale_down(fleet: Fleet, count: int) -> None:
    fleet.stop([fleet.nodes.pop() for _ in range(count)])


def short_jobs(fleet: Fleet, count: int) -> None:
    """Each starts a node, publishes once, and sends SIGTERM without waiting for anything."""

    def job(life: Life) -> None:
        with fleet.start_job(life.agent) as agent, agent.redis() as client:
            publish(client, life)
            agent.child.terminate()
            record_exit(agent, life, time.monotonic())

    first = len(fleet.lives)
    jobs = [Life(f"job{at}", f"job{at}", is_job=True) for at in range(first, first + count)]
    fleet.lives += jobs
    with ThreadPoolExecutor(JOBS_AT_ONCE) as pool:
        list(pool.map(job, jobs))
    fleet.say(f"{sum(job.exit_status == 0 for job in jobs):,} of {count:,} short jobs exited 0")
