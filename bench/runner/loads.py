"""Every load, the settings of its contenders, and its targets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from runner import membership, messaging, queries, simulators
from runner.messaging import Figures
from runner.programs import (
    AGENT,
    CHITCHAT,
    CLIENTS,
    FLOOR,
    GOSSIPSUB,
    IROH,
    IROH_SIMULATOR,
    LIBRARY,
    NATS,
    REDIS,
    SERF,
    Built,
    Program,
)

OURS = "rumorwire"
# Warm-up bytes that fill a node's log. Until it is full, clearing new pages slows the node.
FULL_LOGS_BYTES = 2 * messaging.RETENTION_MIB << 20


@dataclass(frozen=True)
class Contender:
    name: str
    needs: tuple[Program, ...]
    run: Callable[[float], Figures]
    """Takes the seconds to measure for."""
    only_by_name: bool = False


@dataclass(frozen=True, eq=False)
class Trial:
    """One kind of run. Loads that read different figures of the same trial share its runs."""

    name: str
    contenders: tuple[Contender, ...]
    seconds: float = 2
    repeats: int = 3


@dataclass(frozen=True)
class Target:
    """A bound on Rumorwire's median, or on its ratio to another contender's or another load's."""

    relation: Literal["≥", "≤", "<"]
    bound: float
    contender: str | None = None
    load: str | None = None


@dataclass(frozen=True)
class Load:
    name: str
    trial: Trial
    figure: str
    unit: str
    targets: tuple[Target, ...] = ()


def _in_process(name: str, program: Built, **settings: object) -> Contender:
    return Contender(name, (program,), partial(messaging.harness, program, **settings))


def _ours(**load: object) -> Contender:
    warmup_bytes = 0 if "rate" in load else FULL_LOGS_BYTES
    return _in_process(OURS, LIBRARY, warmup=2, warmup_bytes=warmup_bytes, **load)


def _broadcast(name: str, iroh_window: int, gossipsub_window: int, **load: object) -> Trial:
    contenders = (
        _ours(**load),
        _in_process("iroh-gossip", IROH, window=iroh_window, active_view=3, warmup=0.5, **load),
        _in_process("gossipsub", GOSSIPSUB, window=gossipsub_window, warmup=0.5, **load),
        _in_process("floor", FLOOR, warmup=0.5, **load),
    )
    return Trial(name, contenders)


def _far_apart(name: str, program: Built) -> Contender:
    return Contender(name, (program,), partial(messaging.far_apart, program, nodes=2, warmup=2))


def _simulated(nodes: int, repeats: int, *others: Contender) -> Trial:
    ours = Contender(OURS, (AGENT,), partial(simulators.rumorwire, nodes=nodes))
    return Trial(f"sim-{nodes}", (ours, *others), repeats=repeats)


ONE = _broadcast("one-256", iroh_window=1024, gossipsub_window=256)
ALL = _broadcast("all-256", iroh_window=128, gossipsub_window=64, publishers=16)
LARGE = _broadcast("one-16k", iroh_window=16, gossipsub_window=256, payload=16384)
PACED = _broadcast("latency", iroh_window=0, gossipsub_window=0, rate=200)
SOAK = Trial(
    "soak",
    (
        Contender(OURS, (AGENT, CLIENTS), partial(messaging.many_agents, warmup=3)),
        replace(_in_process("iroh-gossip", IROH, window=1024, active_view=3), only_by_name=True),
    ),
    seconds=120,
)
MANY = Trial("scale-160", (_ours(nodes=160),))
BROKER = Trial(
    "broker",
    (
        Contender(OURS, (AGENT, CLIENTS), messaging.one_agent),
        Contender("redis-server", (REDIS, CLIENTS), messaging.redis_server),
        Contender("nats-server", (NATS, CLIENTS), messaging.nats_server),
    ),
)
FAR = Trial("far", (_far_apart(OURS, LIBRARY), _far_apart("floor", FLOOR)))
AGENTS = Trial("agents", (Contender(OURS, (AGENT, CLIENTS), messaging.many_agents),))
RELAY = Trial("relay-killed", (Contender(OURS, (AGENT, CLIENTS), messaging.relay_killed),))
ROSTER = Trial(
    "roster",
    (Contender(OURS, (AGENT,), membership.rumorwire), Contender("serf", (SERF,), membership.serf)),
    seconds=15,
)
QUERY_ALL = Trial(
    "query-all",
    (Contender(OURS, (AGENT,), queries.rumorwire), Contender("serf", (SERF,), queries.serf)),
)
QUERY_ONE = Trial(
    "query-one",
    (_ours(nodes=2, rate=200, job="query"), replace(_ours(nodes=2, rate=200), name="message")),
    repeats=5,
)
STORE = Trial("store", (_in_process(OURS, LIBRARY, job="store"), _in_process("chitchat", CHITCHAT)))
SIM_10K = _simulated(
    10_000,
    3,
    Contender("iroh-gossip", (IROH_SIMULATOR,), partial(simulators.iroh_gossip, nodes=10_000)),
)
SIM_100K = _simulated(100_000, 1)
SIM_1M = _simulated(1_000_000, 1)

