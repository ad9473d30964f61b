//! Checks what a run delivers against what its broadcast protocol promises.
//!
//! The properties are those of Cachin, Guerraoui and Rodrigues, *Introduction to Reliable and
//! Secure Distributed Programming*, and those that the default protocol adds to them.

mod audit;
mod stream;
mod tellings;
#[cfg(test)]
mod tests;
mod violation;

pub use self::audit::Audit;
pub use self::tellings::Tellings;
pub use self::violation::{Property, Violation};
