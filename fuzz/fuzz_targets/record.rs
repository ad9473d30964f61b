//! Stored records: a row gives exactly one entry, or else an error and none.

#![no_main]

use std::time::Duration;

use rumorwire_core::Time;
use rumorwire_core::replica::{Config, Restorer};

libfuzzer_sys::fuzz_target!(|input: (&[u8], &[u8], &[u8])| {
    let (state, key, row) = input;
    let wall = Duration::from_secs(1_800_000_000);
    let Ok(mut restorer) = Restorer::new(Config::default(), state, wall, Time::ZERO) else {
        return;
    };
    let is_loaded = restorer.load(key, row).is_ok();
    let stats = restorer.finish().stats();
    assert_eq!(stats.keys + stats.certificates, u64::from(is_loaded));
});
