//! The protocols under faults and load, and the simulator itself. Every failure names its seed.

mod family;
mod harness;
mod hyparview;
mod links;
mod load;
mod plumtree;
mod store;
mod support;
mod traps;