RATE = "deliveries/s"
BELOW_BOTH = (Target("<", 1, "iroh-gossip"), Target("<", 1, "gossipsub"))

LOADS = (
    Load("one-256", ONE, "rate", RATE, (Target("≥", 20, "iroh-gossip"), Target("≥", 0.5, "floor"))),
    Load("all-256", ALL, "rate", RATE, (Target("≥", 20, "iroh-gossip"),)),
    Load("one-16k", LARGE, "rate", RATE, (Target("≥", 0.7, "floor"),)),
    Load("latency-p50", PACED, "p50_ms", "ms", BELOW_BOTH),
    Load("latency-p99", PACED, "p99_ms", "ms", BELOW_BOTH),
    Load("wire-one", ONE, "wire", "B/payload B", (Target("≤", 1.10),)),
    Load("wire-all", ALL, "wire", "B/payload B", (Target("≤", 1.25),)),
    Load("soak-drift", SOAK, "drift", "last/first", (Target("≥", 0.9), Target("≤", 1.1))),
    Load("soak-clients", SOAK, "own_drift", "last/first"),
    Load("soak-memory", SOAK, "memory_mib", "MiB", (Target("≤", messaging.RETENTION_MIB + 32),)),
    Load("scale-16", ONE, "cpu_ns", "CPU ns/delivery"),
    Load("scale-160", MANY, "cpu_ns", "CPU ns/delivery", (Target("≤", 1.5, load="scale-16"),)),
    Load("broker", BROKER, "rate", RATE, (Target("≥", 1, "redis-server"),)),
    Load("far", FAR, "rate", RATE, (Target("≥", 0.8, "floor"),)),
    Load("agents", AGENTS, "rate", RATE),
    Load("relay-killed", RELAY, "pause_ms", "ms"),
    Load("idle-memory", ROSTER, "memory_mib", "MiB", (Target("<", 15),)),
    Load("idle-cpu", ROSTER, "cpu_percent", "% of a core", (Target("<", 0.5),)),
    Load("idle-wire", ROSTER, "sent", "B/s", (Target("≤", 2000),)),
    Load("detect-killed", ROSTER, "killed_ms", "ms", (Target("≤", 0.2, "serf"),)),
    Load("detect-vanished", ROSTER, "vanished_ms", "ms", (Target("<", 1, "serf"),)),
    Load("query-all", QUERY_ALL, "all_ms", "ms", (Target("≤", 0.1, "serf"),)),
    Load("query-one", QUERY_ONE, "p50_ms", "ms", (Target("≤", 2.5, "message"),)),
    Load("store-one", STORE, "one_ms", "ms", (Target("≤", 0.1, "chitchat"),)),
    Load("store-10k", STORE, "bulk_ms", "ms", (Target("≤", 0.25, "chitchat"),)),
    Load("sim-10k", SIM_10K, "seconds", "s", (Target("≤", 0.1, "iroh-gossip"),)),
    Load("sim-cpu-10k", SIM_10K, "cpu_seconds", "CPU s"),
    Load("sim-cpu-100k", SIM_100K, "cpu_seconds", "CPU s", (Target("≤", 25, load="sim-cpu-10k"),)),
    Load("sim-million", SIM_1M, "memory_mib", "MiB", (Target("≤", 4096),)),
)
