"""An agent starts however it is run, and whichever loopbacks its host has."""

import re
import shutil
import socket
import subprocess
from pathlib import Path

from lab.agent import EXIT_SECONDS, Agent, Cluster
from lab.network import Host
from lab.process import wait_until
from lab.resp import Redis

RESP, HTTP = 7461, 7462


def run(cluster: Cluster) -> None:
    for check in (_loader, _capability, _loopbacks, _no_ipv6, _half_taken):
        host = Host.create("127.0.0.1")
        host.ip("link set lo up")
        check(cluster, host)
        print(f"  {check.__name__.strip('_').replace('_', ' ')}", flush=True)


def _loader(cluster: Cluster, host: Host) -> None:
    libraries = subprocess.check_output(["ldd", cluster.binary], text=True)
    [loader] = re.findall(r"^\s*(/\S*/ld-\S+)", libraries, re.MULTILINE)
    with _start("loader", cluster, host, loader, cluster.binary, "agent") as agent:
        _ping(host, "127.0.0.1")
        agent.stop()


def _capability(cluster: Cluster, host: Host) -> None:
    """Without root's privileges, a file capability lets it open a low port."""
    binary = Path(shutil.copy(cluster.binary, cluster.directory))
    subprocess.run(["setcap", "cap_net_bind_service=ep", binary], check=True)
    plain_user = ["setpriv", "--securebits", "+noroot"]
    with _start("capability", cluster, host, *plain_user, binary, "agent", "--http=80") as agent:
        assert agent.addresses["http"] == "127.0.0.1:80" and agent.get("/v1/status")["joined"]
        agent.stop()
    binary.unlink()


def _loopbacks(cluster: Cluster, host: Host) -> None:
    with _start("loopbacks", cluster, host, cluster.binary, "agent") as agent:
        assert agent.addresses["resp"] == f"127.0.0.1:{RESP}"
        assert agent.addresses["http"] == f"127.0.0.1:{HTTP}"
        for address in ("127.0.0.1", "::1"):
            _ping(host, address)
            with _connect(host, address, HTTP) as client:
                client.sendall(b"GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n")
                assert client.recv(100).startswith(b"HTTP/1.1 200")
    flags = ["--resp", f"127.0.0.1:{RESP}"]
    with _start("one-loopback", cluster, host, cluster.binary, "agent", *flags), host.entered():
        socket.create_server(("::1", RESP), family=socket.AF_INET6).close()


def _no_ipv6(cluster: Cluster, host: Host) -> None:
    host.ip("address del ::1/128 dev lo")
    with _start("no-ipv6", cluster, host, cluster.binary, "agent") as agent:
        _ping(host, "127.0.0.1")
        agent.stop()
        assert "::1" not in agent.log.read_text()


def _half_taken(cluster: Cluster, host: Host) -> None:
    """Another program has the port on one loopback: a warning for ::1, an error for 127.0.0.1."""
    with host.entered():
        with (
            socket.create_server(("::1", RESP), family=socket.AF_INET6),
            _start("half-taken", cluster, host, cluster.binary, "agent") as agent,
        ):
            _ping(host, "127.0.0.1")
            agent.stop()
            assert f"another program listens on [::1]:{RESP}" in agent.log.read_text()
        with socket.create_server(("127.0.0.1", RESP)):
            command: list[str | Path] = [cluster.binary, "agent"]
            ended = subprocess.run(command, capture_output=True, text=True, timeout=EXIT_SECONDS)
    assert ended.returncode == 1 and f"127.0.0.1:{RESP} (--resp)" in ended.stderr, ended


def _start(name: str, cluster: Cluster, host: Host, *command: str | Path) -> Agent:
    """Runs just this command, so that the agent has its default ports."""
    agent = cluster.enter_context(Agent(name, host, command, cluster.directory / f"{name}.log"))
    wait_until(f"{name} logs or ends", EXIT_SECONDS, lambda: not agent.log.read_text())
    assert agent.addresses
    return agent


def _connect(host: Host, address: str, port: int) -> socket.socket:
    with host.entered():
        return socket.create_connection((address, port), EXIT_SECONDS)


def _ping(host: Host, address: str) -> None:
    with Redis(_connect(host, address, RESP)) as client:
        assert client.call("PING") == b"PONG"
