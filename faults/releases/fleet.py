"""Queries and `forget`, among agents that know neither."""

from pathlib import Path

from lab.agent import PATIENCE_SECONDS, Cluster
from lab.network import Host
from lab.process import Process, wait_until
from releases.namespaces import NEW_AGENTS, meet, start_old


def run(cluster: Cluster, released: Path) -> None:
    here = Host.here()
    old, join = start_old(cluster, released)
    new = [cluster.start(f"new{at}", here, join) for at in range(NEW_AGENTS)]
    meet([*old, *new])

    log = cluster.directory / "answer.log"
    for agent in new:
        command = [str(cluster.binary), "answer", "q", "--agent", agent.addresses["http"]]
        cluster.enter_context(Process(here, [*command, "--", "cat"], log))
    wait_until("all answer", PATIENCE_SECONDS, lambda: log.read_text().count("\n") < NEW_AGENTS)
    done = cluster.command(new[0], "query", "q", "hello", "--within", "30s")
    expected = [f"{agent.name}: hello" for agent in new]
    assert (done.returncode, sorted(done.stdout.splitlines())) == (0, expected), done
    assert "older release" in cluster.command(old[0], "query", "q").stderr

    dead = old.pop()
    dead.kill()
    wait_until("it fails", PATIENCE_SECONDS, lambda: new[0].roster()[dead.name] != "failed")
    assert cluster.command(new[0], "forget", dead.name).returncode == 0

    def unaware() -> list[str]:
        late = [agent for agent in new if dead.name in agent.roster()]
        return [it.name for it in late + [it for it in old if it.roster()[dead.name] != "left"]]

    wait_until("new agents drop it, and old ones list it as left", PATIENCE_SECONDS, unaware)
