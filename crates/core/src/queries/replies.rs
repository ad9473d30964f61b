//! The answers of this node's responders, until their askers have them.

use std::collections::BTreeMap;

use super::post::{Post, is_live};
use crate::wire::queries::{Body, Outcome, Reply, ReplyId};
use crate::{Context, PeerId, Time};

/// A longer answer is offered first, and sent only when its asker has room for it.
const PUSHED_BYTES: usize = 16 << 10;
/// What a reply counts beside its answer.
const OVERHEAD_BYTES: u64 = 256;
/// What one responder may always have waiting for one asker, however much others have.
const ALLOWANCE_BYTES: u64 = 256 << 10;

/// A reply that is ready to be sent.
pub struct Ready {
    pub asker: PeerId,
    /// The id of its responder, if the node had one.
    pub responder: Option<u64>,
    pub reply: Reply,
    /// Its query's deadline has passed by this time.
    pub expires: Time,
}

/// Invariant: `bytes` is the cost of all replies, and `shares` divides it by asker and responder.
#[derive(Default)]
pub struct Replies {
    kept: BTreeMap<(PeerId, ReplyId), Kept>,
    bytes: u64,
    shares: BTreeMap<(PeerId, Option<u64>), u64>,
}

struct Kept {
    ready: Ready,
    is_fetched: bool,
    is_sent: bool,
}

impl Replies {
    pub fn is_empty(&self) -> bool {
        self.kept.is_empty()
    }

    /// Whether a responder may take another query of this asker. If not, it waits for that asker to
    /// catch up, and answers others meanwhile.
    pub fn has_room(&self, asker: PeerId, responder: u64, cx: &Context) -> bool {
        self.bytes < cx.settings.retention_bytes / 2
            || self.shares.get(&(asker, Some(responder))).is_none_or(|&it| it < ALLOWANCE_BYTES)
    }

    /// Whether a live member has yet to acknowledge a reply.
    pub fn is_any_owed(&self, cx: &Context) -> bool {
        self.kept.keys().any(|&(asker, _)| is_live(asker, cx))
    }

    pub fn add(&mut self, ready: Ready, post: &mut Post, cx: &mut Context) {
        let (asker, id) = (ready.asker, ready.reply.id);
        self.remove(asker, id);
        self.bytes += ready.cost();
        *self.shares.entry((asker, ready.responder)).or_default() += ready.cost();
        let mut kept = Kept { ready, is_fetched: false, is_sent: false };
        kept.send(post, cx);
        self.kept.insert((asker, id), kept);
    }

    pub fn on_fetch(&mut self, from: PeerId, id: ReplyId, post: &mut Post, cx: &mut Context) {
        if let Some(kept) = self.kept.get_mut(&(from, id)).filter(|kept| !kept.is_fetched) {
            (kept.is_fetched, kept.is_sent) = (true, false);
            kept.send(post, cx);
        }
    }

    pub fn remove(&mut self, asker: PeerId, id: ReplyId) {
        let Some(Kept { ready, .. }) = self.kept.remove(&(asker, id)) else { return };
        self.bytes -= ready.cost();
        let key = (asker, ready.responder);
        if let Some(rest @ 1..) = self.shares.remove(&key).map(|share| share - ready.cost()) {
            self.shares.insert(key, rest);
        }
    }

    pub fn remove_where(&mut self, is_over: impl Fn(&Ready) -> bool) {
        let over = self.kept.iter().filter(|(_, kept)| is_over(&kept.ready));
        for (asker, id) in Vec::from_iter(over.map(|(key, _)| *key)) {
            self.remove(asker, id);
        }
    }

    /// Has the replies to this peer sent again. The large ones are offered anew.
    pub fn on_link_lost(&mut self, peer: PeerId) {
        for kept in self.kept.values_mut().filter(|kept| kept.ready.asker == peer) {
            (kept.is_fetched, kept.is_sent) = (false, false);
        }
    }

    /// Sends the replies that could not go before.
    pub fn send_all(&mut self, post: &mut Post, cx: &mut Context) {
        self.kept.values_mut().filter(|kept| !kept.is_sent).for_each(|kept| kept.send(post, cx));
    }
}

impl Ready {
    fn cost(&self) -> u64 {
        OVERHEAD_BYTES + prost::Message::encoded_len(&self.reply) as u64
    }
}

impl Kept {
    fn send(&mut self, post: &mut Post, cx: &mut Context) {
        let Ready { asker, reply, .. } = &self.ready;
        let outcome = match &reply.outcome {
            Some(Outcome::Payload(it)) if it.len() > PUSHED_BYTES && !self.is_fetched => {
                Some(Outcome::Offered(it.len() as u64))
            }
            outcome => outcome.clone(),
        };
        self.is_sent = post.send(&[*asker], &Body::Reply(Reply { outcome, ..*reply }), cx);
    }
}
