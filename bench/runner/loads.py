"""Every load, the settings of its contenders, and its targets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from runner import keys, membership, messaging, queries, servers, simulators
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
    OPENSSL,
    REDIS,
    REDIS_BENCHMARK,
    SERF,
    SERIAL_ZENOH,
    VALKEY,
    ZENOH,
    Built,
    Program,
)
from runner.servers import Servers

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

    @property
    def is_peer(self) -> bool:
        """Whether it is another system than Rumorwire."""
        return AGENT not in self.needs and LIBRARY not in self.needs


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


def _broadcast(
    name: str, zenoh: Mapping[str, object], iroh_window: int, gossipsub_window: int, **load: object
) -> Trial:
    zenoh_program = SERIAL_ZENOH if "publishers" in load else ZENOH
    contenders = (
        _ours(**load),
        _in_process("floor", FLOOR, warmup=0.5, **load),
        _in_process("zenoh", zenoh_program, warmup=0.5, **zenoh, **load),
        _in_process("iroh-gossip", IROH, window=iroh_window, active_view=3, warmup=0.5, **load),
        _in_process("gossipsub", GOSSIPSUB, window=gossipsub_window, warmup=0.5, **load),
    )
    return Trial(name, contenders, repeats=5)


def _served(name: str, needs: tuple[Program, ...], start: Servers, **load: object) -> Contender:
    return Contender(name, (*needs, CLIENTS), partial(messaging.clients, start, **load))


def _one_server(
    name: str, window: int, valkey_window: int, *others: Contender, **load: object
) -> Trial:
    valkey = partial(servers.redis, VALKEY.name)
    contenders = (
        _served(OURS, (AGENT,), servers.agents, window=window, **load),
        _served("valkey-server", (VALKEY,), valkey, window=valkey_window, **load),
    )
    return Trial(name, (*contenders, *others), repeats=5)


def _clusters(name: str, nats_window: int, valkey_window: int, **load: object) -> Trial:
    """The agents have flow control, and so need no window."""
    agents = partial(servers.agents, count=servers.NODES)
    ours = {"warmup": 1 if "rate" in load else 3, **load}
    nats = {"window": nats_window, "protocol": "nats", **load}
    valkey = {"window": valkey_window, **load}
    contenders = (
        _served(OURS, (AGENT,), partial(agents, "--threads=1"), **ours),
        _served("two-threads", (AGENT,), partial(agents, "--threads=2"), **ours),
        _served("nats-cluster", (NATS, OPENSSL), servers.nats_cluster, **nats),
        _served("valkey-cluster", (VALKEY, OPENSSL), servers.valkey_cluster, **valkey),
    )
    return Trial(name, contenders, repeats=5)


def _keys(name: str, run: Callable[[Servers, float], Figures], ours: Servers, *flags: str) -> Trial:
    valkey = partial(servers.redis, VALKEY.name, *flags)
    contenders = (
        Contender(OURS, (AGENT, REDIS_BENCHMARK), partial(run, ours)),
        Contender("valkey-server", (VALKEY, REDIS_BENCHMARK), partial(run, valkey)),
    )
    return Trial(name, contenders, repeats=5)


def _far_apart(name: str, program: Built) -> Contender:
    return Contender(name, (program,), partial(messaging.far_apart, program, nodes=2, warmup=2))


def _simulated(nodes: int, repeats: int, *others: Contender) -> Trial:
    ours = Contender(OURS, (AGENT,), partial(simulators.rumorwire, nodes=nodes))
    return Trial(f"sim-{nodes}", (ours, *others), repeats=repeats)


# Each peer has the settings with which it was fastest and lost nothing. See docs/benchmarks.md.
ONE = _broadcast("one-256", {"queue": 16}, iroh_window=128, gossipsub_window=1024)
ALL = _broadcast("all-256", {"queue": 2}, iroh_window=64, gossipsub_window=16, publishers=16)
LARGE = _broadcast("one-16k", {"queue": 16}, iroh_window=16, gossipsub_window=256, payload=16384)
PACED = _broadcast("latency", {"lowlatency": "true"}, iroh_window=0, gossipsub_window=0, rate=200)
SOAK = Trial(
    "soak",
    (
        Contender(OURS, (AGENT, CLIENTS), messaging.soak),
        replace(_in_process("iroh-gossip", IROH, window=128, active_view=3), only_by_name=True),
    ),
    seconds=120,
)
MANY = Trial("scale-160", (_ours(nodes=160),))
REDIS_SERVER = _served("redis-server", (REDIS,), partial(servers.redis, REDIS.name), window=4096)
NATS_SERVER = _served("nats-server", (NATS,), servers.nats, protocol="nats", window=4096)
ONE_THREAD = _served(
    "one-thread", (AGENT,), partial(servers.agents, "--threads=1"), publishers=16, window=256
)
BROKER = _one_server("broker", 4096, 4096, REDIS_SERVER, NATS_SERVER)
CONTENDING = _one_server("broker-all", 256, 256, ONE_THREAD, publishers=16)
BROKER_LARGE = _one_server("broker-16k", window=32, valkey_window=64, payload=16384)
ROOMS = _one_server("rooms", window=16384, valkey_window=65536, job="rooms", publishers=4)
KEYS = _keys("kv", keys.in_memory, servers.agents)
SYNC_ALWAYS = ("--appendonly", "yes", "--appendfsync", "always")
DURABLE = _keys("kv-durable", keys.durable, servers.durable_agent, *SYNC_ALWAYS)
FAR = Trial("far", (_far_apart(OURS, LIBRARY), _far_apart("floor", FLOOR)))
AGENTS = _clusters("agents", nats_window=4096, valkey_window=4096)
AGENTS_ALL = _clusters("agents-all", nats_window=1024, valkey_window=256, publishers=16)
AGENTS_PACED = _clusters("agents-latency", nats_window=0, valkey_window=0, rate=200)
RELAY = Trial("relay-killed", (Contender(OURS, (AGENT, CLIENTS), messaging.relay_killed),))
ROSTER = Trial(
    "roster",
    (Contender(OURS, (AGENT,), membership.rumorwire), Contender("serf", (SERF,), membership.serf)),
    seconds=60,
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
WRITES = "writes/s"
BELOW_ALL = tuple(Target("<", 1, peer) for peer in ("zenoh", "iroh-gossip", "gossipsub"))
TIMES_IROH = Target("≥", 20, "iroh-gossip")
TIMES_CLUSTERS = (Target("≥", 6, "nats-cluster"), Target("≥", 12, "valkey-cluster"))


def _of_valkey(share: float) -> tuple[Target]:
    return (Target("≥", share, "valkey-server"),)


LOADS = (
    Load(
        "one-256",
        ONE,
        "rate",
        RATE,
        (Target("≥", 3.5, "zenoh"), Target("≥", 0.8, "floor"), TIMES_IROH),
    ),
    Load("all-256", ALL, "rate", RATE, (Target("≥", 0.75, "floor"), TIMES_IROH)),
    Load("one-16k", LARGE, "rate", RATE, (Target("≥", 0.85, "floor"),)),
    Load("latency-p50", PACED, "p50_ms", "ms", (*BELOW_ALL, Target("≤", 1.5, "floor"))),
    Load("latency-p99", PACED, "p99_ms", "ms", BELOW_ALL),
    Load("agents", AGENTS, "rate", RATE, TIMES_CLUSTERS),
    Load("agents-all", AGENTS_ALL, "rate", RATE),
    Load("agents-latency-p50", AGENTS_PACED, "p50_ms", "ms", (Target("<", 1, "valkey-cluster"),)),
    Load("agents-latency-p99", AGENTS_PACED, "p99_ms", "ms"),
    Load("broker", BROKER, "rate", RATE, (Target("≥", 1, "redis-server"),)),
    Load("broker-all", CONTENDING, "rate", RATE),
    Load("broker-16k", BROKER_LARGE, "rate", RATE, _of_valkey(1)),
    Load("rooms", ROOMS, "rate", RATE, _of_valkey(1)),
    Load("kv-get", KEYS, "get", "reads/s", _of_valkey(0.9)),
    Load("kv-set", KEYS, "set", WRITES, _of_valkey(0.5)),
    Load("kv-durable", DURABLE, "single", WRITES, _of_valkey(0.6)),
    Load("kv-durable-piped", DURABLE, "pipelined", WRITES),
    Load("wire-one", ONE, "wire", "B/payload B", (Target("≤", 1.10),)),
    Load("wire-all", ALL, "wire", "B/payload B", (Target("≤", 1.25),)),
    Load("soak-drift", SOAK, "drift", "last/first", (Target("≥", 0.9), Target("≤", 1.1))),
    Load("soak-clients", SOAK, "own_drift", "last/first"),
    Load("soak-memory", SOAK, "memory_mib", "MiB", (Target("≤", messaging.RETENTION_MIB + 32),)),
    Load("scale-16", ONE, "cpu_ns", "CPU ns/delivery"),
    Load("scale-160", MANY, "cpu_ns", "CPU ns/delivery", (Target("≤", 1.5, load="scale-16"),)),
    Load("far", FAR, "rate", RATE, (Target("≥", 0.8, "floor"),)),
    Load("relay-killed", RELAY, "pause_ms", "ms"),
    Load("idle-memory", ROSTER, "memory_mib", "MiB", (Target("<", 15),)),
    Load("idle-cpu", ROSTER, "cpu_percent", "% of a core", (Target("<", 0.5),)),
    Load("idle-wire", ROSTER, "sent", "B/s", (Target("≤", 2000), Target("≤", 1.5, "serf"))),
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
