"""The servers that clients are measured against. Each yields the addresses of its client ports."""

import json
import shutil
import socket
import subprocess
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

from lab.agent import Cluster
from lab.network import Host
from lab.process import Process, wait_until
from lab.resp import Redis

from runner.programs import AGENT, SCRATCH

Servers = Callable[[], AbstractContextManager[list[str]]]

NODES = 16
PATIENCE_SECONDS = 60
DIRECTORY = SCRATCH / "servers"
# The first of each kind of port. The benchmarks have their network namespace to themselves.
CLIENT_PORT, TLS_PORT, CLUSTER_PORT, MONITOR_PORT = 4000, 4100, 4200, 4300


@contextmanager
def agents(*flags: str, count: int = 1) -> Iterator[list[str]]:
    with Cluster(AGENT.path, DIRECTORY) as cluster:
        yield [agent.addresses["resp"] for agent in cluster.form([Host.here()] * count, *flags)]


def durable_agent() -> AbstractContextManager[list[str]]:
    return agents("--data-dir", str(DIRECTORY / "data"))


@contextmanager
def redis(program: str, *flags: str) -> Iterator[list[str]]:
    """`program` is `redis-server` or `valkey-server`."""
    with _scratch() as stack:
        yield [_start(stack, [*_redis_command(program, 0), *flags], 0)]


@contextmanager
def valkey_cluster() -> Iterator[list[str]]:
    """It has no slots, which `PUBLISH` does not need."""
    with _scratch() as stack:
        certificate, key = _certificate()
        flags = ["--cluster-enabled", "yes", "--tls-cluster", "yes", "--tls-key-file", key]
        flags += ["--tls-cert-file", certificate, "--tls-ca-cert-file", certificate]
        addresses = []
        for at in range(NODES):
            own = ["--tls-port", str(TLS_PORT + at), "--cluster-port", str(CLUSTER_PORT + at)]
            own += ["--cluster-config-file", f"nodes-{at}.conf"]
            addresses.append(
                _start(stack, [*_redis_command("valkey-server", at), *flags, *own], at)
            )
        clients = [stack.enter_context(Redis(_connect(CLIENT_PORT + at))) for at in range(NODES)]
        for at, client in enumerate(clients):
            for other in range(at):
                ports = str(TLS_PORT + other), str(CLUSTER_PORT + other)
                client.call("CLUSTER", "MEET", "127.0.0.1", *ports)

        def is_linked(client: Redis) -> bool:
            nodes = str(client.call("CLUSTER", "NODES"))
            return nodes.count(" connected") == NODES and "handshake" not in nodes

        wait_until("a full mesh", PATIENCE_SECONDS, lambda: not all(map(is_linked, clients)))
        yield addresses


@contextmanager
def nats() -> Iterator[list[str]]:
    with _scratch() as stack:
        yield [_start(stack, ["nats-server", "--addr", "127.0.0.1", "--port", str(CLIENT_PORT)], 0)]


@contextmanager
def nats_cluster() -> Iterator[list[str]]:
    with _scratch() as stack:
        certificate, key = _certificate()
        addresses = []
        for at in range(NODES):
            cluster = {
                "name": "bench",
                "listen": f"127.0.0.1:{CLUSTER_PORT + at}",
                "routes": [f"nats://127.0.0.1:{CLUSTER_PORT + other}" for other in range(at)],
                "tls": {"cert_file": certificate, "key_file": key, "ca_file": certificate},
            }
            ports = {"listen": CLIENT_PORT + at, "http": MONITOR_PORT + at}
            settings = {name: f"127.0.0.1:{port}" for name, port in ports.items()}
            config = DIRECTORY / f"nats-{at}.conf"
            config.write_text(json.dumps({**settings, "cluster": cluster}, indent=1))
            addresses.append(_start(stack, ["nats-server", "--config", str(config)], at))

        def is_linked(at: int) -> bool:
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(f"http://127.0.0.1:{MONITOR_PORT + at}/routez") as response:
                routes = json.load(response)["routes"]
            return len({route["remote_id"] for route in routes}) == NODES - 1

        wait_until("a full mesh", PATIENCE_SECONDS, lambda: not all(map(is_linked, range(NODES))))
        yield addresses


def _scratch() -> ExitStack:
    shutil.rmtree(DIRECTORY, ignore_errors=True)
    DIRECTORY.mkdir(parents=True)
    return ExitStack()


def _redis_command(program: str, at: int) -> list[str]:
    command = [program, "--bind", "127.0.0.1", "--port", str(CLIENT_PORT + at), "--save", ""]
    command += ["--dir", str(DIRECTORY), "--logfile", f"{at}.log"]
    return [*command, "--client-output-buffer-limit", "pubsub 0 0 0"]


def _start(stack: ExitStack, command: Sequence[str], at: int) -> str:
    def refused() -> int:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", CLIENT_PORT + at))

    stack.enter_context(Process(Host.here(), command, DIRECTORY / f"{at}.log"))
    wait_until(f"{command[0]} listens", 10, refused)
    return f"127.0.0.1:{CLIENT_PORT + at}"


def _connect(port: int) -> socket.socket:
    return socket.create_connection(("127.0.0.1", port), PATIENCE_SECONDS)


def _certificate() -> tuple[str, str]:
    """The paths of a new certificate for the loopback address, and of its key."""
    paths: list[Path] = [DIRECTORY / "certificate.pem", DIRECTORY / "key.pem"]
    command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    command += ["-nodes", "-subj", "/CN=bench", "-addext", "subjectAltName=IP:127.0.0.1"]
    certificate, key = map(str, paths)
    subprocess.run([*command, "-out", certificate, "-keyout", key], check=True, capture_output=True)
    return certificate, key
