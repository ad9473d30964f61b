//! Majority-ack uniform reliable broadcast: a batch is delivered once more members have it than
//! may crash.
//!
//! One of them is then correct, and its relay reaches all the others. No detector is needed.

use std::sync::Arc;

use crate::broadcast::group::uniform::{Quorum, Uniform};
use crate::broadcast::{Broadcast, group};
use crate::protocol::params::{Built, Params, SettingsError};

/// Reads `f`, the most members that may crash.
pub(crate) fn factory(params: &mut Params, names: &Arc<[String]>) -> Built<dyn Broadcast> {
    let members = names.len();
    let f = params.number("f", 0..=(members - 1) / 2).map_err(|error| {
        SettingsError(format!(
            "{error}: fewer than half of the group's {members} members may crash"
        ))
    })?;
    Ok(group::factory(Uniform::new(MoreThan(f.unwrap_or(members / 2))), names))
}

#[derive(Clone)]
struct MoreThan(usize);

impl Quorum for MoreThan {
    const IS_FAIL_STOP: bool = false;

    fn can_deliver(&self, acks: &[bool]) -> bool {
        acks.iter().filter(|&&has| has).count() > self.0
    }
}
