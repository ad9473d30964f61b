//! Best-effort broadcast, or direct mail: the origin sends to everyone, and no one relays.
//!
//! All get a batch if its origin lives. If that crashes halfway, only some do.

use std::sync::Arc;

use super::{Algorithm, Group, MemberIndex};
use crate::Context;
use crate::broadcast::Broadcast;
use crate::broadcast::held::Held;
use crate::protocol::params::{Built, Params};

pub(crate) fn factory(_: &mut Params, names: &Arc<[String]>) -> Built<dyn Broadcast> {
    Ok(super::factory(BestEffort, names))
}

#[derive(Clone)]
struct BestEffort;

impl Algorithm for BestEffort {
    fn on_broadcast(&mut self, held: Held, group: &mut Group, cx: &mut Context) {
        held.deliver(cx);
        group.send_to_all(&held, &[], cx);
    }

    fn on_receive(&mut self, _: MemberIndex, held: Held, _: &mut Group, cx: &mut Context) {
        held.deliver(cx);
    }
}
