//! Real nodes on loopback, through the public API.

mod delivery;
mod flow;
mod keys;
mod links;
mod members;
mod support;
