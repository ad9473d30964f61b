"""Runs that the Rust harness measures: libraries in its own process, servers through clients."""

import subprocess
import threading
from collections.abc import Sequence

from lab.agent import Agent, Cluster
from lab.network import Host

from runner import distance
from runner.programs import AGENT, CLIENTS, SCRATCH, Built
from runner.servers import NODES, Servers

Figures = dict[str, float]

RETENTION_MIB = 64


def harness(program: Built, seconds: float, /, **settings: object) -> Figures:
    arguments = [f"{name}={value}" for name, value in {"seconds": seconds, **settings}.items()]
    command = ["env", *program.environment, str(program.path), *arguments]
    output = subprocess.check_output(command, text=True, timeout=seconds + 120)
    figures = {name: float(value) for name, value in map(str.split, output.splitlines())}
    if figures.get("excused", 0) != settings.get("killed", 0):
        raise ConnectionError(f"{figures['excused']:.0f} subscribers were disconnected")
    return figures


def far_apart(program: Built, seconds: float, **settings: object) -> Figures:
    with distance.link(one_way_seconds=0.050):
        return harness(program, seconds, host=distance.NEAR, via=distance.FAR, **settings)


def clients(servers: Servers, seconds: float, /, **settings: object) -> Figures:
    with servers() as addresses:
        return harness(CLIENTS, seconds, servers=",".join(addresses), **settings)


def soak(seconds: float) -> Figures:
    with Cluster(AGENT.path, SCRATCH / "agents") as cluster:
        agents = cluster.form([Host.here()] * NODES)
        figures = _clients(agents, seconds, warmup=3)
        return figures | {"memory_mib": max(agent.memory_mib("VmHWM") for agent in agents)}


def relay_killed(seconds: float) -> Figures:
    with Cluster(AGENT.path, SCRATCH / "agents") as cluster:
        agents = cluster.form([Host.here()] * NODES)
        # One second into the measured time, when the tree has long settled.
        killer = threading.Timer(2, lambda: max(agents[1:], key=_bytes_sent).kill())
        killer.start()
        try:
            return _clients(agents, seconds + 1, warmup=1, rate=20_000, killed=1)
        finally:
            killer.cancel()


def _bytes_sent(agent: Agent) -> int:
    return int(agent.get("/v1/status")["counters"]["bytes_sent"])


def _clients(agents: Sequence[Agent], seconds: float, **settings: object) -> Figures:
    servers = ",".join(agent.addresses["resp"] for agent in agents)
    return harness(CLIENTS, seconds, servers=servers, **settings)
