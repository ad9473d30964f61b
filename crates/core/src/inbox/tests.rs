use std::time::Duration;

use super::*;
use crate::batch::Draft;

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
    let (mut inbox, mut draft) = (Inbox::new(1 << 20), Draft::default());
    let readers = ["a", "b", "b*", "c*"].map(|glob| open(&mut inbox, glob, 1));
    deliver(&mut inbox, &mut draft, &["x", "b"]);
    assert_eq!(inbox.woken().collect::<Vec<_>>(), readers[1..3]);
}

#[test]
fn other_topics_neither_hold_back_for_a_reader_nor_give_it_a_gap() {
    let (mut inbox, mut draft) = (Inbox::new(10_000), Draft::default());
    let reader = open(&mut inbox, "wanted", 1);
    (0..100).for_each(|_| deliver(&mut inbox, &mut draft, &["other"]));
    assert_eq!(inbox.backlog_bytes(NOW), 0);
    assert!(inbox.read(reader).is_none());
}

#[test]
fn a_reader_is_told_how_many_of_its_own_messages_were_evicted() {
    let (mut inbox, mut draft) = (Inbox::new(10_000), Draft::default());
    let reader = open(&mut inbox, "wanted", 1);
    (0..10).for_each(|_| deliver(&mut inbox, &mut draft, &["wanted", "other"]));
    let Some((Item::Gap(gap), None)) = inbox.read(reader) else { panic!("no gap") };
    let read = std::iter::from_fn(|| inbox.read(reader)).count() as u64;
    assert_eq!(gap, Gap { origin: Some((7, "seven".into())), missed: Some(10 - read) });
    assert!((1..10).contains(&read));
}

#[test]
fn a_reader_that_takes_nothing_stops_holding_back() {
    let (mut inbox, mut draft) = (Inbox::new(1 << 20), Draft::default());
    open(&mut inbox, "*", 1);
    deliver(&mut inbox, &mut draft, &["a"]);
    assert!(inbox.backlog_bytes(NOW + Duration::from_secs(2)) > 1000);
    assert_eq!(inbox.backlog_bytes(NOW + Duration::from_millis(2001)), 0);
}

#[test]
fn resuming_before_the_log_begins_with_a_gap() {
    let (mut inbox, mut draft) = (Inbox::new(3000), Draft::default());
    (0..5).for_each(|_| deliver(&mut inbox, &mut draft, &["a"]));
    let (late, in_time) = (open(&mut inbox, "*", 2), open(&mut inbox, "*", 5));
    assert!(matches!(inbox.read(late), Some((Item::Gap(_), None))));
    assert!(matches!(inbox.read(late), Some((Item::Batch(..), Some(4)))));
    assert!(matches!(inbox.read(in_time), Some((Item::Batch(..), Some(5)))));
}
