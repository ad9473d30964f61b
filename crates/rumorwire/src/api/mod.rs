//! The public handles. `node` has every method of a node, and passes each on to the file for it.

pub(crate) mod builder;
pub(crate) mod keyring;
pub(crate) mod members;
pub(crate) mod node;
pub(crate) mod pattern;
pub(crate) mod pattern_map;
pub(crate) mod publish;
mod search;
pub(crate) mod status;
pub(crate) mod store;
pub(crate) mod subscription;
pub(crate) mod survey;
