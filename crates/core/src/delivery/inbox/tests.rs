use std::collections::VecDeque;
use std::sync::Arc;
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
    inbox.push(Item::published(batch, Channel::DEFAULT), NOW);
}

fn open(inbox: &mut Inbox, glob: &str, position: u64) -> ReaderId {
    let mut filter = Filter::default();
    filter.insert(Pattern::glob(glob));
    inbox.open(filter, position, true, NOW)
}

fn open_lossy(inbox: &mut Inbox, glob: &str) -> ReaderId {
    let mut filter = Filter::default();
    filter.insert(Pattern::glob(glob));
    inbox.open(filter, inbox.next_position(), false, NOW)
}

fn backlog_at(inbox: &mut Inbox, now: Time) -> u64 {
    _ = inbox.review(now);
    inbox.backlog().bytes
}

fn lagging(inbox: &Inbox) -> Option<Vec<&[u8]>> {
    let lagging = inbox.backlog().lagging.as_ref()?;
    Some(lagging.patterns().map(|pattern| &pattern.text()[..]).collect())
}

fn after(millis: u64) -> Time {
    NOW + Duration::from_millis(millis)
}

#[test]
fn a_message_wakes_only_the_readers_that_want_it() {
    let (mut inbox, mut draft) = (Inbox::new(1 << 20, Duration::MAX), Draft::default());
    let readers = ["a", "b", "b*", "c*"].map(|glob| open(&mut inbox, glob, 1));
    deliver(&mut inbox, &mut draft, &["x", "b"]);
    assert_eq!(inbox.readers.take_woken().as_slice(), &readers[1..3]);
}

#[test]
fn other_topics_neither_hold_back_for_a_reader_nor_give_it_a_gap() {
    let (mut inbox, mut draft) = (Inbox::new(10_000, Duration::MAX), Draft::default());
    let reader = open(&mut inbox, "wanted", 1);
    (0..100).for_each(|_| deliver(&mut inbox, &mut draft, &["other"]));
    assert_eq!(backlog_at(&mut inbox, NOW), 0);
    assert!(inbox.read(reader).is_none());
}

#[test]
fn a_reader_is_told_how_many_of_its_own_messages_were_evicted() {
    let (mut inbox, mut draft) = (Inbox::new(10_000, Duration::MAX), Draft::default());
    let reader = open_lossy(&mut inbox, "wanted");
    (0..10).for_each(|_| deliver(&mut inbox, &mut draft, &["wanted", "other"]));
    let Some((Item::Gap(gap), _)) = inbox.read(reader) else { panic!("no gap") };
    let read = std::iter::from_fn(|| inbox.read(reader)).count() as u64;
    assert_eq!(gap, Gap::of(7, "seven".into(), Some(10 - read)));
    assert!((1..10).contains(&read));
}

#[test]
fn a_reader_that_takes_nothing_stops_holding_back() {
    let (mut inbox, mut draft) = (Inbox::new(1 << 20, Duration::MAX), Draft::default());
    open(&mut inbox, "*", 1);
    deliver(&mut inbox, &mut draft, &["a"]);
    assert!(backlog_at(&mut inbox, NOW + Duration::from_secs(2)) > 1000);
    assert_eq!(backlog_at(&mut inbox, NOW + Duration::from_millis(2001)), 0);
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
    let slow = open_lossy(&mut inbox, "a");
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
    assert_eq!(backlog_at(&mut inbox, later), 0);
    inbox.note_progress(reader, 100_000, later);
    assert!(backlog_at(&mut inbox, later) > 1000);
}

#[test]
fn other_traffic_neither_counts_against_a_reader_nor_evicts_what_it_has_yet_to_read() {
    let (mut inbox, mut draft) = (Inbox::new(1 << 20, Duration::MAX), Draft::default());
    let readers = [open(&mut inbox, "a", 1), open(&mut inbox, "a", 1), open_lossy(&mut inbox, "b")];
    let mut topics = ["other"; 50];
    (topics[7], topics[9]) = ("a", "b");
    (0..100).for_each(|_| deliver(&mut inbox, &mut draft, &topics));
    assert!((100_000..170_000).contains(&backlog_at(&mut inbox, NOW)));
    assert!((100_000..170_000).contains(&inbox.lag_bytes()));
    assert!(inbox.retained_bytes() <= 1 << 20);

    for (reader, topic, place) in
        [(readers[0], b"a", 7), (readers[1], b"a", 7), (readers[2], b"b", 9)]
    {
        for nth in 0..100 {
            let Some((Item::Batch(batch, numbering), Some(first))) = inbox.read(reader) else {
                panic!("message {nth} is lost");
            };
            let at = batch.messages().position(|it| it.0 == topic).unwrap() as u32;
            assert_eq!(batch.seq + numbering.place(at), 50 * nth + place);
            assert_eq!(first + numbering.place(at), 50 * nth + place + 1);
        }
    }
    assert_eq!((backlog_at(&mut inbox, after(20)), inbox.backlog().kept_bytes), (0, 0));
}

