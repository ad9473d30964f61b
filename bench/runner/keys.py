"""How many keys a second `redis-benchmark` writes to one server, and reads from it."""

import csv
import subprocess

from runner.messaging import Figures
from runner.servers import Servers

KEYS = 100_000
VALUE_BYTES = 100
CONNECTIONS = 50
PIPELINE = 32


def in_memory(servers: Servers, seconds: float) -> Figures:
    with servers() as [address]:
        _fill(address)
        return {test: _rate_for(address, test, PIPELINE, seconds) for test in ("set", "get")}


def durable(servers: Servers, seconds: float) -> Figures:
    """With and without pipelines."""
    with servers() as [address]:
        _fill(address)
        depths = {"pipelined": PIPELINE, "single": 1}
        return {name: _rate_for(address, "set", depth, seconds) for name, depth in depths.items()}


def _fill(address: str) -> None:
    """Keys are picked at random, so this writes all but one in 150 of them."""
    _rate(address, "set", 8 * PIPELINE, 5 * KEYS)


def _rate_for(address: str, test: str, depth: int, seconds: float) -> float:
    """The tool takes a count and not a time, so a short run comes first, to find the count."""
    estimate = _rate(address, test, depth, 100 * CONNECTIONS * depth)
    return _rate(address, test, depth, round(estimate * seconds))


def _rate(address: str, test: str, depth: int, requests: int) -> float:
    host, port = address.split(":")
    flags = f"-h {host} -p {port} -t {test} -n {requests} -P {depth} --csv"
    flags += f" -r {KEYS} -d {VALUE_BYTES} -c {CONNECTIONS}"
    # It exits with an error at the first error reply.
    command = ["redis-benchmark", *flags.split()]
    output = subprocess.run(command, check=True, capture_output=True, text=True, timeout=120).stdout
    return float(next(csv.DictReader(output.splitlines()))["rps"])
