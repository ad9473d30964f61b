"""The command line of `bench/run`."""

import argparse
import subprocess
import sys
from collections import defaultdict

from lab import sandbox

from runner import page, report
from runner.loads import LOADS, Contender, Load, Trial
from runner.messaging import Figures
from runner.programs import SCRATCH, Built, Installed

Plan = dict[Trial, list[Contender]]
Runs = dict[tuple[Trial, str], list[Figures]]


def main() -> int:
    options = _options()
    loads = [load for load in LOADS if any(_names(word, load) for word in options.loads or [""])]
    plan = {load.trial: _contenders(load.trial, options.contender) for load in loads}
    if not sandbox.inside():
        sandbox.require()
        if not options.no_build:
            _build(plan)
    if options.build_only:
        return 0
    sandbox.enter()

    runs, failures = _run(plan, options.repeats, options.seconds)
    rows = [
        report.Row.of(load, contender.name, runs[load.trial, contender.name])
        for load in loads
        for contender in plan[load.trial]
        if runs[load.trial, contender.name]
    ]
    if options.json:
        print(page.as_json(rows), end="")
    else:
        print(report.figures_table(rows), report.targets_table(rows), sep="\n", end="")
    if options.docs:
        page.refresh(rows)
    for failure in failures:
        _say(failure)
    return 1 if failures else 0


def _options() -> argparse.Namespace:
    contenders = {contender.name for load in LOADS for contender in load.trial.contenders}
    parser = argparse.ArgumentParser(
        prog="bench/run",
        description="Builds and runs the named loads, or all. docs/benchmarks.md has the method.",
        epilog="Loads: " + ", ".join(load.name for load in LOADS),
    )
    add = parser.add_argument
    add("loads", nargs="*", metavar="LOAD", help="a load, or the first word of several: latency")
    add("--json", action="store_true", help="print JSON instead of tables")
    add("-c", "--contender", action="append", choices=sorted(contenders), help="repeatable")
    add(
        "-r", "--repeats", type=int, help="runs of each contender (3 or 5; 1 for the longest loads)"
    )
    add("-s", "--seconds", type=float, help="measured time of each run (2; idle 60; soak 120)")
    add("--docs", action="store_true", help="write the figures and the plots into the manual")
    building = parser.add_mutually_exclusive_group().add_argument
    building("--build-only", action="store_true", help="build what the loads need, and stop")
    building("--no-build", action="store_true", help="run what was built before")
    options = parser.parse_args()
    for word in options.loads:
        if not any(_names(word, load) for load in LOADS):
            parser.error(f"there is no load {word}. {parser.epilog}")
    if any(value is not None and not value > 0 for value in (options.repeats, options.seconds)):
        parser.error("--repeats and --seconds must be above 0")
    return options


def _names(word: str, load: Load) -> bool:
    return word in ("", load.name) or load.name.startswith(f"{word}-")


def _contenders(trial: Trial, named: list[str] | None) -> list[Contender]:
    if named:
        return [contender for contender in trial.contenders if contender.name in named]
    return [contender for contender in trial.contenders if not contender.only_by_name]


def _build(plan: Plan) -> None:
    needs = (need for contenders in plan.values() for each in contenders for need in each.needs)
    for program in dict.fromkeys(needs):
        if isinstance(program, Built):
            try:
                program.build()
            except (OSError, subprocess.CalledProcessError) as error:
                sys.exit(f"cannot build {program.name}: {error}")


def _run(plan: Plan, repeats: int | None, seconds: float | None) -> tuple[Runs, list[str]]:
    """Contenders take turns, so that a slow minute of the machine meets them all."""
    SCRATCH.mkdir(parents=True, exist_ok=True)
    runs: Runs = defaultdict(list)
    failures = []
    for trial, contenders in plan.items():
        present = [contender for contender in contenders if _is_installed(contender)]
        for repeat in range(repeats or trial.repeats):
            for contender in present:
                label = f"{trial.name}, {contender.name}, run {repeat + 1}"
                try:
                    figures = contender.run(seconds or trial.seconds)
                except (OSError, subprocess.SubprocessError) as error:
                    if contender.is_peer and getattr(error, "returncode", 0) < 0:
                        _say(f"NO FIGURE: {label} crashed")
                    else:
                        failures.append(f"FAILED: {label}: {error}")
                        _say(failures[-1])
                    continue
                shown = (f"{name}={report.number(each)}" for name, each in figures.items() if each)
                _say(f"{label}: {' '.join(shown)}")
                if contender.is_peer and (figures.get("lost") or figures.get("stalls")):
                    _say(f"NO FIGURE: {label} lost messages or stalled")
                else:
                    runs[trial, contender.name].append(figures)
    return runs, failures


def _is_installed(contender: Contender) -> bool:
    for need in contender.needs:
        if isinstance(need, Installed) and need.missing():
            _say(f"SKIPPED: {contender.name}, as {need.package} is not installed")
            return False
    return True


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


if __name__ == "__main__":
    sys.exit(main())
