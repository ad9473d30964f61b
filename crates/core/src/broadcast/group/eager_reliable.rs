//! Eager reliable broadcast: everyone relays each batch once, to everyone.
//!
//! So whatever a correct member delivers, all correct members do, and no detector is needed.

use std::sync::Arc;

use super::{Algorithm, Group, MemberIndex};
use crate::Context;
use crate::broadcast::Broadcast;
use crate::broadcast::held::Held;
use crate::protocol::params::{Built, Params};

pub(crate) fn factory(_: &mut Params, names: &Arc<[String]>) -> Built<dyn Broadcast> {
    Ok(super::factory(EagerReliable, names))
}

#[derive(Clone)]
struct EagerReliable;

impl Algorithm for EagerReliable {
    fn on_receive(&mut self, _: MemberIndex, held: Held, group: &mut Group, cx: &mut Context) {
        held.deliver(cx);
        group.send_to_all(&held, &[], cx);
    }
}
