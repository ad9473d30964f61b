"""Reads server-sent events, as the standard tells a browser to."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any


@dataclass
class Event:
    name: str = ""
    data: Any = None
    id: str | None = None


def events(lines: Iterable[bytes]) -> Iterator[Event]:
    """An event that is cut off before its empty line is dropped."""
    event = Event()
    for line in lines:
        if not line.endswith(b"\n"):
            return
        field, _, value = line.decode().removesuffix("\n").partition(": ")
        match field:
            case "event":
                event.name = value
            case "data":
                event.data = json.loads(value)
            case "id":
                event.id = value
            case "":
                yield event
                event = Event()
