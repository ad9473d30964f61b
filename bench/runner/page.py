"""Writes results into the manual: its tables, its plots, and the rows that both come from."""

import json
import os
import platform
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from runner import report
from runner.loads import LOADS
from runner.programs import BENCH, ROOT
from runner.report import Row

RESULTS = BENCH / "results.json"
PAGE = ROOT / "docs" / "benchmarks.md"

# For each plot: its file, its heading, and the loads that it shows.
PLOTS = (
    (
        "benchmarks.svg",
        "Deliveries a second among 16 nodes (more is better)",
        {
            "one-256": "Libraries: 256 B, one publisher",
            "all-256": "Libraries: 256 B, all 16 publish",
            "one-16k": "Libraries: 16 KiB, one publisher",
            "agents": "Servers: 256 B, one publisher",
            "agents-all": "Servers: 256 B, all 16 publish",
        },
    ),
    (
        "benchmarks-latency.svg",
        "Milliseconds from publishing to delivery among 16 nodes (less is better)",
        {
            "latency-p50": "Libraries: p50",
            "latency-p99": "Libraries: p99",
            "agents-latency-p50": "Servers: p50",
            "agents-latency-p99": "Servers: p99",
        },
    ),
    (
        "benchmarks-server.svg",
        "One server (more is better)",
        {
            "broker": "Deliveries a second: 256 B",
            "broker-16k": "Deliveries a second: 16 KiB",
            "rooms": "Deliveries a second: 100,000 channels",
            "kv-get": "Reads a second",
            "kv-set": "Writes a second",
            "kv-durable": "Synced writes a second",
        },
    ),
)
WIDTH, LABEL_WIDTH, BAR_WIDTH, LINE_HEIGHT = 720, 120, 480, 22
OUR_COLOUR, FLOOR_COLOUR, PEER_COLOUR = "#1f6feb", "#c4c9d0", "#d9822b"
PEERS = {each.name for load in LOADS for each in load.trial.contenders if each.is_peer}


def refresh(fresh: Sequence[Row]) -> None:
    """Loads that were not run keep their rows. A load that was run is replaced whole."""
    kept = [Row(**row) for row in json.loads(RESULTS.read_text())] if RESULTS.exists() else []
    rows: list[Row] = []
    for load in LOADS:
        new, old = ([row for row in source if row.load == load.name] for source in (fresh, kept))
        rows += new or old
    RESULTS.write_text(as_json(rows))
    for name, heading, titles in PLOTS:
        PAGE.with_name(name).write_text("\n".join(_plot(heading, titles, rows)) + "\n")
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


def _plot(heading: str, titles: Mapping[str, str], rows: Sequence[Row]) -> Iterator[str]:
    """Bars of the medians with their spread, each load on a linear scale of its own."""
    panels = {title: [row for row in rows if row.load == name] for name, title in titles.items()}
    height = LINE_HEIGHT * (2 + sum(2 + len(bars) for bars in panels.values()))
    yield (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
        f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#222">'
    )
    yield f'<rect width="{WIDTH}" height="{height}" fill="#fff"/>'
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
    others = FLOOR_COLOUR if row.contender == "floor" else PEER_COLOUR
    colour = others if row.contender in PEERS else OUR_COLOUR
    least, most = (LABEL_WIDTH + value * scale for value in (row.min, row.max))
    yield f'<text x="{LABEL_WIDTH - 8}" y="{y}" text-anchor="end">{row.contender}</text>'
    size = f'width="{row.median * scale:.1f}" height="16"'
    yield f'<rect x="{LABEL_WIDTH}" y="{y - 13}" {size} fill="{colour}"/>'
    yield f'<path d="M{least:.1f} {y - 5}H{most:.1f}" stroke="#222"/>'
    yield f'<text x="{most + 6:.1f}" y="{y}">{report.number(row.median)}</text>'
