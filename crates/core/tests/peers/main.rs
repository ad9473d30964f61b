//! What peers can send: anything at all, and what the first release did.

mod frame;
mod recorded;
mod rig;

use rand::{RngExt, SeedableRng};
use rumorwire_core::Rng;

use self::rig::Rig;

/// Consecutive seeds go through every choice of protocols.
fn script(seed: u64) -> Vec<u8> {
    let mut script = vec![0; 1200];
    Rng::seed_from_u64(seed).fill(&mut script[..]);
    script[0] = (seed % 144) as u8;
    script
}

#[test]
fn a_recorded_frame_with_bytes_changed_is_refused_or_can_be_relayed() {
    let frames: Vec<Vec<u8>> = recorded::recorded().map(|(bytes, _)| bytes).collect();
    let mut decoded = 0;
    for seed in 0..20_000 {
        let mut rng = Rng::seed_from_u64(seed);
        // Two concatenated frames decode as one, with their fields merged.
        let mut bytes = Vec::new();
        for _ in 0..rng.random_range(1..3) {
            bytes.extend(&frames[rng.random_range(0..frames.len())]);
        }
        for _ in 0..rng.random_range(0..3) {
            let at = rng.random_range(0..bytes.len());
            bytes[at] = rng.random();
        }
        let outcome = std::panic::catch_unwind(|| frame::check(&bytes));
        decoded += u32::from(outcome.unwrap_or_else(|_| panic!("seed {seed}")));
    }
    assert!((5000..19_000).contains(&decoded), "{decoded} frames were decoded");
}

#[test]
fn no_sequence_of_frames_makes_a_node_panic_or_spin() {
    let mut frames = 0;
    for seed in 0..1440 {
        let heard = std::panic::catch_unwind(|| Rig::run(&script(seed), true).heard.len());
        frames += heard.unwrap_or_else(|_| panic!("seed {seed}"));
    }
    assert!(frames > 1_000_000, "only {frames} frames were exchanged");
}
