//! How the commands reach an agent: over its HTTP port.

mod events;
mod requests;
mod tls;

use std::ffi::OsString;

use clap::builder::{OsStringValueParser, TypedValueParser};
pub use events::Events;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
pub use requests::{Client, Target};

/// A topic, key or value as part of a URL.
pub fn escape(part: impl AsRef<[u8]>) -> String {
    percent_encode(part.as_ref(), NON_ALPHANUMERIC).to_string()
}

/// Parses a topic or a key, which may hold any bytes but must not be empty.
pub fn nonempty() -> impl TypedValueParser<Value = OsString> {
    OsStringValueParser::new()
        .try_map(|name| if name.is_empty() { Err("it must not be empty") } else { Ok(name) })
}
