"""What the two simulators need to build an overlay and spread 30 messages from one sender."""

import json
import os
import subprocess
import time
from pathlib import Path

from runner.messaging import Figures
from runner.programs import AGENT, IROH_SIMULATOR, SCRATCH

MESSAGES = 30
OUTPUT = SCRATCH / "simulator.out"


def rumorwire(_seconds: float, nodes: int) -> Figures:
    flags = f"--nodes {nodes} --messages {MESSAGES} --senders 1 --latency 10ms..50ms --seed 1"
    figures = _cost([AGENT.path, "sim", "run", *flags.split(), "--json"])
    reliability = json.loads(OUTPUT.read_text())["reliability"]
    return figures | {"lost": round((1 - reliability) * nodes * MESSAGES)}


def iroh_gossip(_seconds: float, nodes: int) -> Figures:
    scenario = SCRATCH / "scenario.toml"
    scenario.write_text(
        'seeds = [1]\nconfig.latency.dynamic = { min = "10ms", max = "50ms" }\n'
        f'[[scenario]]\nsim = "GossipSingle"\nnodes = {nodes}\nrounds = {MESSAGES}\n'
    )
    figures = _cost([IROH_SIMULATOR.path, "run", "--config-path", scenario, "--out-dir", SCRATCH])
    results = json.loads((SCRATCH / f"GossipSingle-n{nodes}-r{MESSAGES}.results.json").read_text())
    return figures | {"lost": round(results["average"]["mean"]["missed"] * MESSAGES)}


def _cost(command: list[str | Path]) -> Figures:
    started = time.monotonic()
    with OUTPUT.open("wb") as output:
        child = subprocess.Popen(command, stdout=output)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode != 0:
        raise subprocess.CalledProcessError(child.returncode, command)
    return {
        "seconds": time.monotonic() - started,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "memory_mib": usage.ru_maxrss / 1024,
    }
