//! All-ack uniform reliable broadcast: a batch is delivered once every correct member has it.
//!
//! It outlives any number of crashes, as long as the detector is right about them.

use std::sync::Arc;

use crate::broadcast::group::uniform::{Quorum, Uniform};
use crate::broadcast::{Broadcast, group};
use crate::protocol::params::{Built, Params};

pub(crate) fn factory(_: &mut Params, names: &Arc<[String]>) -> Built<dyn Broadcast> {
    Ok(group::factory(Uniform::new(AllAck), names))
}

#[derive(Clone)]
struct AllAck;

impl Quorum for AllAck {
    const IS_FAIL_STOP: bool = true;

    fn can_deliver(&self, acks: &[bool]) -> bool {
        acks.iter().all(|&has| has)
    }
}
