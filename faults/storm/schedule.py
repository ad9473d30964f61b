"""Which faults strike when: a function of the seed alone."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, get_args

Kind = Literal["kill", "restart", "freeze", "partition", "one-way", "loss"]

LONGEST_SECONDS = 30
FAULTS_AT_ONCE = 3


@dataclass(frozen=True)
class Fault:
    kind: Kind
    victims: list[int]
    others: list[int]
    """Those that the victims of a one-way block cannot hear."""
    loss_percent: int

    def __str__(self) -> str:
        detail = {"one-way": f" deaf to {self.others}", "loss": f" {self.loss_percent}%"}
        return f"{self.kind} {self.victims}{detail.get(self.kind, '')}"


@dataclass(frozen=True)
class Episode:
    """Faults that overlap and heal together. The next may strike before the cluster recovers."""

    faults: list[Fault]
    seconds: float
    calm_seconds: float


def episodes(seed: int, agents: int, seconds: float) -> Iterator[Episode]:
    dice = random.Random(seed)
    kinds = _kinds(dice)
    # A short run still has three episodes or more, and so every kind of fault.
    longest = min(LONGEST_SECONDS, seconds / 3)
    while seconds > 0:
        faults = [_fault(dice, next(kinds), agents) for _ in range(dice.randint(2, FAULTS_AT_ONCE))]
        episode = Episode(faults, dice.uniform(1, max(1, longest)), dice.uniform(0, longest / 6))
        seconds -= episode.seconds + episode.calm_seconds
        yield episode


def _kinds(dice: random.Random) -> Iterator[Kind]:
    """Deals every kind before any comes again."""
    deck = get_args(Kind)
    while True:
        yield from dice.sample(deck, len(deck))


def _fault(dice: random.Random, kind: Kind, agents: int) -> Fault:
    most_victims = agents // 2 if kind in ("partition", "loss") else 4
    victims = dice.sample(range(agents), dice.randint(1, most_victims))
    rest = [agent for agent in range(agents) if agent not in victims]
    others = dice.sample(rest, dice.choice([1, len(rest) // 2, len(rest)]))
    return Fault(kind, sorted(victims), sorted(others), dice.choice([1, 5, 20, 40]))
