use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::wire::batch::Draft;

const NOW: Time = Time::ZERO;

fn deliver(inbox: &mut Inbox, draft: &mut Draft, topics: &[&str]) {
    for topic in topics {
        draft.push(topic.as_bytes(), &[0; 1000]);
    }
    let batch = Arc::new(draft.seal(7, "seven", false).unwrap());
    inbox.push(Item::Batch(batch, Channel::DEFAULT), NOW);
}

fn open(inbox: &mut Inbox, glob: &str, position: u64) -> ReaderId {
    let mut filter = Filter::default();
    filter.insert(Pattern::glob(glob));
    inbox.open(filter, position, true, NOW)
}

#[test]
fn a_message_wakes_only_the_readers_that_want_it() {
    let (mut inbox, mut draft) = (Inbox::new(1 << 20, Duration::MAX), Draft::default());
    let readers = ["a", "b", "b*", "c*"].map(|glob| open(&mut inbox, glob, 1));
    deliver(&mut inbox, &mut draft, &["x", "b"]);
    assert_eq!(inbox.woken, readers[1..3]);
}

#[test]
fn other_topics_neither_hold_back_for_a_reader_nor_give_it_a_gap() {
    let (mut inbox, mut draft) = (Inbox::new(10_000, Duration::MAX), Draft::default());
    let reader = open(&mut inbox, "wanted", 1);
    (0..100).for_each(|_| deliver(&mut inbox, &mut draft, &["other"]));
    assert_eq!(inbox.backlog_at(NOW), 0);
    assert!(inbox.read(reader).is_none());
}

#[test]
fn a_reader_is_told_how_many_of_its_own_messages_were_evicted() {
    let (mut inbox, mut draft) = (Inbox::new(10_000, Duration::MAX), Draft::default());
    let reader = open(&mut inbox, "wanted", 1);
    (0..10).for_each(|_| deliver(&mut inbox, &mut draft, &["wanted", "other"]));
    let Some((Item::Gap(gap), _)) = inbox.read(reader) else { panic!("no gap") };
    let read = std::iter::from_fn(|| inbox.read(reader)).count() as u64;
    assert_eq!(gap, Gap { origin: Some((7, "seven".into())), missed: Some(10 - read) });
    assert!((1..10).contains(&read));
}

#[test]
fn a_reader_that_takes_nothing_stops_holding_back() {
    let (mut inbox, mut draft) = (Inbox::new(1 << 20, Duration::MAX), Draft::default());
    open(&mut inbox, "*", 1);
    deliver(&mut inbox, &mut draft, &["a"]);
    assert!(inbox.backlog_at(NOW + Duration::from_secs(2)) > 1000);
    assert_eq!(inbox.backlog_at(NOW + Duration::from_millis(2001)), 0);
}

#[test]
fn resuming_before_the_log_begins_with_a_gap() {
    let (mut inbox, mut draft) = (Inbox::new(3000, Duration::MAX), Draft::default());
    (0..5).for_each(|_| deliver(&mut inbox, &mut draft, &["a"]));
    let (late, in_time) = (open(&mut inbox, "*", 2), open(&mut inbox, "*", 5));
    assert!(matches!(inbox.read(late), Some((Item::Gap(_), Some(3)))));
    assert!(matches!(inbox.read(late), Some((Item::Batch(..), Some(4)))));
    assert!(matches!(inbox.read(in_time), Some((Item::Batch(..), Some(5)))));
}

#[test]
fn resuming_from_a_gap_does_not_repeat_it() {
    let (mut inbox, mut draft) = (Inbox::new(3000, Duration::MAX), Draft::default());
    let slow = open(&mut inbox, "a", 1);
    (0..5).for_each(|_| deliver(&mut inbox, &mut draft, &["a"]));
    let Some((Item::Gap(_), Some(position))) = inbox.read(slow) else { panic!("no gap") };
    let resumed = open(&mut inbox, "a", position + 1);
    assert!(matches!(inbox.read(resumed), Some((Item::Batch(..), Some(4)))));
}

#[test]
fn a_stuck_reader_that_picks_up_again_is_waited_for_again() {
    let (mut inbox, mut draft) = (Inbox::new(1 << 20, Duration::MAX), Draft::default());
    let (reader, later) = (open(&mut inbox, "*", 1), NOW + Duration::from_secs(3));
    deliver(&mut inbox, &mut draft, &["a"]);
    inbox.note_progress(reader, 0, later);
    assert_eq!(inbox.backlog_at(later), 0);
    inbox.note_progress(reader, 100_000, later);
    assert!(inbox.backlog_at(later) > 1000);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    /// The log is small and the readers are many, so that they run out of stretches.
    #[test]
    fn each_message_is_read_in_order_or_reported_lost(
        steps in vec((vec("[abc]", 0..3), 0..40usize), 0..200)
    ) {
        let (mut inbox, mut draft) = (Inbox::new(12_000, Duration::MAX), Draft::default());
        let globs = ["a", "b", "[bc]", "*"].repeat(20);
        let readers = Vec::from_iter(globs.iter().map(|glob| open(&mut inbox, glob, 1)));
        let mut owed = vec![VecDeque::new(); globs.len()];
        let read = |inbox: &mut Inbox, at: usize, owed: &mut VecDeque<u64>| {
            match inbox.read(readers[at])? {
                (Item::Gap(gap), _) => drop(owed.drain(..gap.missed.unwrap() as usize)),
                (Item::Batch(batch, _), first) => {
                    for ((topic, _), position) in batch.messages().zip(first.unwrap()..) {
                        if Pattern::glob(globs[at]).matches(topic) {
                            assert_eq!(owed.pop_front(), Some(position));
                        }
                    }
                }
            }
            Some(())
        };
        for (topics, at) in steps {
            for (topic, position) in topics.iter().zip(inbox.next_position()..) {
                draft.push(topic.as_bytes(), b"");
                let wants = globs.iter().map(|glob| Pattern::glob(glob).matches(topic.as_bytes()));
                wants.zip(&mut owed).filter(|it| it.0).for_each(|(_, owed)| owed.push_back(position));
            }
            if let Some(batch) = draft.seal(7, "seven", false) {
                inbox.push(Item::Batch(Arc::new(batch), Channel::DEFAULT), NOW);
            }
            read(&mut inbox, at, &mut owed[at]);
            prop_assert!(inbox.stretches <= 12_000 / BYTES_PER_STRETCH + globs.len() as u64);
        }
        for (at, owed) in owed.iter_mut().enumerate() {
            while read(&mut inbox, at, owed).is_some() {}
            prop_assert!(owed.is_empty());
        }
        prop_assert_eq!((inbox.stretches, inbox.lag_bytes()), (0, 0));
    }
}
