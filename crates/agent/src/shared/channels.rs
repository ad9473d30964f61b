//! The names of the channels on which the agent itself publishes.

/// Carries roster changes.
pub const MEMBERS: &[u8] = b"__rumorwire__:members";
/// Carries gap notices.
pub const GAP: &[u8] = b"__rumorwire__:gap";
/// Says whether the agent is cut off. Only a subscription to this very name gets that.
pub const STATE: &[u8] = b"__rumorwire__:state";

/// What to tell a client that publishes to a reserved channel.
pub const RESERVED: &str = "topics that start with __rumorwire__: or __keyspace@0__: are reserved";

/// Whether clients may not publish on a topic. The other channels of key changes are not reserved:
/// programs written against the first release may use them as ordinary topics.
pub fn is_reserved(topic: &[u8]) -> bool {
    topic.starts_with(b"__rumorwire__:") || topic.starts_with(b"__keyspace@0__:")
}
