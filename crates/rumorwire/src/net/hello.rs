//! The greeting, in which a node says who it is and what it speaks.

use rumorwire_core::wire::roster::{MAX_NAME_BYTES, Profile};
use rumorwire_core::{Engine, PeerId, wire};

/// The protocol that this release speaks. Added fields and kinds of message do not raise it.
const VERSION: u32 = 1;
/// The oldest that it can form a cluster with.
const OLDEST_VERSION: u32 = 1;

/// The first packet in each direction.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Hello {
    #[prost(uint32, tag = "1")]
    pub version: u32,
    #[prost(uint32, tag = "2")]
    pub oldest_version: u32,
    /// The sender's [features](rumorwire_core::Features).
    #[prost(uint64, tag = "3")]
    pub features: u64,
    #[prost(fixed64, tag = "4")]
    pub id: PeerId,
    #[prost(message, required, tag = "5")]
    pub profile: wire::Shared<Profile>,
    /// Maps each topic rule's pattern to its protocol. The default protocol has the empty pattern.
    #[prost(btree_map = "string, string", tag = "6")]
    pub protocols: std::collections::BTreeMap<String, String>,
    /// Whether the dialer only checks who answers, so that the connection must not become a link.
    #[prost(bool, tag = "7")]
    pub is_check: bool,
}

impl Hello {
    pub fn new(engine: &Engine) -> Self {
        Self {
            version: VERSION,
            oldest_version: OLDEST_VERSION,
            features: engine.stack().settings.features.bits(),
            id: engine.id(),
            profile: wire::Shared(engine.profile().clone()),
            protocols: engine.stack().descriptions().into_iter().collect(),
            is_check: false,
        }
    }

    /// Says why this node cannot link to the sender, if it cannot.
    pub(super) fn check(&self) -> Result<(), String> {
        if self.oldest_version > VERSION || self.version < OLDEST_VERSION {
            return Err(format!(
                "it speaks protocol versions {} to {}, and this node {OLDEST_VERSION} to {VERSION}",
                self.oldest_version, self.version
            ));
        }
        if !self.profile.is_within_limits() {
            return Err(format!("its name is over {MAX_NAME_BYTES} bytes, or its tags too large"));
        }
        Ok(())
    }

    /// Describes the first topic rule in which a peer differs from this node.
    pub fn disagreement(&self, theirs: &Self) -> Option<String> {
        let mut patterns = self.protocols.keys().chain(theirs.protocols.keys());
        let pattern = patterns.find(|it| self.protocols.get(*it) != theirs.protocols.get(*it))?;
        let topics = if pattern.is_empty() { "the default".into() } else { format!("`{pattern}`") };
        let [here, there] =
            [self, theirs].map(|it| it.protocols.get(pattern).map_or("no rule", |it| it));
        let name = theirs.profile.name.escape_debug();
        Some(format!(
            "{name} disagrees about {topics:.300}: it has {there:.1000}, and this node {here}"
        ))
    }
}
