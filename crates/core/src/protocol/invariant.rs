//! How the parts of a node check their own invariants. Only tests and the simulator ask them to.

/// Whether an invariant holds. The error says what is wrong, in a plain sentence.
pub type Checked = Result<(), &'static str>;

/// Fails with `otherwise` unless the condition `holds`.
pub fn require(holds: bool, otherwise: &'static str) -> Checked {
    if holds { Ok(()) } else { Err(otherwise) }
}
