"""What the clients of each process saw during a deploy, and how the process ended."""

import math
from dataclasses import dataclass

from storm import history

OLD_KEYS = {f"old/{number}": f"value {number}" for number in range(200)}
"""Every node has these before the deploy begins, and no one writes to them."""


@dataclass
class Life(history.Life):
    """One agent process. Its `listening_at` is when it was first both ready and joined."""

    owed_until: float = -math.inf
    """The process must have delivered every message that was published before this time."""
    exit_status: int | None = None
    is_job: bool = False
