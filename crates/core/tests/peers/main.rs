//! What peers can send: anything at all, and what the first release did.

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
fn no_sequence_of_frames_makes_a_node_panic_or_spin() {
    let mut frames = 0;
    for seed in 0..1440 {
        let heard = std::panic::catch_unwind(|| Rig::run(&script(seed), true).heard.len());
        frames += heard.unwrap_or_else(|_| panic!("seed {seed}"));
    }
    assert!(frames > 1_000_000, "only {frames} frames were exchanged");
}
