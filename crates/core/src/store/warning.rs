//! How peers and spans of time appear in the store's warnings.

use std::time::Duration;

use crate::{Context, PeerId};

pub(super) fn name_of(peer: PeerId, cx: &Context) -> String {
    let member = cx.members.and_then(|members| members.get(peer));
    member.map_or_else(|| "a peer".into(), |member| member.profile.name.clone())
}

/// A span in whole seconds, unless that would make it zero.
pub(super) fn rounded(span: Duration) -> humantime::FormattedDuration {
    let seconds = span.saturating_add(Duration::from_millis(500)).as_secs();
    humantime::format_duration(if seconds > 0 { Duration::from_secs(seconds) } else { span })
}
