//! Who is charged for the messages that wait for slow readers.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::ReaderId;
use crate::Channel;

/// One item is charged to at most this many readers. The last of them also pays for the rest.
const MAX_CLAIMS: usize = 8;

/// The bytes of one item that a reader is charged for.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub reader: ReaderId,
    pub bytes: u64,
    /// Whether publishers wait for the reader.
    pub is_awaited: bool,
}

/// Each unread message is charged to one reader: the slowest of those that want it. So the charges
/// add up to the memory that slow readers tie up, however many of them share a topic.
///
/// Invariant: each account, each lane's bytes and the two totals are sums of the items' claims.
#[derive(Default)]
pub(super) struct Claims {
    /// By position, with the lane that the item came by.
    items: BTreeMap<u64, (Channel, Vec<Claim>)>,
    accounts: BTreeMap<ReaderId, Account>,
    /// The bytes of awaited readers, for each lane.
    lanes: BTreeMap<Channel, u64>,
    excused_bytes: u64,
}

#[derive(Default)]
struct Account {
    bytes: u64,
    positions: BTreeSet<u64>,
}

impl Claims {
    /// Replaces the claims on the item at `position`. Each is of a different reader.
    pub fn set(&mut self, position: u64, lane: Channel, mut claims: Vec<Claim>) {
        self.clear(position);
        claims.sort_unstable_by_key(|it| (Reverse(it.is_awaited), Reverse(it.bytes), it.reader));
        let rest: u64 = claims.drain(MAX_CLAIMS.min(claims.len())..).map(|it| it.bytes).sum();
        let Some(last) = claims.last_mut() else { return };
        last.bytes += rest;
        claims.shrink_to_fit();
        for claim in &claims {
            let account = self.accounts.entry(claim.reader).or_default();
            account.bytes += claim.bytes;
            account.positions.insert(position);
            *self.total_of(claim, lane) += claim.bytes;
        }
        self.items.insert(position, (lane, claims));
    }

    pub fn clear(&mut self, position: u64) {
        let Some((lane, claims)) = self.items.remove(&position) else { return };
        for claim in &claims {
            *self.total_of(claim, lane) -= claim.bytes;
            if let Some(account) = self.accounts.get_mut(&claim.reader) {
                account.bytes -= claim.bytes;
                account.positions.remove(&position);
                if account.positions.is_empty() {
                    self.accounts.remove(&claim.reader);
                }
            }
        }
    }

    /// The readers that are charged for something, and for how many bytes.
    pub fn accounts(&self) -> impl Iterator<Item = (ReaderId, u64)> {
        self.accounts.iter().map(|(&reader, account)| (reader, account.bytes))
    }

    /// The items that a reader is still charged for, although its cursor has passed them.
    pub fn before(&self, reader: ReaderId, cursor: u64) -> impl Iterator<Item = u64> {
        self.accounts
            .get(&reader)
            .into_iter()
            .flat_map(move |it| it.positions.range(..cursor))
            .copied()
    }

    /// What awaited readers are charged on each lane.
    pub fn lanes(&self) -> impl Iterator<Item = (Channel, u64)> {
        self.lanes.iter().map(|(&lane, &bytes)| (lane, bytes))
    }

    pub fn awaited_bytes(&self) -> u64 {
        self.lanes.values().sum()
    }

    pub fn excused_bytes(&self) -> u64 {
        self.excused_bytes
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    fn total_of(&mut self, claim: &Claim, lane: Channel) -> &mut u64 {
        if claim.is_awaited { self.lanes.entry(lane).or_default() } else { &mut self.excused_bytes }
    }
}
