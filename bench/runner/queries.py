"""How soon the command line has the answers of 16 agents, each of which runs a command for it."""

import statistics
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from lab.agent import Cluster
from lab.network import Host, Network
from lab.process import Process, wait_until

from runner.membership import PATIENCE_SECONDS, SETTLING_SECONDS, SerfCluster
from runner.messaging import Figures
from runner.programs import AGENT, SCRATCH
from runner.servers import NODES

QUERIES = 11
# Serf gives its handler to `sh -c`, so ours starts a shell too.
HANDLER = "echo pong"
# Long enough for Serf to end its gossip of one query before the next.
PAUSE_SECONDS = 1


def rumorwire(_seconds: float) -> Figures:
    with Network(NODES) as network, Cluster(AGENT.path, SCRATCH / "agents") as cluster:
        agents, log = cluster.form(network.hosts), cluster.directory / "answer.log"
        for agent in agents:
            answer: list[str | Path] = [AGENT.path, "answer", "ping"]
            answer += ["--agent", agent.addresses["http"], "--", "sh", "-c", HANDLER]
            cluster.enter_context(Process(agent.host, answer, log))
        wait_until("all answer", PATIENCE_SECONDS, lambda: log.read_text().count("\n") < NODES)
        asker = agents[0]
        return _measure(
            asker.host, [AGENT.path, "query", "ping", "--agent", asker.addresses["http"]]
        )


def serf(_seconds: float) -> Figures:
    with Network(NODES) as network, ExitStack() as stack:
        SerfCluster(network, stack, f"-event-handler=query:ping={HANDLER}")
        return _measure(network.hosts[0], ["serf", "query", "-no-ack", "-timeout=5s", "ping"])


def _measure(host: Host, command: Sequence[str | Path]) -> Figures:
    """The time ends with the last answer, although Serf's command goes on until its timeout."""
    time.sleep(SETTLING_SECONDS)
    times_ms, lost = [], 0
    for _ in range(QUERIES):
        started = time.monotonic()
        with Process(host, command, SCRATCH / "query.log") as query:
            answers = (time.monotonic() for line in query.output if b"pong" in line)
            arrivals = [at for _, at in zip(range(NODES), answers, strict=False)]
        lost += NODES - len(arrivals)
        if len(arrivals) == NODES:
            times_ms.append(1000 * (arrivals[-1] - started))
        time.sleep(PAUSE_SECONDS)
    if not times_ms:
        raise ConnectionError("no query had all its answers")
    return {"all_ms": statistics.median(times_ms), "lost": lost}
