"""Judges a deploy. Each check yields the violations that it finds."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from deploy.history import OLD_KEYS, Life
from storm import checker as storm
from storm.history import Delivery, History


def faults(lives: Sequence[Life]) -> Iterator[str]:
    """The violations that waiting cannot mend, such as client errors and duplicate messages."""
    for life in lives:
        yield from (f"{life.id}: {error}" for error in life.errors)
    # The load may still run, so copy the deliveries before comparing them with what was sent.
    so_far = [replace(life, events=list(life.events)) for life in lives]
    history = History([*so_far], stores={}, rosters={}, outlasted_retention=False)
    yield from storm.nothing_invented(history)
    yield from storm.once_and_in_order(history)
    jobs = [life for life in lives if life.is_job]
    failed = [job.id for job in jobs if job.exit_status != 0]
    if failed and len(failed) * 100 >= len(jobs):
        yield f"{len(failed)} of {len(jobs)} short jobs did not exit 0: {failed[:5]}"


def missing_messages(lives: Sequence[Life]) -> Iterator[str]:
    """A process must deliver all that is sent once it listens, unless the publisher exited 1.

    That holds up to its `owed_until`, or up to any later message that it did deliver.
    """
    publishers = [life for life in lives if not life.exit_status]
    for life in lives:
        if life.is_job:
            continue
        delivered: dict[str, set[int]] = defaultdict(set)
        for event in life.events:
            if isinstance(event, Delivery):
                delivered[event.publisher].add(event.number)
        for publisher in publishers:
            got = delivered[publisher.id]
            first = bisect_left(publisher.sent_at, life.listening_at)
            end = min(bisect_left(publisher.sent_at, life.owed_until), publisher.acknowledged)
            if lost := sorted(set(range(first, max([end, *got]))) - got):
                yield f"{life.id} lacks {len(lost)} messages of {publisher.id}: {lost[:5]}"


def wrong_keys(lives: Sequence[Life], stores: Mapping[str, Mapping[str, str]]) -> Iterator[str]:
    """A key, which has one writer, holds its last acknowledged write or one tried after that."""
    possible: dict[str, set[str | None]] = {key: {value} for key, value in OLD_KEYS.items()}
    for life in lives:
        for key, value, acknowledged in life.writes:
            possible[key] = {value} if acknowledged else {value} | possible.get(key, {None})
    for agent, store in stores.items():
        keys = possible.keys() | store.keys()
        wrong = sorted(key for key in keys if store.get(key) not in possible.get(key, {None}))
        if lost := [key for key in wrong if key not in store]:
            yield f"{agent} has lost {len(lost):,} keys: {lost[:3]}"
        if stale := [key for key in wrong if key in store]:
            yield f"{agent} holds {len(stale):,} keys that were deleted or replaced: {stale[:3]}"
    held = {agent: dict(store) for agent, store in stores.items()}
    yield from storm.equal_stores(History([], held, rosters={}, outlasted_retention=False))
