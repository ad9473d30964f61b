//! The load and the counting that all contenders share.
//!
//! A contender is a small program that starts its nodes and hands them to [`broadcast::measure`] or
//! [`store::measure`]. It takes its [`Load`] as `name=value` arguments, and prints one `name value`
//! line for each figure. `bench/run` repeats such runs and compares them.

pub mod broadcast;
mod load;
mod machine;
mod payload;
pub mod store;
mod tally;

pub use broadcast::Publisher;
pub use load::Load;
pub use payload::{Header, Payloads};
pub use tally::Tally;

/// Prints one figure.
pub fn report(figure: &str, value: f64) {
    println!("{figure} {value}");
}
