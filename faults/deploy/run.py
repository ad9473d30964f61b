"""The scenarios `deploy` and `short-jobs`."""

import time

from deploy import procedures
from deploy.fleet import Fleet, Node
from deploy.history import OLD_KEYS
from deploy.plan import MOST_NODES, Step, plan
from lab import store
from lab.agent import PATIENCE_SECONDS, Agent, Cluster
from lab.events import events
from lab.network import Network
from storm.clients import TOPIC

TOMBSTONE_SECONDS = 2
JOBS_IN_A_STEP = 30
SMALL_CURSOR_BYTES = 200
# Two generations of nodes, and those that scaling, the jobs, a bystander and an absentee add.
HOSTS = 3 * MOST_NODES + 3


def deploy(cluster: Cluster, seed: int) -> None:
    chosen = plan(seed)
    print(f"  faults/run deploy --seed {seed}\n  {chosen}", flush=True)
    flags = [f"--tombstone-time={TOMBSTONE_SECONDS}s"] if chosen.deletions else []
    with Network(HOSTS) as network:
        fleet = Fleet(cluster, network, chosen.seeding, *flags)
        fleet.nodes += [fleet.new_node(chosen.disks) for _ in range(chosen.size)]
        bystanders = [fleet.new_node(chosen.disks)] if chosen.bystander else []
        absentees = [fleet.new_node(durable=True)] if chosen.deletions else []
        fleet.form(*bystanders, *absentees)
        if absentees:
            _delete_behind(fleet, absentees, chosen.deletions)
        time.sleep(chosen.age_seconds)
        fleet.load()
        for step in chosen.steps:
            fleet.say(str(step))
            _take(fleet, step)
            fleet.check()
        if absentees:
            fleet.say("the node that was off starts")
            fleet.start(absentees)
        fleet.finish()


def short_jobs(cluster: Cluster, count: int) -> None:
    """So many jobs that the roster comes to list hardly anyone but members that have left."""
    with Network(4) as network:
        # A cursor from before the first job must outlast the run.
        fleet = Fleet(cluster, network, "three seeds", "--retention-time=1h")
        fleet.nodes += [fleet.new_node(durable=False) for _ in range(3)]
        fleet.form()
        fleet.load()
        before = _cursor(fleet.agents[0])
        procedures.short_jobs(fleet, count)
        _resume(fleet, before)
        fleet.finish()


def _resume(fleet: Fleet, cursor: str) -> None:
    """Resumes from before the jobs on a new agent, and waits until they have left the cursor."""
    owed = {life.id for life in fleet.lives if life.is_job and life.exit_status == 0}
    jobs, longest = len(owed), 0
    with fleet.start_job("late") as agent:
        path, headers = f"/v1/topics/{TOPIC}?resume=true", {"Last-Event-ID": cursor}
        began = time.monotonic()
        with agent.request("GET", path, headers=headers) as response:
            for event in events(response):
                assert event.name != "gap", f"a subscriber that resumed got a gap: {event.data}"
                if event.name == "message":
                    owed.discard(event.data["payload"].split()[0])
                longest = max(longest, len(event.id or ""))
                if not owed and event.id and len(event.id) < SMALL_CURSOR_BYTES:
                    break
                took = time.monotonic() - began
                assert took < PATIENCE_SECONDS, f"{len(owed)} jobs are owed; the id is {event.id}"
        agent.stop()
    assert not owed, "the stream ended"
    fleet.say(
        f"{jobs:,} jobs' messages resumed; the cursor shrank from {longest:,} B in {took:.0f} s"
    )


def _cursor(agent: Agent) -> str:
    with agent.request("GET", f"/v1/topics/{TOPIC}?resume=true") as response:
        return next(events(response)).id or ""


def _delete_behind(fleet: Fleet, absentees: list[Node], count: int) -> None:
    """Stops `absentees`, deletes keys that they hold, and lets the tombstones go dormant."""
    doomed = {f"deleted/{number}": "obsolete" for number in range(count)}
    store.set_all(fleet.agents[0], doomed)
    fleet.await_count(len(OLD_KEYS) + count)
    fleet.stop(absentees)
    store.delete_all(fleet.agents[0], doomed)
    fleet.await_count(len(OLD_KEYS))
    # No client can see a tombstone go dormant. The extra second is for the sweep.
    time.sleep(TOMBSTONE_SECONDS + 1)


def _take(fleet: Fleet, step: Step) -> None:
    if step.procedure == "short jobs":
        procedures.short_jobs(fleet, JOBS_IN_A_STEP)
    for batch in step.batches:
        match step.procedure:
            case "restart":
                procedures.restart(fleet, batch)
            case "replace":
                procedures.replace(fleet, batch)
            case "scale up":
                procedures.scale_up(fleet, len(batch))
            case "scale down":
                procedures.scale_down(fleet, len(batch))
