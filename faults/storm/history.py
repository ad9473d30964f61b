"""What the clients saw. Times are seconds on one monotonic clock."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple


class Delivery(NamedTuple):
    publisher: str
    """The id of the life that published it."""
    number: int


class Gap(NamedTuple):
    origin: str | None
    missed: int | None


class Write(NamedTuple):
    key: str
    value: str | None
    """None deletes the key."""
    acknowledged: bool


@dataclass
class Life:
    """One agent process, from its start to its kill or the end of the run."""

    id: str
    agent: str
    listening_at: float = math.inf
    """When it had a subscriber and had joined. From then on it is owed every message."""
    sent_at: list[float] = field(default_factory=list)
    """When each of its messages was handed over. The last may have got no answer."""
    acknowledged: int = 0
    events: list[Delivery | Gap] = field(default_factory=list)
    writes: list[Write] = field(default_factory=list)
    killed: bool = False
    errors: list[str] = field(default_factory=list)
    """What went wrong for its clients before any kill."""


@dataclass
class History:
    lives: list[Life]
    """In the order in which they began."""
    stores: dict[str, dict[str, str]]
    """What each running agent holds at the end."""
    rosters: dict[str, dict[str, str]]
    """The status that each running agent gives each member at the end."""
    outlasted_retention: bool
    """False if nothing can have been evicted, so that no gap has an excuse."""
