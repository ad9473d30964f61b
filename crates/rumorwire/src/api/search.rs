//! Looking for a node by its tag.

use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::services::search::{MAX_SEARCHES, Search};
use rumorwire_core::wire::roster::{MAX_TAG_BYTES, Status};

use crate::runtime::{Shared, State};
use crate::{Error, Member, Result};

pub(super) async fn find(
    shared: &Arc<Shared>,
    key: &str,
    value: &str,
    within: Duration,
) -> Result<Option<Member>> {
    Error::check_size("tag", key.len() + value.len(), MAX_TAG_BYTES)?;
    let start = |state: &mut State| state.call(|it: &mut Search, cx| it.start(key, value, cx));
    let search = shared.while_running(start)?.flatten().ok_or_else(|| {
        Error::Refused(format!("a node runs at most {MAX_SEARCHES} searches at once"))
    })?;
    let _end = shared.on_drop(|state| _ = state.call(|it: &mut Search, _| it.finish(search)));
    let found = shared.until(|state| {
        let profile = state.engine().service::<Search>()?.found(search)?;
        Some(Member::new(profile, Status::Alive))
    });
    tokio::time::timeout(within, found).await.ok().transpose()
}
