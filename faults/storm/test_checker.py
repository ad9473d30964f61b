"""Each check passes a sound history, and fails one that is spoiled in its way."""

import unittest

from storm.checker import violations
from storm.history import Delivery, Gap, History, Life, Write


def messages(*numbers: int) -> list[Delivery | Gap]:
    return [Delivery("a.1", number) for number in numbers]


class CheckerTest(unittest.TestCase):
    def setUp(self) -> None:
        """Agent a publishes five messages, at seconds 1 to 5, and b one."""
        self.a = Life("a.1", "a", 0, [1, 2, 3, 4, 5], 5, [Delivery("b.1", 0), *messages(*range(5))])
        self.b = Life("b.1", "b", 0, [9], 1, [])
        self.a.writes = [Write("k", "old", True), Write("k", "new", True)]
        self.b.writes = [Write("gone", "x", True), Write("gone", None, True)]
        self.history = History(
            lives=[self.a, self.b],
            stores={agent: {"k": "new"} for agent in "ab"},
            rosters={agent: {"a": "alive", "b": "alive"} for agent in "ab"},
            outlasted_retention=True,
        )
        self.deliver(*messages(0, 1, 2, 3, 4))

    def deliver(self, *events: Delivery | Gap) -> None:
        self.b.events = [*events, Delivery("b.1", 0)]

    def hold(self, **store: str) -> None:
        self.history.stores = dict.fromkeys(self.history.stores, store)

    def kill_a(self) -> None:
        self.a.killed = True
        del self.history.stores["a"]
        self.history.rosters = {"b": {"a": "failed", "b": "alive"}}

    def assert_fails(self, *checks: str) -> None:
        self.assertEqual({found.split(":")[0] for found in violations(self.history)}, set(checks))

    def assert_passes(self) -> None:
        self.assertEqual(violations(self.history), [])

    def test_a_sound_history_passes(self) -> None:
        self.assert_passes()

    def test_a_dropped_client_fails(self) -> None:
        self.b.errors.append("the server closed the connection")
        self.assert_fails("clients_were_served")

    def test_an_agent_that_did_nothing_fails(self) -> None:
        self.b.writes.clear()
        self.assert_fails("clients_were_served")

    def test_a_message_that_no_one_published_fails(self) -> None:
        self.a.events.append(Delivery("c.1", 0))
        self.assert_fails("nothing_invented")

    def test_a_duplicate_fails(self) -> None:
        self.deliver(*messages(0, 1, 1, 2, 3, 4))
        self.assert_fails("once_and_in_order")

    def test_a_swap_fails_even_beside_notices(self) -> None:
        gap = Gap(None, None)
        self.deliver(*messages(0), gap, *messages(2, 1), gap, *messages(3, 4))
        self.assert_fails("once_and_in_order")

    def test_a_silent_loss_fails_at_the_head_in_the_middle_and_at_the_tail(self) -> None:
        for numbers in [(1, 2, 3, 4), (0, 1, 3, 4), (0, 1, 2, 3), ()]:
            with self.subTest(numbers):
                self.deliver(*messages(*numbers))
                self.assert_fails("no_silent_loss")

    def test_a_notice_at_the_place_of_the_loss_excuses_it(self) -> None:
        for gap in [Gap("a", 2), Gap("a", None), Gap(None, None)]:
            with self.subTest(gap):
                self.deliver(*messages(0), gap, *messages(3, 4))
                self.assert_passes()

    def test_a_notice_for_too_few_or_for_another_origin_does_not(self) -> None:
        for gap in [Gap("a", 1), Gap("b", 2)]:
            with self.subTest(gap):
                self.deliver(*messages(0), gap, *messages(3, 4))
                self.assert_fails("no_silent_loss")

    def test_a_notice_at_another_place_does_not(self) -> None:
        self.deliver(Gap("a", 2), *messages(0, 3, 4), Gap("a", 2))
        self.assert_fails("no_silent_loss")

    def test_a_late_subscriber_is_not_owed_earlier_messages(self) -> None:
        self.b.listening_at = 2.5
        self.deliver(*messages(2, 3, 4))
        self.assert_passes()

    def test_messages_that_died_with_their_publisher_are_not_owed(self) -> None:
        self.kill_a()
        self.deliver(*messages(0, 1))
        self.assert_passes()

    def test_what_a_dead_publisher_got_to_one_survivor_is_owed_to_all(self) -> None:
        self.history.lives.insert(0, Life("a.0", "a", sent_at=[1], acknowledged=1, killed=True))
        self.a.events.append(Delivery("a.0", 0))
        self.assert_fails("no_silent_loss")

    def test_a_gap_fails_while_all_is_retained(self) -> None:
        self.history.outlasted_retention = False
        self.deliver(*messages(0), Gap("a", 2), *messages(3, 4))
        self.assert_fails("no_needless_gap")

    def test_stores_that_differ_fail(self) -> None:
        self.b.writes.append(Write("k", "rival", True))
        self.history.stores["b"]["k"] = "rival"
        self.assert_fails("equal_stores")

    def test_a_lost_stale_resurrected_or_invented_value_fails(self) -> None:
        for store in [{}, {"k": "old"}, {"k": "new", "gone": "x"}, {"k": "new", "other": "y"}]:
            with self.subTest(store):
                self.hold(**store)
                self.assert_fails("writes_kept")

    def test_a_write_without_an_answer_may_or_may_not_hold(self) -> None:
        self.a.writes.append(Write("k", "unsure", False))
        self.assert_passes()
        self.hold(k="unsure")
        self.assert_passes()

    def test_a_dead_agent_may_take_its_writes_with_it(self) -> None:
        self.kill_a()
        self.hold(k="old")
        self.assert_passes()

    def test_a_wrong_missing_or_unknown_member_fails(self) -> None:
        for others in [{"a": "suspect"}, {}, {"a": "alive", "c": "alive"}]:
            with self.subTest(others):
                self.history.rosters["b"] = {"b": "alive"} | others
                self.assert_fails("true_rosters")

    def test_a_dead_agent_listed_as_alive_fails(self) -> None:
        self.kill_a()
        self.history.rosters["b"]["a"] = "alive"
        self.assert_fails("true_rosters")
