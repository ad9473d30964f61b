"""Results as rows, and rows as tables."""

import math
import operator
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from runner.loads import LOADS, OURS, Load, Target
from runner.messaging import Figures

_RELATIONS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt}


@dataclass(frozen=True)
class Row:
    """One contender under one load. The three counts are sums over all its runs."""

    load: str
    contender: str
    unit: str
    median: float
    min: float
    max: float
    lost: int
    reordered: int
    faults: int
    """Payloads that came damaged, or twice."""
    runs: int

    @classmethod
    def of(cls, load: Load, contender: str, runs: Sequence[Figures]) -> "Row":
        values = [run[load.figure] for run in runs]
        spread = statistics.median(values), min(values), max(values)
        lost, reordered, faults = (
            round(sum(run.get(count, 0) for run in runs))
            for count in ("lost", "reordered", "faults")
        )
        return cls(load.name, contender, load.unit, *spread, lost, reordered, faults, len(runs))

    def flaws(self) -> str:
        counts = {"lost": self.lost, "reordered": self.reordered, "damaged or twice": self.faults}
        return ", ".join(f"{count:,} {flaw}" for flaw, count in counts.items() if count)


def figures_table(rows: Sequence[Row]) -> str:
    lines = [["Load", "Contender", "Median", "Least", "Most", "Unit", "Runs", "Flaws"]]
    for row in rows:
        spread = map(number, (row.median, row.min, row.max))
        lines.append([row.load, row.contender, *spread, row.unit, str(row.runs), row.flaws()])
    return _table(lines, numeric=range(2, 5))


def targets_table(rows: Sequence[Row]) -> str:
    lines = [["Load", "Target", "Measured", "Met"], *_verdicts(rows)]
    return _table(lines, numeric=range(2, 3)) if len(lines) > 1 else ""


def number(value: float) -> str:
    """Three significant digits, and never an exponent."""
    if value == 0 or not math.isfinite(value):
        return f"{value:.0f}"
    decimals = 2 - math.floor(math.log10(abs(value)))
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def _verdicts(rows: Sequence[Row]) -> Iterator[list[str]]:
    """A target whose other side was not run is left out."""
    by_name = {(row.load, row.contender): row for row in rows}
    for load in LOADS:
        if ours := by_name.get((load.name, OURS)):
            for target in load.targets:
                other = target.contender or target.load
                if not other:
                    yield _verdict(ours, target, ours.median, load.unit)
                elif base := by_name.get((target.load or load.name, target.contender or OURS)):
                    ratio = ours.median / base.median if base.median else math.nan
                    yield _verdict(ours, target, ratio, f"× {other}")


def _verdict(ours: Row, target: Target, measured: float, unit: str) -> list[str]:
    met = _RELATIONS[target.relation](measured, target.bound)
    verdict = f"NO: {ours.flaws()}" if ours.flaws() else "yes" if met else "NO"
    return [ours.load, f"{target.relation} {target.bound:,g} {unit}", number(measured), verdict]


def _table(lines: list[list[str]], numeric: range) -> str:
    """Markdown that also lines up on a terminal."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    rule = ["-" * (width - 1) + (":" if at in numeric else "-") for at, width in enumerate(widths)]

    def pad(at: int, cell: str) -> str:
        return cell.rjust(widths[at]) if at in numeric else cell.ljust(widths[at])

    return "".join(
        "| " + " | ".join(pad(at, cell) for at, cell in enumerate(line)) + " |\n"
        for line in [lines[0], rule, *lines[1:]]
    )
