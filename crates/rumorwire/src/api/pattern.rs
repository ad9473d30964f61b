//! Which topics a subscription takes.

use rumorwire_core::delivery;

/// A set of topics. A string converts to a [glob](Self::glob).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pattern(pub(crate) delivery::Pattern);

impl Pattern {
    /// By Redis's rules: `*` is any run of bytes, `?` any byte, `[a-c]` and `[^a-c]` a class, and
    /// `\` makes the next byte literal.
    pub fn glob(glob: impl AsRef<[u8]>) -> Self {
        Self(delivery::Pattern::glob(glob))
    }

    /// This topic alone, whatever bytes it holds.
    pub fn exact(topic: impl AsRef<[u8]>) -> Self {
        Self(delivery::Pattern::exact(topic))
    }

    /// Whether `topic` is in the set.
    pub fn matches(&self, topic: impl AsRef<[u8]>) -> bool {
        self.0.matches(topic.as_ref())
    }

    /// The pattern as it was given.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.text()
    }
}

impl From<&str> for Pattern {
    fn from(glob: &str) -> Self {
        Self::glob(glob)
    }
}

impl From<String> for Pattern {
    fn from(glob: String) -> Self {
        Self::glob(glob)
    }
}

impl From<&String> for Pattern {
    fn from(glob: &String) -> Self {
        Self::glob(glob)
    }
}
