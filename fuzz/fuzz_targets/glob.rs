//! Glob patterns: matching ends, and agrees with what stars and escapes mean.

#![no_main]

use rumorwire_core::delivery::Pattern;

libfuzzer_sys::fuzz_target!(|input: (&[u8], &[u8])| {
    let (glob, topic) = input;
    let pattern = Pattern::glob(glob);
    if pattern.matches(topic) {
        assert!(Pattern::glob([b"*", glob].concat()).matches(&[b"any", topic].concat()));
    }
    match pattern.literal_ends() {
        None => assert_eq!(pattern.matches(topic), glob == topic),
        Some((first, last)) if pattern.matches(topic) => {
            assert!(topic.starts_with(&glob[..first]));
            assert!(topic.ends_with(&glob[glob.len() - last..]));
        }
        Some(_) => {}
    }
    let escaped: Vec<u8> = glob.iter().flat_map(|&byte| [b'\\', byte]).collect();
    assert_eq!(Pattern::glob(escaped).matches(topic), glob == topic);
});
