"""Writes results into the manual: its tables, its plot, and the rows that both come from."""

import json
import os
import platform
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

from runner import report
from runner.loads import LOADS, OURS
from runner.programs import BENCH, ROOT
from runner.report import Row

RESULTS = BENCH / "results.json"
PAGE = ROOT / "docs" / "benchmarks.md"
PLOT = ROOT / "docs" / "benchmarks.svg"

PANELS = {
    "one-256": "256 B, one publisher",
    "all-256": "256 B, all 16 publish",
    "one-16k": "16 KiB, one publisher",
}
WIDTH, LABEL_WIDTH, BAR_WIDTH, LINE_HEIGHT = 720, 110, 490, 22


def refresh(fresh: Sequence[Row]) -> None:
    """Loads that were not run keep their rows. A load that was run is replaced whole."""
    kept = [Row(**row) for row in json.loads(RESULTS.read_text())] if RESULTS.exists() else []
    rows: list[Row] = []
    for load in LOADS:
        new, old = ([row for row in source if row.load == load.name] for source in (fresh, kept))
        rows += new or old
    RESULTS.write_text(as_json(rows))
    PLOT.write_text("\n".join(_plot(rows)) + "\n")
    text = PAGE.read_text()
    parts = {
        "machine": _machine(),
        "targets": report.targets_table(rows),
        "figures": report.figures_table(rows),
    }
    for name, part in parts.items():
        start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
        text = f"{text[: text.index(start)]}{start}\n{part}\n{text[text.index(end) :]}"
    PAGE.write_text(text)


def as_json(rows: Sequence[Row]) -> str:
    return "[\n" + ",\n".join(json.dumps(asdict(row)) for row in rows) + "\n]\n"


def _machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = model[1] if model else platform.machine()
    kernel = ".".join(platform.release().split(".")[:2])
    return f"Measured on {len(os.sched_getaffinity(0))} cores ({processor}), Linux {kernel}.\n"


def _plot(rows: Sequence[Row]) -> Iterator[str]:
    """Bars of the medians with their spread, each load on a linear scale of its own."""
    panels = {title: [row for row in rows if row.load == name] for name, title in PANELS.items()}
    height = LINE_HEIGHT * (2 + sum(2 + len(bars) for bars in panels.values()))
    yield (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
        f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#222">'
    )
    yield f'<rect width="{WIDTH}" height="{height}" fill="#fff"/>'
    heading = "Deliveries a second among 16 nodes (median, with least and most)"
    yield f'<text x="12" y="24" font-size="16">{heading}</text>'
    y = 24
    for title, bars in panels.items():
        y += 2 * LINE_HEIGHT
        yield f'<text x="12" y="{y - 4}" font-weight="bold">{title}</text>'
        for row in bars:
            y += LINE_HEIGHT
            yield from _bar(row, y, BAR_WIDTH / max(bar.max for bar in bars))
    yield "</svg>"


def _bar(row: Row, y: int, scale: float) -> Iterator[str]:
    colour = {OURS: "#1f6feb", "floor": "#c4c9d0"}.get(row.contender, "#d9822b")
    least, most = (LABEL_WIDTH + value * scale for value in (row.min, row.max))
    yield f'<text x="{LABEL_WIDTH - 8}" y="{y}" text-anchor="end">{row.contender}</text>'
    size = f'width="{row.median * scale:.1f}" height="16"'
    yield f'<rect x="{LABEL_WIDTH}" y="{y - 13}" {size} fill="{colour}"/>'
    yield f'<path d="M{least:.1f} {y - 5}H{most:.1f}" stroke="#222"/>'
    yield f'<text x="{most + 6:.1f}" y="{y}">{report.number(row.median)}</text>'
