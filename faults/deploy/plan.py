"""How a cluster is set up and what its operator does: a function of the seed alone."""

import random
from dataclasses import dataclass
from typing import Literal, get_args

Seeding = Literal["one seed", "three seeds", "a name for all", "a first node with no --join"]
Procedure = Literal["restart", "replace", "scale up", "scale down", "short jobs"]

FEWEST_NODES = 3
MOST_NODES = 8


@dataclass(frozen=True)
class Step:
    procedure: Procedure
    batches: list[list[int]]
    """The nodes that it handles together, by their places in the cluster. Seeds come first."""

    def __str__(self) -> str:
        return " ".join([self.procedure, *map(str, self.batches)])


@dataclass(frozen=True)
class Plan:
    size: int
    seeding: Seeding
    disks: bool
    age_seconds: int
    """How long the cluster runs before the first step."""
    bystander: bool
    """Whether an extra node runs throughout. It shows lost messages, but can hide lost keys."""
    deletions: int
    """How many keys are deleted while one more node, a durable one, is off until the end."""
    steps: list[Step]

    def __str__(self) -> str:
        parts = [f"{self.size} nodes", self.seeding, "disks" if self.disks else "no disks"]
        parts += [f"{self.age_seconds} s old"] * bool(self.age_seconds)
        parts += ["a bystander"] * self.bystander
        parts += [f"{self.deletions:,} keys deleted while a node is off"] * bool(self.deletions)
        return ", ".join(parts)


def plan(seed: int) -> Plan:
    """Any four random seeds in a row cover every `Seeding`, and one in three has deletions."""
    dice = random.Random(seed)
    seedings: tuple[Seeding, ...] = get_args(Seeding)
    size = dice.randint(FEWEST_NODES, 6)
    others: list[Procedure] = ["replace", "scale up", "scale down", "short jobs"]
    procedures: list[Procedure] = ["restart", *dice.sample(others, 2)]
    dice.shuffle(procedures)
    return Plan(
        size=size,
        seeding=seedings[(seed - 1) % len(seedings)],
        disks=dice.random() < 0.4,
        age_seconds=120 if seed % 20 == 0 else dice.choice([0, 0, 0, 5, 15]),
        bystander=dice.random() < 0.25,
        deletions=dice.choice([20_000, 50_000, 100_000]) if seed % 3 == 0 else 0,
        steps=_steps(dice, procedures, size),
    )


def _steps(dice: random.Random, procedures: list[Procedure], size: int) -> list[Step]:
    steps = []
    for procedure in procedures:
        if procedure == "scale down" and size == FEWEST_NODES:
            steps.append(Step("scale up", [list(range(size, 2 * size))]))
            size *= 2
        at_once = dice.choice([1, dice.randint(1, size // 2), size // 2])
        places: list[int] = []
        match procedure:
            case "restart":
                places = dice.sample(range(size), size)
            case "replace":
                places = list(range(size))
            case "scale up":
                places = list(range(size, dice.randint(size + 1, MOST_NODES)))
                at_once = len(places)
                size += len(places)
            case "scale down":
                places = list(reversed(range(dice.randint(FEWEST_NODES, size - 1), size)))
                size -= len(places)
        batches = [places[at : at + at_once] for at in range(0, len(places), at_once)]
        steps.append(Step(procedure, batches))
    return steps
