"""A sound deploy passes, and each way of spoiling it is found."""

import unittest

from deploy import checker
from deploy.history import OLD_KEYS, Life
from storm.history import Delivery, Write


class CheckerTest(unittest.TestCase):
    def setUp(self) -> None:
        self.leaver = Life("a.1", "a", sent_at=[1, 2, 3, 4], acknowledged=3, exit_status=0)
        self.leaver.writes = [
            Write("kept", "1", acknowledged=True),
            Write("deleted", "2", acknowledged=True),
            Write("deleted", None, acknowledged=True),
            Write("kept", "3", acknowledged=False),
        ]
        self.stayer = Life("b.1", "b", listening_at=0, owed_until=9)
        self.stayer.events = [Delivery("a.1", number) for number in range(3)]
        self.lives = [self.leaver, self.stayer]
        self.store = OLD_KEYS | {"kept": "1"}
        self.stores = {"b": self.store}

    def finds(self, *texts: str) -> None:
        found = [
            *checker.faults(self.lives),
            *checker.missing_messages(self.lives),
            *checker.wrong_keys(self.lives, self.stores),
        ]
        self.assertEqual(len(found), len(texts), found)
        for text, violation in zip(texts, found, strict=True):
            self.assertIn(text, violation)

    def add_jobs(self, count: int, status: int, delivered: bool) -> None:
        for _ in range(count):
            name = f"job{len(self.lives)}"
            job = Life(name, name, sent_at=[5], acknowledged=1, exit_status=status, is_job=True)
            self.lives.append(job)
            self.stayer.events += [Delivery(name, 0)] * delivered

    def test_a_sound_deploy(self) -> None:
        self.finds()

    def test_a_clients_error(self) -> None:
        self.leaver.errors.append("nil")
        self.finds("a.1: nil")

    def test_a_lost_last_message(self) -> None:
        self.stayer.events.pop()
        self.finds("b.1 lacks 1 messages of a.1: [2]")

    def test_a_process_is_owed_only_what_came_while_it_listened(self) -> None:
        self.stayer.listening_at, self.stayer.owed_until = 1.5, 2.5
        self.stayer.events = [Delivery("a.1", 1)]
        self.finds()

    def test_a_hole_in_a_process_that_was_stopped(self) -> None:
        self.stayer.owed_until = 0
        del self.stayer.events[1]
        self.finds("lacks 1 messages of a.1: [1]")

    def test_messages_invented_repeated_and_out_of_order(self) -> None:
        self.stayer.events = [Delivery("a.1", number) for number in (0, 2, 1, 1)]
        self.stayer.events.append(Delivery("z.1", 0))
        self.finds("no one published", "after number 2", "twice")

    def test_a_job_that_exits_0_with_its_message_lost(self) -> None:
        self.add_jobs(1, status=0, delivered=False)
        self.finds("lacks 1 messages of job2")

    def test_under_one_job_in_a_hundred_may_exit_1(self) -> None:
        self.add_jobs(198, status=0, delivered=True)
        self.add_jobs(1, status=1, delivered=False)
        self.finds()
        self.add_jobs(1, status=1, delivered=False)
        self.finds("2 of 200 short jobs")

    def test_lost_keys(self) -> None:
        del self.store["old/0"], self.store["kept"]
        self.finds("b has lost 2 keys")

    def test_deleted_keys_that_return(self) -> None:
        self.store.update({"deleted": "2", "deleted/before the load": "obsolete"})
        self.finds("b holds 2 keys that were deleted")

    def test_an_unanswered_write_may_win_but_then_everywhere(self) -> None:
        self.store["kept"] = "3"
        self.finds()
        self.stores["c"] = self.store | {"kept": "1"}
        self.finds("c and b differ")
