"""The command line of `faults/run`."""

import argparse
import random
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from deploy import resuming as resuming_deploy
from deploy import roamers
from deploy import run as deploy
from lab import sandbox
from lab.agent import Cluster
from releases import commands, data, fleet, mixed, namespaces, traffic, upgrade
from scenarios import (
    addresses,
    crowds,
    groups,
    limits,
    memory,
    names,
    partitions,
    queries,
    resuming,
    routes,
    routes_deploy,
    routes_race,
    sharing,
    simulations,
    starts,
    subscriptions,
    tenfold,
    thin,
    zones,
)
from storm import run as storm

ROOT = Path(__file__).resolve().parents[2]
DEPLOY_SEEDS = 4

Case = Callable[[Cluster], None]

FIXED: dict[str, Case] = {
    "cut-off": partitions.cut_off,
    "split": partitions.split,
    "half-open": resuming.half_open,
    "resume-costs": resuming.costs,
    "moving-seed": names.moving_seed,
    "silent-name-server": names.silent_name_server,
    "two-addresses": names.two_addresses,
    "dial-only": addresses.dial_only,
    "moving-address": addresses.moving_address,
    "majority": groups.majority,
    "many-agents": crowds.many_agents,
    "many-answers": queries.many_answers,
    "many-clients": crowds.many_clients,
    "many-channels": subscriptions.many_channels,
    "no-descriptors": crowds.no_descriptors,
    "slow-reader": sharing.slow_reader,
    "slow-firehose": sharing.slow_firehose,
    "large-message": thin.large_message,
    "fair-link": thin.fair_link,
    "saturated-link": thin.saturated_link,
    "routes": routes.run,
    "routes-race": routes_race.run,
    "zones": zones.run,
    "limits": limits.run,
    "tenfold": tenfold.run,
    "simulations": simulations.run,
    "memory": memory.run,
    "memory-gigabyte": memory.gigabyte,
    "starts": starts.run,
}
BESIDE_A_RELEASE: dict[str, dict[str, Callable[..., None]]] = {
    "mixed": {
        "mixed": mixed.run,
        "mixed-traffic": traffic.run,
        "mixed-namespaces": namespaces.run,
        "mixed-fleet": fleet.run,
    },
    "upgrade": {"upgrade-disks": upgrade.with_disks, "upgrade-no-disks": upgrade.without_disks},
    "released-commands": {"released-commands": commands.run},
    "released-data": {"released-data": data.run},
    "routes-deploy": {"routes-deploy": routes_deploy.run},
}
NAMES = [*FIXED, *BESIDE_A_RELEASE, "deploy", "short-jobs", "storm"]


def main() -> int:
    options = _options()
    chosen = options.scenarios or NAMES
    if not options.binary and not sandbox.inside():
        build = ["cargo", "build", "--release", "--package", "rumorwire-cli"]
        subprocess.run([*build, "--target-dir", "target"], cwd=ROOT, check=True)
    if not options.released and BESIDE_A_RELEASE.keys() & chosen:
        options.released = _releases()
    if "deploy" in chosen and not sandbox.inside():
        roamers.prepare()
    sandbox.enter()
    binary = (options.binary or ROOT / "target/release/rumorwire").resolve()

    cases = [case for name in chosen for case in _cases(name, options)]
    failed = [name for name, case in cases if not _passes(name, case, binary)]
    if failed and len(cases) > 1:
        print(f"{len(failed)} of {len(cases)} FAILED: {', '.join(failed)}")
    return 1 if failed else 0


def _releases() -> list[Path]:
    """The releases' binaries. The first call builds them, before the sandbox cuts the network."""
    done = subprocess.run([ROOT / ".ci/released"], stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode:
        sys.exit("Nothing was run: the releases could not be built. Name one with --released.")
    return [Path(line) for line in done.stdout.splitlines()]


def _cases(scenario: str, options: argparse.Namespace) -> Iterator[tuple[str, Case]]:
    """The runs that make up a scenario. Each has a name, a cluster and a folder of its own."""
    if scenario in FIXED:
        yield scenario, FIXED[scenario]
    elif scenario in BESIDE_A_RELEASE:
        for number, released in enumerate(options.released, start=1):
            suffix = f"-{number}" if len(options.released) > 1 else ""
            for name, case in BESIDE_A_RELEASE[scenario].items():
                yield name + suffix, partial(case, released=released.resolve())
    elif scenario == "deploy":
        first, count = (1, DEPLOY_SEEDS) if options.seed is None else (options.seed, 1)
        for seed in range(first, first + (options.seeds or count)):
            yield f"deploy-{seed}", partial(deploy.deploy, seed=seed)
        for seed in range(first, first + max(1, (options.seeds or count) // 4)):
            yield f"deploy-resuming-{seed}", partial(resuming_deploy.run, seed=seed)
    elif scenario == "short-jobs":
        yield scenario, partial(deploy.short_jobs, count=options.jobs)
    else:
        seed = random.randrange(10**6) if options.seed is None else options.seed
        settings = storm.Settings(seed, options.seconds, options.retention)
        yield scenario, partial(storm.run, settings=settings)


def _passes(name: str, case: Case, binary: Path) -> bool:
    logs = ROOT / "target" / "faults" / name
    started = time.monotonic()
    print(f"{name}:", flush=True)
    try:
        with Cluster(binary, logs) as cluster:
            case(cluster)
    except Exception:
        traceback.print_exc()
        print(f"{name} FAILED; the agents' logs are in {logs}", flush=True)
        return False
    print(f"{name} passed in {time.monotonic() - started:.0f} s", flush=True)
    return True


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="faults/run",
        description="Runs the named scenarios, or all, in network namespaces. "
        "Needs root, iproute2 and nftables.",
    )
    add = parser.add_argument
    add("scenarios", nargs="*", metavar="SCENARIO", help=", ".join(NAMES))
    add("--binary", type=Path, help="the rumorwire to test (else it builds one)")
    add(
        "--released",
        type=Path,
        action="append",
        metavar="BINARY",
        help="a release to test it beside; repeatable (else .ci/released builds them all)",
    )
    add("--seed", type=int, help="picks a storm's faults (random), or a deploy's procedures (1)")
    add = parser.add_argument_group("deploy and short-jobs").add_argument
    add("--seeds", type=_count, help=f"how many seeds in a row ({DEPLOY_SEEDS}, or 1 with --seed)")
    add("--jobs", type=_count, default=1500, help="how many jobs short-jobs runs (1500)")
    add = parser.add_argument_group("storm").add_argument
    add("--seconds", type=int, default=600, help="how long faults go on (600)")
    add("--retention", type=int, default=15, help="seconds that agents keep messages (15)")
    options = parser.parse_args()
    if unknown := set(options.scenarios) - set(NAMES):
        parser.error(f"there is no scenario {unknown.pop()}; there are {', '.join(NAMES)}")
    for binary in [options.binary, *(options.released or [])]:
        if binary and not binary.is_file():
            parser.error(f"there is no file {binary}")
    return options


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text} is not a count of 1 or more")
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
