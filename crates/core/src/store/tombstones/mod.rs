//! Tombstones: how they age, who keeps them dormant, and how others consult those nodes.

mod holders;
mod referrals;
mod sweeper;

pub use holders::{HOLDERS, Holders};
pub use referrals::Referrals;
pub use sweeper::Sweeper;
