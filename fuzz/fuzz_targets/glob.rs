//! Glob patterns: matching ends, and agrees with what stars and escapes mean.

#![no_main]

use rumorwire_core::pattern::Pattern;

libfuzzer_sys::fuzz_target!(|input: (&[u8], &[u8])| {
    let (glob, topic) = input;
    let pattern = Pattern::glob(glob);
    if pattern.matches(topic) {
        assert!(Pattern::glob([b"*", glob].concat()).matches(&[b"any", topic].concat()));
    }
    if pattern.is_literal() {
        assert_eq!(pattern.matches(topic), glob == topic);
    }
    let escaped: Vec<u8> = glob.iter().flat_map(|&byte| [b'\\', byte]).collect();
    assert_eq!(Pattern::glob(escaped).matches(topic), glob == topic);
});
