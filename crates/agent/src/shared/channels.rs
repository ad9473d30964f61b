//! Counts this agent's subscriptions, for the replies to `PUBLISH` and `PUBSUB`. Also names the
//! reserved channels, on which only the agent publishes.

use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use rumorwire::{Pattern, PatternMap};

/// Carries roster changes.
pub const MEMBERS: &[u8] = b"__rumorwire__:members";
/// Carries gap notices.
pub const GAP: &[u8] = b"__rumorwire__:gap";
/// This prefix and a key name the channel that carries that key's changes.
pub const KEYSPACE: &[u8] = b"__keyspace@0__:";

/// What to tell a client that publishes to a reserved channel.
pub const RESERVED: &str = "topics that start with __rumorwire__: or __keyspace@0__: are reserved";

/// Whether a topic is one of the agent's own.
pub fn is_reserved(topic: &[u8]) -> bool {
    topic.starts_with(b"__rumorwire__:") || topic.starts_with(KEYSPACE)
}

/// The part of a glob before its first special character. Every match starts with it.
pub fn literal_prefix(glob: &[u8]) -> &[u8] {
    glob.split(|byte| b"*?[\\".contains(byte)).next().unwrap_or_default()
}

/// Whether a subscription's name is one exact channel, or a glob.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Channel,
    Pattern,
}

/// The subscriptions of all connections together. Invariant: each count is the number of
/// [`Listening`]s of its pattern, and is never zero.
#[derive(Default)]
pub struct Channels(RwLock<Counts>);

/// Each pattern and its number of subscriptions, in one map for each [`Kind`].
type Counts = [PatternMap<(Pattern, usize)>; 2];

/// Keeps one subscription counted in [`Channels`] until this is dropped.
pub struct Listening {
    pattern: Pattern,
    kind: Kind,
    channels: Arc<Channels>,
}

impl Kind {
    pub fn pattern(self, name: &[u8]) -> Pattern {
        match self {
            Self::Channel => Pattern::exact(name),
            Self::Pattern => Pattern::glob(name),
        }
    }
}

impl Channels {
    pub fn listen(self: &Arc<Self>, kind: Kind, name: &[u8]) -> Listening {
        let (pattern, all) = (kind.pattern(name), &mut self.write()[kind as usize]);
        match all.get_mut(&pattern) {
            Some((_, count)) => *count += 1,
            None => drop(all.insert(pattern.clone(), (pattern.clone(), 1))),
        }
        Listening { pattern, kind, channels: self.clone() }
    }

    /// How many subscriptions a message on `topic` goes to.
    pub fn receivers(&self, topic: &[u8]) -> usize {
        let kinds = self.read();
        kinds.iter().flat_map(|all| all.matching(topic)).map(|(_, count)| count).sum()
    }

    /// How many listen to `channel` by its exact name.
    pub fn subscribers(&self, channel: &[u8]) -> usize {
        self.read()[Kind::Channel as usize].matching(channel).map(|(_, count)| count).sum()
    }

    /// How many different channels or patterns have a listener.
    pub fn count(&self, kind: Kind) -> usize {
        self.read()[kind as usize].len()
    }

    /// The channels that have a listener.
    pub fn active(&self) -> Vec<Pattern> {
        self.read()[Kind::Channel as usize].values().map(|(name, _)| name.clone()).collect()
    }

    fn read(&self) -> RwLockReadGuard<'_, Counts> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, Counts> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Listening {
    pub fn pattern(&self) -> &Pattern {
        &self.pattern
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        let all = &mut self.channels.write()[self.kind as usize];
        match all.get_mut(&self.pattern) {
            Some((_, count @ 2..)) => *count -= 1,
            _ => drop(all.remove(&self.pattern)),
        }
    }
}
