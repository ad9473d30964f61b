//! Small protocols that a driver [adds](crate::Engine::add) to a node.

pub mod keyring;
pub mod reach;
pub mod search;
pub mod survey;