#[test]
fn a_reader_lags_until_it_reads_or_unsubscribes_or_closes_or_is_stuck() {
    let (mut inbox, mut draft) = (Inbox::new(1 << 20, Duration::MAX), Draft::default());
    let [a, b, c, _, e, _] = ["a", "b", "c", "d", "e", "quiet"].map(|it| open(&mut inbox, it, 1));
    deliver(&mut inbox, &mut draft, &["quiet"]);
    (0..100).for_each(|_| deliver(&mut inbox, &mut draft, &["a", "b", "c", "d", "e"]));
    (0..2000).for_each(|_| deliver(&mut inbox, &mut draft, &["other"]));
    assert!(inbox.review(after(20)));
    assert_eq!(lagging(&inbox).unwrap(), [b"a", b"b", b"c", b"d", b"e"]);

    while inbox.read(a).is_some() {}
    inbox.remove_pattern(b, &Pattern::glob("b"));
    inbox.close(c);
    assert!(inbox.review(after(40)));
    assert_eq!(lagging(&inbox).unwrap(), [b"d", b"e"]);
    assert!(inbox.backlog().kept_bytes < 260_000);

    inbox.note_progress(e, 1 << 20, after(1500));
    assert!(inbox.review(after(2100)));
    assert_eq!(lagging(&inbox).unwrap(), [b"e"]);
}

#[test]
fn a_slow_reader_of_too_many_patterns_holds_its_own_lane_only() {
    let (mut inbox, mut draft) = (Inbox::new(1 << 20, Duration::MAX), Draft::default());
    let reader = open(&mut inbox, "a", 1);
    (0..1000).for_each(|nth| inbox.add_pattern(reader, Pattern::exact(format!("room {nth}"))));
    (0..300).for_each(|_| deliver(&mut inbox, &mut draft, &["a"]));
    assert!(inbox.review(after(20)));
    assert_eq!(inbox.backlog().lagging_on(Channel::DEFAULT), None);
    assert_eq!(inbox.backlog().lagging_on(Channel::of_rule(b"b")), Some(Lagging::default()));
}

#[test]
fn a_reader_that_resumes_far_back_is_charged_for_what_it_wants() {
    let (mut inbox, mut draft) = (Inbox::new(1 << 20, Duration::MAX), Draft::default());
    (0..300).for_each(|_| deliver(&mut inbox, &mut draft, &["a", "other"]));
    open(&mut inbox, "a", 1);
    assert!((400_000..450_000).contains(&backlog_at(&mut inbox, NOW)));
}

#[test]
fn one_unread_message_does_not_keep_the_others_from_expiring() {
    let (mut inbox, mut draft) = (Inbox::new(1 << 20, Duration::from_secs(1)), Draft::default());
    let reader = open(&mut inbox, "a", 1);
    deliver(&mut inbox, &mut draft, &["a"]);
    (0..100).for_each(|_| deliver(&mut inbox, &mut draft, &["other"]));
    _ = inbox.review(after(5000));
    assert!(inbox.retained_bytes() < 2000);
    assert!(matches!(inbox.read(reader), Some((Item::Batch(..), Some(1)))));
}

fn picked(inbox: &mut Inbox, reader: ReaderId) -> Option<Vec<u64>> {
    let Some((Item::Batch(_, mut numbering), _)) = inbox.read(reader) else { panic!("no batch") };
    numbering.take_picks().map(|picks| picks.iter().map(Pick::position).collect())
}

#[test]
fn a_reader_is_told_where_its_few_messages_are_and_searches_for_many() {
    let (mut inbox, mut draft) = (Inbox::new(1 << 20, Duration::MAX), Draft::default());
    let [few, many] = ["a", "x"].map(|glob| open(&mut inbox, glob, 1));
    inbox.add_pattern(few, Pattern::glob("[ab]"));
    let mut topics = ["x"; 20];
    (topics[3], topics[4], topics[17]) = ("a", "a", "b");
    deliver(&mut inbox, &mut draft, &topics);
    assert_eq!(picked(&mut inbox, few), Some(vec![4, 5, 18]));
    assert_eq!(picked(&mut inbox, many), None);
}

