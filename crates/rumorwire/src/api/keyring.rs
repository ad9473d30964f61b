//! Rotating the cluster key while the cluster runs.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rumorwire_core::services::keyring::Keyring;
use rumorwire_core::wire::services::MAX_KEYS;

use super::survey::survey;
use crate::runtime::{Owner, State};
use crate::{ClusterKey, Error, Result};

/// How long the members have to answer.
const ANSWER_TIME: Duration = Duration::from_secs(3);

/// The cluster's keys. See [`Node::keys`](crate::Node::keys).
///
/// To rotate, [`install`](Self::install) the new key, [`use`](Self::use_key) it, and
/// [`remove`](Self::remove) the old one. Each step reaches every member, and no link is dropped. A
/// member that is away gets the change when it rejoins. It can rejoin only while the cluster still
/// trusts one of its keys.
///
/// A member with a data directory answers only once the change is on its disk. If this node's own
/// disk fails, the change still spreads, and the call returns [`Error::Storage`]. A change also
/// spreads if its future is dropped after the first poll. [`list`](Self::list) shows who has it.
#[derive(Clone, Debug)]
pub struct Keys {
    node: Arc<Owner>,
}

/// What the members said about their keys.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyReport {
    /// Each key that some member trusts.
    pub keys: Vec<KeyUse>,
    /// The members that gave no answer, including those that have failed or left.
    pub unanswered: Vec<String>,
    /// The members that would restart on a key that is no longer trusted.
    pub would_restart_on_removed: Vec<String>,
}

/// Who holds one key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyUse {
    /// See [`ClusterKey::fingerprint`].
    pub fingerprint: String,
    /// The members that accept it.
    pub trusted_by: Vec<String>,
    /// The members that dial with it.
    pub used_by: Vec<String>,
}

impl Keys {
    pub(super) fn new(node: Arc<Owner>) -> Self {
        Self { node }
    }

    /// Asks every member for its keys.
    pub async fn list(&self) -> Result<KeyReport> {
        let trusted = self.node.with(secret_keys)?;
        let answers = survey(&self.node, ANSWER_TIME).await?;
        let mut by_name: Vec<_> = answers.values().collect();
        by_name.sort_unstable_by_key(|answer| &answer.name);

        let mut keys: BTreeMap<&String, KeyUse> = BTreeMap::new();
        let mut would_restart_on_removed = Vec::new();
        for answer in by_name {
            for (index, fingerprint) in answer.keys.iter().enumerate() {
                let key = keys.entry(fingerprint).or_insert_with(|| KeyUse {
                    fingerprint: fingerprint.clone(),
                    trusted_by: Vec::new(),
                    used_by: Vec::new(),
                });
                key.trusted_by.push(answer.name.clone());
                key.used_by.extend((index == 0).then(|| answer.name.clone()));
            }
            if trusted.iter().all(|key| key.fingerprint() != answer.restart_key) {
                would_restart_on_removed.push(answer.name.clone());
            }
        }
        let mut unanswered: Vec<String> = self.node.with(|state| {
            let listing = state.engine().members().into_iter().flat_map(|it| it.listing());
            let silent = listing.filter(|member| !answers.contains_key(&member.id));
            silent.map(|member| member.profile.name.clone()).collect()
        });
        unanswered.sort_unstable();
        Ok(KeyReport { keys: keys.into_values().collect(), unanswered, would_restart_on_removed })
    }

    /// Makes every member trust a further key.
    pub async fn install(&self, key: ClusterKey) -> Result<KeyReport> {
        self.change(|keys| {
            if !keys.contains(&key) {
                keys.push(key);
            }
            if keys.len() > MAX_KEYS {
                let reason = format!("a cluster trusts at most {MAX_KEYS} keys; remove one first");
                return Err(Error::Refused(reason));
            }
            Ok(())
        })
        .await
    }

    /// Makes every member dial with an installed key, given as base64 or by its fingerprint.
    pub async fn use_key(&self, key: &str) -> Result<KeyReport> {
        self.change(|keys| place_of(keys, key).map(|index| keys[..=index].rotate_right(1))).await
    }

    /// Makes every member refuse a key, given as base64 or by its fingerprint. It must not be the
    /// one in use.
    pub async fn remove(&self, key: &str) -> Result<KeyReport> {
        self.change(|keys| match place_of(keys, key)? {
            0 => Err(Error::Refused("that key is in use; use another before you remove it".into())),
            index => {
                keys.remove(index);
                Ok(())
            }
        })
        .await
    }

    /// Changes the keyring, and asks the members for their keys. On every link the question travels
    /// behind the new keyring, so the answers show the change.
    async fn change(
        &self,
        change: impl FnOnce(&mut Vec<ClusterKey>) -> Result<()>,
    ) -> Result<KeyReport> {
        self.node.while_running(|state| {
            let mut keys = secret_keys(state)?;
            change(&mut keys)?;
            let keys = keys.iter().map(ClusterKey::to_bytes).collect();
            state.call(|keyring: &mut Keyring, cx| keyring.replace(keys, cx));
            Ok(())
        })??;
        self.node.until(|state| state.ring_saved()).await??;
        self.list().await
    }
}

fn place_of(keys: &[ClusterKey], text: &str) -> Result<usize> {
    let fingerprint = text.parse().map_or(text.trim().into(), |key: ClusterKey| key.fingerprint());
    let unknown = || Error::Refused("no installed key is that one, or has that fingerprint".into());
    keys.iter().position(|key| key.fingerprint() == fingerprint).ok_or_else(unknown)
}

fn secret_keys(state: &mut State) -> Result<Vec<ClusterKey>> {
    let keys = ClusterKey::all_in(state.ring());
    if keys.contains(&ClusterKey::PUBLIC) {
        return Err(Error::Refused("this cluster runs without a key; start it with one".into()));
    }
    Ok(keys)
}
