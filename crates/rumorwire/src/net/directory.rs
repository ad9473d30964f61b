//! The names and addresses of peers. Protocols use only ids, so a frame that mentions a peer is
//! preceded by that peer's contact.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::wire::roster::{MAX_NAME_BYTES, Profile};
use rumorwire_core::{PeerId, Time};

/// Past this many peers, further contacts are ignored until the next pruning.
const MAX_CONTACTS: usize = 1 << 17;
const MAX_DISAGREEMENTS: usize = 64;
const MAX_COMPLAINTS: usize = 1024;
/// How long a peer is remembered after it was last mentioned or needed.
const LINGER: Duration = Duration::from_secs(120);
/// How long the same complaint stays out of the log.
const COMPLAINT_PAUSE: Duration = Duration::from_secs(3600);

/// How to reach a peer.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Contact {
    #[prost(fixed64, tag = "1")]
    pub id: PeerId,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(string, tag = "3")]
    pub addr: String,
}

/// What this node knows of other processes, and what it has logged about them.
///
/// Invariant: every entry that is no longer needed expires, so peers that come and go leak nothing.
#[derive(Default)]
pub(crate) struct Directory {
    /// Each with the time when it was last mentioned or needed.
    peers: HashMap<PeerId, (Arc<Profile>, Time)>,
    disagreements: BTreeMap<PeerId, String>,
    complaints: HashMap<String, Time>,
}

impl Directory {
    pub fn profile(&self, peer: PeerId) -> Option<&Profile> {
        self.peers.get(&peer).map(|(profile, _)| &**profile)
    }

    pub fn contact(&self, id: PeerId) -> Option<Contact> {
        self.profile(id).map(|it| Contact { id, name: it.name.clone(), addr: it.addr.clone() })
    }

    /// Records the profile that a peer gave for itself, in place of any earlier one.
    pub fn meet(&mut self, peer: PeerId, profile: Arc<Profile>, now: Time) {
        self.peers.insert(peer, (profile, now));
    }

    /// Records the peers that a frame mentions. What is already known of one is not replaced.
    pub fn hear_of(&mut self, contacts: Vec<Contact>, now: Time) {
        for Contact { id, name, addr } in contacts {
            let fits = name.len() <= MAX_NAME_BYTES && addr.len() <= 2 * MAX_NAME_BYTES;
            if fits && self.peers.len() < MAX_CONTACTS {
                let profile = || Arc::new(Profile { name, addr, ..Profile::default() });
                self.peers.entry(id).or_insert_with(|| (profile(), now)).1 = now;
            }
        }
    }

    pub fn prune(&mut self, now: Time, is_needed: impl Fn(PeerId) -> bool) {
        self.peers.retain(|&peer, (_, last)| {
            if now - *last >= LINGER && is_needed(peer) {
                *last = now;
            }
            now - *last < LINGER
        });
        self.disagreements.retain(|peer, _| self.peers.contains_key(peer));
        self.complaints.retain(|_, logged| now - *logged < COMPLAINT_PAUSE);
    }

    pub fn disagreements(&self) -> impl Iterator<Item = &String> {
        self.disagreements.values()
    }

    pub fn disagrees(&self, peer: PeerId) -> bool {
        self.disagreements.contains_key(&peer)
    }

    /// Notes that a peer runs other protocols than this node. Returns whether that is news.
    pub fn disagree(&mut self, peer: PeerId, text: &str) -> bool {
        self.disagreements.len() < MAX_DISAGREEMENTS
            && !self.disagreements.contains_key(&peer)
            && self.disagreements.insert(peer, text.into()).is_none()
    }

    pub fn agree(&mut self, peer: PeerId) {
        self.disagreements.remove(&peer);
    }

    /// Notes a warning, and returns whether to log it. One that was logged lately is not, because
    /// whatever causes one is usually retried.
    pub fn complain(&mut self, text: &str, now: Time) -> bool {
        self.complaints.len() < MAX_COMPLAINTS
            && !self.complaints.contains_key(text)
            && self.complaints.insert(text.into(), now).is_none()
    }
}