#[test]
fn a_reader_that_drops_a_pattern_searches_what_came_before() {
    let (mut inbox, mut draft) = (Inbox::new(1 << 20, Duration::MAX), Draft::default());
    let reader = open(&mut inbox, "a", 1);
    inbox.add_pattern(reader, Pattern::exact("b"));
    deliver(&mut inbox, &mut draft, &["a", "b"]);
    deliver(&mut inbox, &mut draft, &["b"]);
    inbox.remove_pattern(reader, &Pattern::exact("b"));
    deliver(&mut inbox, &mut draft, &["b", "a"]);
    assert_eq!(picked(&mut inbox, reader), None);
    assert_eq!(picked(&mut inbox, reader), Some(vec![5]));
    assert!(inbox.read(reader).is_none());
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    /// The log is small and the readers are many, so that they run out of stretches and picks.
    #[test]
    fn each_message_is_read_in_order_or_reported_lost(
        steps in vec((vec("[abc]", 0..12), 0..40usize, 0..30u64), 0..200)
    ) {
        let (mut inbox, mut draft) = (Inbox::new(12_000, Duration::MAX), Draft::default());
        let globs = ["a", "b", "[bc]", "*"].repeat(20);
        let open = |(at, glob): (usize, &&str)| match at % 3 {
            0 => open_lossy(&mut inbox, glob),
            _ => open(&mut inbox, glob, 1),
        };
        let (readers, mut now) = (Vec::from_iter(globs.iter().enumerate().map(open)), NOW);
        let mut owed = vec![VecDeque::new(); globs.len()];
        let read = |inbox: &mut Inbox, at: usize, owed: &mut VecDeque<u64>| {
            match inbox.read(readers[at])? {
                (Item::Gap(gap), _) => drop(owed.drain(..gap.missed.unwrap() as usize)),
                (Item::Batch(batch, mut numbering), first) => {
                    let mut wanted = Vec::new();
                    for ((topic, _), nth) in batch.messages().zip(0..) {
                        let position = first.unwrap() + numbering.place(nth);
                        if Pattern::glob(globs[at]).matches(topic) {
                            assert_eq!(owed.pop_front(), Some(position));
                            wanted.push((position, topic));
                        }
                    }
                    if let Some(picks) = numbering.take_picks() {
                        let topic = |pick: &Pick| &batch.block[pick.record().topic];
                        assert!(picks.iter().map(|it| (it.position(), topic(it))).eq(wanted));
                    }
                }
            }
            Some(())
        };
        for (topics, at, pause_ms) in steps {
            now = now + Duration::from_millis(pause_ms);
            for (topic, position) in topics.iter().zip(inbox.next_position()..) {
                draft.push(topic.as_bytes(), &[0; 100]);
                let wants = globs.iter().map(|glob| Pattern::glob(glob).matches(topic.as_bytes()));
                wants.zip(&mut owed).filter(|it| it.0).for_each(|(_, owed)| owed.push_back(position));
            }
            if let Some(batch) = draft.seal(7, "seven", false) {
                inbox.push(Item::published(Arc::new(batch), Channel::DEFAULT), now);
            }
            read(&mut inbox, at, &mut owed[at]);
            inbox.note_progress(readers[at], 1 << 20, now);
            prop_assert!(inbox.readers.spare().0 >= -(globs.len() as i64));
            prop_assert_eq!(inbox.check(), Ok(()));
        }
        for (at, owed) in owed.iter_mut().enumerate() {
            while read(&mut inbox, at, owed).is_some() {}
            prop_assert!(owed.is_empty());
        }
        _ = inbox.review(now + SETTLE_PERIOD);
        prop_assert_eq!(inbox.readers.spare(), Inbox::new(12_000, Duration::MAX).readers.spare());
        prop_assert_eq!((inbox.lag_bytes(), inbox.backlog()), (0, Backlog::NONE));
    }
}

#[test]
fn each_reader_has_its_own_lag_and_only_the_slowest_of_a_topic_is_blamed() {
    let (mut inbox, mut draft) = (Inbox::new(4 << 20, Duration::MAX), Draft::default());
    let [slowest, slow, sparse] = ["a", "a", "b"].map(|glob| open(&mut inbox, glob, 1));
    let lossy = open_lossy(&mut inbox, "a");
    (0..500).for_each(|_| deliver(&mut inbox, &mut draft, &["a", "a", "a", "x"]));
    deliver(&mut inbox, &mut draft, &["b", "x"]);
    (0..250).for_each(|_| _ = inbox.read(slow));
    _ = inbox.review(after(20));
    let kilobytes = [slowest, slow, sparse, lossy].map(|reader| inbox.lag_of(reader) / 1000);
    for (found, unread) in kilobytes.into_iter().zip([1500, 750, 1, 1500]) {
        assert!((unread..=unread * 11 / 10).contains(&found), "{kilobytes:?}");
    }
    assert_eq!(inbox.slowest(), [slowest]);
}
