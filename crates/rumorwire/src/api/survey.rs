//! Asking every node about itself.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::PeerId;
use rumorwire_core::services::survey::Survey;
use rumorwire_core::wire::services::Answer;

use crate::runtime::{Shared, State};
use crate::{Error, Result};

/// With the roster off, a survey ends when no answer has come for this long.
const QUIET: Duration = Duration::from_millis(500);

/// One node's place in the overlay.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OverlayNode {
    /// Its name.
    pub name: String,
    /// The names of its neighbours, among the nodes that answered.
    pub neighbors: Vec<String>,
    /// Maps a publisher's name to the neighbour that relays its messages to this node, for at most
    /// 64 publishers.
    pub parents: BTreeMap<String, String>,
}

impl OverlayNode {
    pub(super) fn new(answer: &Answer, all: &BTreeMap<PeerId, Answer>) -> Self {
        let name = |peer: &PeerId| all.get(peer).map(|answer| answer.name.clone());
        Self {
            name: answer.name.clone(),
            neighbors: answer.neighbors.iter().filter_map(name).collect(),
            parents: answer.parents.iter().filter_map(|(s, p)| name(s).zip(name(p))).collect(),
        }
    }
}

/// Collects answers until every live member has given one, or the time is up.
pub(super) async fn survey(
    shared: &Arc<Shared>,
    within: Duration,
) -> Result<BTreeMap<PeerId, Answer>> {
    let question = shared.while_running(|state| state.call(Survey::ask))?.ok_or(Error::Stopped)?;
    let finish = |state: &mut State| state.call(|survey: &mut Survey, _| survey.finish(question));
    let _end = shared.on_drop(|state| _ = finish(state));
    let progress = |state: &State| {
        let answers = state.engine().service::<Survey>()?.answers(question)?;
        let members = state.engine().members();
        let has_all = members.map(|it| it.live().all(|member| answers.contains_key(&member.id)));
        Some((answers.len(), has_all))
    };
    let collect = async {
        let mut seen = 0;
        loop {
            let news = |&(count, has_all): &_| count > seen || has_all == Some(true);
            let more = shared.until(|state| progress(state).filter(news));
            match tokio::time::timeout(QUIET, more).await {
                Ok(Ok((_, Some(true))) | Err(_)) => return,
                Ok(Ok((count, _))) => seen = count,
                Err(_) if shared.with(|state| state.engine().members().is_none()) => return,
                Err(_) => {}
            }
        }
    };
    _ = tokio::time::timeout(within, collect).await;
    Ok(shared.while_running(finish)?.unwrap_or_default())
}
