"""The limits on time: whoever says too little is given up on, neither early nor late."""

import socket
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from lab.agent import PATIENCE_SECONDS, Agent, Cluster
from lab.network import Host
from lab.process import wait_until
from scenarios.refusals import CAP, QUICK_SECONDS, last_words

# The kernel rounds a timer of a minute up by as much as an eighth.
SLACK_SECONDS = 10
# From linux/tcp.h. A socket in this mode closes without a packet.
TCP_REPAIR = 19


@contextmanager
def running(cluster: Cluster) -> Iterator[None]:
    """Starts the waits, and at its end sees that each was ended in its time."""
    password, key, certificate = (cluster.directory / name for name in ("password", "pem", "crt"))
    password.write_text("secret")
    openssl = ["openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj=/CN=a", "-keyout"]
    subprocess.run([*openssl, key, "-out", certificate], check=True, capture_output=True)
    here = Host.here()
    plain = cluster.start("plain", here, "--password-file", str(password), wrapper=CAP)
    tls = cluster.start("tls", here, f"--tls-cert={certificate}", f"--tls-key={key}", wrapper=CAP)
    deserted = cluster.start("deserted", here, wrapper=CAP)
    for request in (b"*11\r\n", b"*2\r\n$4\r\nAUTH\r\n$16385\r\n"):
        assert b"Protocol error" in last_words(plain, "resp", request)
    member = cluster.enter_context(plain.redis())
    member.call("AUTH", "secret")

    stalled = b"PUT /v1/kv/k HTTP/1.1\r\nauthorization: Bearer secret\r\ncontent-length: 2\r\n\r\nx"
    with ThreadPoolExecutor(7) as pool:
        waits = [
            (10, pool.submit(_silent_client, tls, "resp", b"", b"")),
            (30, pool.submit(_silent_client, plain, "http", b"GET / HT", b"")),
            (30, pool.submit(_silent_client, plain, "http", stalled, b"408")),
            (60, pool.submit(_silent_client, plain, "resp", b"PING\r\n", b"NOAUTH")),
            (60, pool.submit(_vanished_client, deserted)),
            (5, pool.submit(_silent_agent, cluster, "no agent at", connects=False)),
            (30, pool.submit(_silent_agent, cluster, "does not answer", connects=True)),
        ]
        yield
        for limit, wait in waits:
            assert limit <= wait.result() < limit + SLACK_SECONDS, (limit, wait.result())
    # However long it was idle, a client that resets has its minute to give the password again.
    assert member.call("RESET") == b"RESET"
    time.sleep(0.1)
    assert member.call("AUTH", "secret") == b"OK"


def _silent_client(agent: Agent, port: str, request: bytes, answer: bytes) -> float:
    started = time.monotonic()
    assert answer in last_words(agent, port, request, PATIENCE_SECONDS + QUICK_SECONDS)
    return time.monotonic() - started


def _vanished_client(agent: Agent) -> float:
    started = time.monotonic()
    with agent.redis() as subscriber:
        subscriber.subscribe("t")
        # Acknowledges now, or the agent would resend its reply and find the socket closed at once.
        subscriber.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        subscriber.connection.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, 1)
    with agent.redis() as client:
        goal, seconds = "the subscriber is dropped", 2 * PATIENCE_SECONDS
        return wait_until(goal, seconds, lambda: client.call("PUBSUB", "CHANNELS"), since=started)


def _silent_agent(cluster: Cluster, reason: str, *, connects: bool) -> float:
    """Runs a command against a port that accepts nothing. The kernel queues one connection."""
    with socket.create_server(("127.0.0.1", 0), backlog=0) as port, socket.socket() as earlier:
        if not connects:
            earlier.connect(port.getsockname())
        command = [*CAP, str(cluster.binary), "status", "--agent", str(port.getsockname()[1])]
        started = time.monotonic()
        ended = subprocess.run(command, capture_output=True, timeout=PATIENCE_SECONDS)
        assert ended.returncode == 1 and reason in ended.stderr.decode(), ended
        return time.monotonic() - started
