//! Sequences of frames, tampered with, among whole nodes.

#![no_main]

#[path = "../../crates/core/tests/peers/rig.rs"]
mod rig;

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    rig::Rig::run(script, true);
});
