//! The answers of this node's responders, until their askers have them.

use std::collections::BTreeMap;

use super::post::{Post, is_live};
use crate::wire::queries::{Body, Outcome, Reply, ReplyId};
use crate::{Context, PeerId, Time};

/// A longer answer is offered first, and sent only when its asker has room for it.
const PUSHED_BYTES: usize = 16 << 10;
/// What a reply counts beside its answer.
const OVERHEAD_BYTES: u64 = 256;

/// Invariant: `bytes` is the cost of all replies.
#[derive(Default)]
pub struct Replies {
    kept: BTreeMap<(PeerId, ReplyId), Kept>,
    bytes: u64,
}

struct Kept {
    reply: Reply,
    /// Its query's deadline has passed by this time.
    expires: Time,
    is_fetched: bool,
    is_sent: bool,
}

impl Replies {
    pub fn is_empty(&self) -> bool {
        self.kept.is_empty()
    }

    /// Whether responders may take more queries. If not, they wait for the askers to catch up.
    pub fn has_room(&self, cx: &Context) -> bool {
        self.bytes < cx.settings.retention_bytes / 2
    }

    /// Whether a live member has yet to acknowledge a reply.
    pub fn is_any_owed(&self, cx: &Context) -> bool {
        self.kept.keys().any(|&(asker, _)| is_live(asker, cx))
    }

    pub fn add(
        &mut self,
        to: PeerId,
        reply: Reply,
        expires: Time,
        post: &mut Post,
        cx: &mut Context,
    ) {
        self.remove(to, reply.id);
        let mut kept = Kept { reply, expires, is_fetched: false, is_sent: false };
        kept.send(to, post, cx);
        self.bytes += kept.cost();
        self.kept.insert((to, kept.reply.id), kept);
    }

    pub fn on_fetch(&mut self, from: PeerId, id: ReplyId, post: &mut Post, cx: &mut Context) {
        if let Some(kept) = self.kept.get_mut(&(from, id)).filter(|kept| !kept.is_fetched) {
            (kept.is_fetched, kept.is_sent) = (true, false);
            kept.send(from, post, cx);
        }
    }

    pub fn remove(&mut self, asker: PeerId, id: ReplyId) {
        self.bytes -= self.kept.remove(&(asker, id)).map_or(0, |kept| kept.cost());
    }

    /// Has the replies to this peer sent again. The large ones are offered anew.
    pub fn on_link_lost(&mut self, peer: PeerId) {
        for (_, kept) in self.kept.iter_mut().filter(|((asker, _), _)| *asker == peer) {
            (kept.is_fetched, kept.is_sent) = (false, false);
        }
    }

    /// Drops the replies that `is_over` picks, given their asker and when they expire.
    pub fn drop_where(&mut self, is_over: impl Fn(PeerId, Time) -> bool) {
        self.kept.retain(|&(asker, _), kept| {
            let stays = !is_over(asker, kept.expires);
            self.bytes -= if stays { 0 } else { kept.cost() };
            stays
        });
    }

    /// Sends the replies that could not go before.
    pub fn send_all(&mut self, post: &mut Post, cx: &mut Context) {
        self.kept.iter_mut().for_each(|(&(asker, _), kept)| kept.send(asker, post, cx));
    }
}

impl Kept {
    fn send(&mut self, to: PeerId, post: &mut Post, cx: &mut Context) {
        if self.is_sent {
            return;
        }
        let outcome = match &self.reply.outcome {
            Some(Outcome::Payload(it)) if it.len() > PUSHED_BYTES && !self.is_fetched => {
                Some(Outcome::Offered(it.len() as u64))
            }
            outcome => outcome.clone(),
        };
        self.is_sent = post.send(&[to], &Body::Reply(Reply { outcome, ..self.reply }), cx);
    }

    fn cost(&self) -> u64 {
        OVERHEAD_BYTES + prost::Message::encoded_len(&self.reply) as u64
    }
}
