//! The sixteen databases, and the two sections of the store that hold them.
//!
//! The first release knows only database 0, and any key may be in that. So the other databases are
//! in a second [`Store`](super::Store), with a channel and a disk table of its own. There, each key
//! begins with one byte for its database's number. A further database, which users cannot select,
//! holds the named cursors.

use std::borrow::Cow;

use crate::Channel;

/// The longest key, not counting its database's number.
pub const MAX_KEY_BYTES: usize = 16 << 10;

/// One of a node's two stores.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Section {
    /// Database 0.
    #[default]
    Main,
    /// Databases 1 to 15.
    Numbered,
}

/// A set of keys that is apart from all others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Database(u8);

impl Section {
    /// Both, in the order of their numbers.
    pub const ALL: [Self; 2] = [Self::Main, Self::Numbered];

    /// Where its messages travel.
    pub fn channel(self) -> Channel {
        [Channel::STORE, Channel::DATABASES][self as usize]
    }

    /// The section that runs on a channel, if any does.
    pub fn on(channel: Channel) -> Option<Self> {
        Self::ALL.into_iter().find(|section| section.channel() == channel)
    }

    /// The one that this is not.
    pub fn other(self) -> Self {
        Self::ALL[1 - self as usize]
    }

    /// How many bytes of a stored key name its database.
    pub fn prefix_bytes(self) -> usize {
        usize::from(self == Self::Numbered)
    }

    /// The database of a stored key. `None` for a key of a kind that only a later release knows.
    pub fn database_of(self, stored_key: &[u8]) -> Option<Database> {
        match self {
            Self::Main => Some(Database(0)),
            Self::Numbered => Some(Database(*stored_key.first()?))
                .filter(|it| (1..=Database::COUNT).contains(&it.0)),
        }
    }
}

impl Database {
    /// How many there are for users.
    pub const COUNT: u8 = 16;
    /// That of the named cursors. No message waits for its writes, and no exit fails over its keys.
    pub const CURSORS: Self = Self(Self::COUNT);

    /// The database with this number, if there is one.
    pub fn new(number: u8) -> Option<Self> {
        (number < Self::COUNT).then_some(Self(number))
    }

    /// Its number.
    pub fn number(self) -> u8 {
        self.0
    }

    /// The section that holds it.
    pub fn section(self) -> Section {
        if self.0 == 0 { Section::Main } else { Section::Numbered }
    }

    /// A key, or the start of one, as its section stores it.
    pub fn stored_key(self, key: &[u8]) -> Cow<'_, [u8]> {
        match self.section() {
            Section::Main => key.into(),
            Section::Numbered => [&[self.0], key].concat().into(),
        }
    }
}
