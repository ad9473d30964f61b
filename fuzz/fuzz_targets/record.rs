//! Stored records: a row gives exactly one entry, or else an error and none.

#![no_main]

use std::time::Duration;

use rumorwire_core::Time;
use rumorwire_core::store::{Config, Restorer};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // The first byte is the state's length, and the row follows the state.
    let Some((&length, rest)) = input.split_first() else { return };
    let Some((state, row)) = rest.split_at_checked(length.into()) else { return };
    let wall = Duration::from_secs(1_800_000_000);
    let Ok(mut restorer) = Restorer::new(Config::default(), state, wall, Time::ZERO) else {
        return;
    };
    let is_loaded = restorer.load(b"key", row).is_ok();
    let stats = restorer.finish().stats();
    assert_eq!(stats.keys + stats.tombstones, u64::from(is_loaded));
});
