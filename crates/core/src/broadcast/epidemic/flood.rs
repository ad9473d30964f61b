//! Flooding: a node passes each new batch to its whole view, but not back to where it came from.

use super::{Epidemic, Site};
use crate::broadcast::Broadcast;
use crate::broadcast::held::Held;
use crate::protocol::params::{Built, Params};
use crate::wire::Message;
use crate::{Context, PeerId};

pub(crate) fn factory(_: &mut Params) -> Built<dyn Broadcast> {
    Ok(super::factory(Flood))
}

#[derive(Clone)]
struct Flood;

impl Epidemic for Flood {
    fn on_publish(&mut self, held: Held, site: &mut Site, cx: &mut Context) {
        flood(&held, cx.me, site, cx);
    }

    fn on_message(&mut self, from: PeerId, message: Message, site: &mut Site, cx: &mut Context) {
        if let Message::Data(data) = message
            && let Some(held) = site.receive(data, cx)
        {
            flood(&held, from, site, cx);
        }
    }
}

fn flood(held: &Held, except: PeerId, site: &mut Site, cx: &mut Context) {
    for &peer in cx.peers().iter().filter(|&&peer| peer != except) {
        site.outbox.send(peer, held, Message::Data, cx);
    }
}
