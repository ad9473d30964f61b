//! Seeded properties of the decoders of stored and sent records.

use std::time::Duration;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use prost::Message as _;
use prost::encoding::{bytes, uint64};

use super::entry::{Entry, hash_key};
use super::{Config, MAX_KEY_BYTES, Restorer, Section};
use crate::Time;
use crate::wire::store::Record;

const WALL: Duration = Duration::from_secs(1_900_000_000);

/// Any number, but often one near an end of the range.
fn extreme() -> impl Strategy<Value = u64> {
    prop_oneof![0..3u64, any::<u64>(), u64::MAX - 2..=u64::MAX, (1u64 << 63) - 2..(1 << 63) + 2]
}

fn record() -> impl Strategy<Value = Record> {
    let bytes = || vec(any::<u8>(), 0..40);
    (bytes(), extreme(), extreme(), option::of(bytes()), option::of(extreme()), extreme()).prop_map(
        |(key, time, node, value, ttl_us, age_us)| Record {
            key: key.into(),
            time,
            node,
            value: value.map(Into::into),
            ttl_us,
            age_us,
            fleeting: node % 2 == 0,
        },
    )
}

fn row(record: &Record, wall_us: u64) -> Vec<u8> {
    let mut row = Vec::new();
    bytes::encode(1, &record.encode_to_vec(), &mut row);
    uint64::encode(2, &wall_us, &mut row);
    row
}

/// Loads one row, and checks that it gives exactly one entry, or else an error and none.
fn load(state: &[u8], key: &[u8], row: &[u8]) -> bool {
    let Ok(mut restorer) = Restorer::new(Config::default(), state, WALL, Time::ZERO) else {
        return false;
    };
    let is_loaded = restorer.load(key, row).is_ok();
    let stats = restorer.finish().stats();
    assert_eq!(stats.keys + stats.tombstones, u64::from(is_loaded));
    is_loaded
}

proptest! {
    #![proptest_config(crate::seeded(2000))]

    #[test]
    fn any_bytes_are_loaded_or_refused(
        state in prop_oneof![Just(Vec::new()), vec(0..48u8, 0..12)],
        row in vec(prop_oneof![0..52u8, any::<u8>()], 0..48),
    ) {
        load(&state, b"key", &row);
    }

    #[test]
    fn a_row_with_any_times_is_loaded(record in record(), walls in (extreme(), extreme())) {
        let mut state = Vec::new();
        uint64::encode(1, &walls.0, &mut state);
        prop_assert!(load(&state, &record.key, &row(&record, walls.1)));
    }

    #[test]
    fn a_row_that_is_cut_inside_its_record_is_refused(record in record(), cut in 0.0..1.0) {
        let row = row(&record, 0);
        let kept = ((row.len() - 2) as f64 * cut) as usize;
        prop_assert!(!load(&[], b"key", &row[..kept]));
    }

    #[test]
    fn an_entry_survives_being_sent(record in record()) {
        let entry = Entry::from_record(&record, Section::Main, Time::ZERO, Time::ZERO).unwrap();
        let sent = Record::decode(&entry.to_record(Time::ZERO).encode_to_vec()[..]).unwrap();
        let again = Entry::from_record(&sent, Section::Main, Time::ZERO, Time::ZERO).unwrap();
        prop_assert_eq!(
            (again.key(), again.value(), again.checksum(), again.is_value()),
            (&record.key[..], entry.value(), entry.checksum(), entry.is_value())
        );
    }
}

#[test]
fn a_key_over_the_limit_is_refused() {
    let row = row(&Record::default(), 0);
    assert!(load(&[], &[0; MAX_KEY_BYTES], &row));
    assert!(!load(&[], &[0; MAX_KEY_BYTES + 1], &row));
}

#[test]
fn the_hashes_that_peers_compare_never_change() {
    let record = Record { key: "flags/beta".into(), time: 1, node: 2, ..Record::default() };
    let entry = Entry::from_record(&record, Section::Main, Time::ZERO, Time::ZERO).unwrap();
    assert_eq!(
        (hash_key(&record.key), entry.checksum()),
        (16694621805336978366, 6307344921212024110)
    );
}
