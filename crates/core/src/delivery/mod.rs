//! From a delivered batch to the subscribers that want it: the inbox, and topic patterns.

pub(crate) mod id_map;
pub mod inbox;

pub(crate) mod log;
pub(crate) mod pace;
mod pattern_map;

pub use pattern_map::PatternMap;

pub use crate::protocol::Pattern;
