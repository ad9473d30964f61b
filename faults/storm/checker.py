"""Judges a history. Each check yields the violations that it finds."""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator

from storm.history import Delivery, Gap, History, Life, Write


def violations(history: History) -> list[str]:
    checks = (
        clients_were_served,
        nothing_invented,
        once_and_in_order,
        no_silent_loss,
        no_needless_gap,
        equal_stores,
        writes_kept,
        true_rosters,
    )
    return [f"{check.__name__}: {found}" for check in checks for found in check(history)]


def clients_were_served(history: History) -> Iterator[str]:
    """No agent stopped, refused a client or dropped one by itself; and the run was not empty."""
    for life in history.lives:
        yield from (f"{life.id}: {error}" for error in life.errors)
        if not life.killed and not (life.acknowledged and life.events and life.writes):
            yield f"{life.id} did not get to publish, deliver and write"


def nothing_invented(history: History) -> Iterator[str]:
    sent = {life.id: len(life.sent_at) for life in history.lives}
    for life in history.lives:
        for event in _deliveries(life):
            if event.number >= sent.get(event.publisher, 0):
                yield f"{life.id} delivered {event}, which no one published"


def once_and_in_order(history: History) -> Iterator[str]:
    for life in history.lives:
        seen: set[Delivery] = set()
        latest: dict[str, int] = {}
        for event in _deliveries(life):
            if event in seen:
                yield f"{life.id} delivered {event} twice"
            elif event.number < latest.get(event.publisher, 0):
                yield f"{life.id} delivered {event} after number {latest[event.publisher]}"
            seen.add(event)
            latest[event.publisher] = event.number


def no_silent_loss(history: History) -> Iterator[str]:
    """Missing messages have gap notices in their place, whose counts, if given, cover them.

    A life is owed what was published once it listened. If it lasted to the end, that includes all
    that any other such life published or delivered.
    """
    survivors = [life for life in history.lives if not life.killed]
    survived = Counter({life.id: life.acknowledged for life in survivors})
    for life in survivors:
        survived |= Counter({event.publisher: event.number + 1 for event in _deliveries(life)})
    for life in history.lives:
        ends = [] if life.killed else [Delivery(*end) for end in survived.items()]
        yield from _silent_holes(life, ends, history.lives)


def _silent_holes(life: Life, ends: list[Delivery], publishers: list[Life]) -> Iterator[str]:
    due = {each.id: bisect_left(each.sent_at, life.listening_at) for each in publishers}
    agent_of = {each.id: each.agent for each in publishers}
    # For each publisher, the losses that were announced since its last delivery.
    announced: dict[str, float] = defaultdict(float)
    for event in [*life.events, *ends]:
        if isinstance(event, Gap):
            for publisher, agent in agent_of.items():
                if event.origin in (None, agent):
                    announced[publisher] += math.inf if event.missed is None else event.missed
        elif event.publisher in due:
            first, noticed = due[event.publisher], announced.pop(event.publisher, 0)
            if event.number - first > noticed:
                yield (
                    f"{life.id} lacks numbers {first} to {event.number - 1} of {event.publisher}, "
                    f"and was told of {noticed:.0f}"
                )
            due[event.publisher] = event.number + 1


def no_needless_gap(history: History) -> Iterator[str]:
    if not history.outlasted_retention:
        for life in history.lives:
            gaps = (event for event in life.events if isinstance(event, Gap))
            yield from (f"{life.id} got {gap}, though all was retained" for gap in gaps)


def equal_stores(history: History) -> Iterator[str]:
    (first_agent, first), *others = history.stores.items()
    for agent, store in others:
        if differing := sorted(key for key in first | store if first.get(key) != store.get(key)):
            yield f"{agent} and {first_agent} differ in {len(differing)} keys: {differing[:5]}"


def writes_kept(history: History) -> Iterator[str]:
    """A key holds some agent's last acknowledged write to it, or one tried after that.

    An agent's own writes are ordered, also across its restarts, so none of its earlier ones can
    win. An agent that is dead at the end may have taken any of its writes with it.
    """
    writes: dict[str, dict[str, list[Write]]] = defaultdict(lambda: defaultdict(list))
    for life in history.lives:
        for write in life.writes:
            writes[write.key][life.agent].append(write)
    for agent, store in history.stores.items():
        for key in writes.keys() | store.keys():
            if store.get(key) not in _possible_values(writes[key], history):
                yield f"{agent} holds {store.get(key)!r} under {key}"


def _possible_values(writes: dict[str, list[Write]], history: History) -> set[str | None]:
    possible: set[str | None] = set()
    settled = False
    for agent, own in writes.items():
        for write in reversed(own):
            possible.add(write.value)
            if write.acknowledged and agent in history.stores:
                settled = True
                break
    return possible if settled else possible | {None}


def true_rosters(history: History) -> Iterator[str]:
    truth = {life.agent: "failed" if life.killed else "alive" for life in history.lives}
    for agent, roster in history.rosters.items():
        for member in truth | roster:
            if roster.get(member) != truth.get(member):
                yield f"{agent} lists {member} as {roster.get(member)}, not {truth.get(member)}"


def _deliveries(life: Life) -> Iterator[Delivery]:
    return (event for event in life.events if isinstance(event, Delivery))
