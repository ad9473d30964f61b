"""Runs that the Rust harness measures: libraries in its own process, servers through clients."""

import socket
import subprocess
import threading
from collections.abc import Sequence

from lab.agent import Agent, Cluster
from lab.network import Host
from lab.process import Process, wait_until

from runner import distance
from runner.programs import AGENT, CLIENTS, SCRATCH, Built

Figures = dict[str, float]

NODES = 16
# Brokers drop a subscriber that falls far behind, so their clients keep to a window.
BROKER_WINDOW = 4096
BROKER_PORT = 4000
RETENTION_MIB = 64


def harness(program: Built, seconds: float, /, **settings: object) -> Figures:
    arguments = [f"{name}={value}" for name, value in {"seconds": seconds, **settings}.items()]
    output = subprocess.check_output([program.path, *arguments], text=True, timeout=seconds + 120)
    figures = {name: float(value) for name, value in map(str.split, output.splitlines())}
    if figures.get("excused", 0) != settings.get("killed", 0):
        raise ConnectionError(f"{figures['excused']:.0f} subscribers were disconnected")
    return figures


def far_apart(program: Built, seconds: float, **settings: object) -> Figures:
    with distance.link(one_way_seconds=0.050):
        return harness(program, seconds, host=distance.NEAR, via=distance.FAR, **settings)


def redis_server(seconds: float) -> Figures:
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(BROKER_PORT), "--save", ""]
    command += ["--client-output-buffer-limit", "pubsub 0 0 0"]
    return _broker(command, seconds, "redis")


def nats_server(seconds: float) -> Figures:
    command = ["nats-server", "--addr", "127.0.0.1", "--port", str(BROKER_PORT)]
    return _broker(command, seconds, "nats")


def one_agent(seconds: float) -> Figures:
    with Cluster(AGENT.path, SCRATCH / "agents") as cluster:
        agent = cluster.start("n0", Host.here())
        return _clients([agent], seconds, window=BROKER_WINDOW)


def many_agents(seconds: float, warmup: float = 2) -> Figures:
    with Cluster(AGENT.path, SCRATCH / "agents") as cluster:
        agents = cluster.form([Host.here()] * NODES)
        figures = _clients(agents, seconds, warmup=warmup)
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


def _broker(command: list[str], seconds: float, protocol: str) -> Figures:
    def refused() -> int:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", BROKER_PORT))

    with Process(Host.here(), command, SCRATCH / f"{protocol}.log"):
        wait_until(f"{command[0]} listens", 10, refused)
        servers = f"127.0.0.1:{BROKER_PORT}"
        return harness(CLIENTS, seconds, servers=servers, protocol=protocol, window=BROKER_WINDOW)
