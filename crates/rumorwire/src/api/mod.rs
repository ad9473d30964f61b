//! The public handles. All methods of `Node` are in `node`.

pub(crate) mod builder;
pub(crate) mod connectivity;
pub(crate) mod keyring;
pub(crate) mod members;
pub(crate) mod meter;
pub(crate) mod named_cursors;
pub(crate) mod node;
pub(crate) mod pattern;
pub(crate) mod publish;
pub(crate) mod query;
pub(crate) mod responder;
mod run;
pub(crate) mod status;
pub(crate) mod store;
pub(crate) mod subscription;
pub(crate) mod survey;
pub(crate) mod topics;
