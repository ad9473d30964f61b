//! What a builder has collected, and the checks on it.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, SystemTime};

use rumorwire_core::engine::catalogue::{Choices, Driver, Views};
use rumorwire_core::membership::{Membership, full};
use rumorwire_core::protocol::params::{Built, Params, SettingsError};
use rumorwire_core::protocol::{
    LEAST_RETENTION_BYTES, LEAST_RETENTION_TIME, MESSAGE_CEILING_BYTES,
};
use rumorwire_core::store;
use rumorwire_core::wire::roster::{MAX_NAME_BYTES, MAX_TAG_BYTES, Profile};
use rumorwire_core::wire::services::MAX_KEYS;

use crate::net::address::{advertised, why_undialable};
use crate::{ClusterKey, Error, Result};

/// The memberships that the library adds to the core's, and its need for neighbours (for the store
/// and the keyring). The simulator's memberships are listed so that the refusal can say why.
pub(crate) const DRIVER: Driver = Driver {
    memberships: &[
        ("full", (&full_without_spatial, Views::Sampled)),
        ("ring", (&refuse, Views::Symmetric)),
        ("star", (&refuse, Views::Symmetric)),
    ],
    needs_neighbors: true,
};

pub(crate) type Options = Builder;

/// It has the name of the public type, which prints it as its own `Debug` output.
#[derive(Clone, Debug)]
pub(crate) struct Builder {
    pub name: Option<String>,
    pub bind: SocketAddr,
    pub advertise: Option<String>,
    pub seeds: Vec<String>,
    pub keys: Vec<ClusterKey>,
    pub tags: BTreeMap<String, String>,
    pub zone: String,
    pub retention_bytes: u64,
    pub retention_time: Duration,
    pub max_message: usize,
    pub on_slow_node: OnSlowNode,
    pub choices: Choices,
    pub store: store::Config,
    pub max_subscription_bytes: u64,
    #[cfg(feature = "storage")]
    pub data_dir: Option<std::path::PathBuf>,
}

/// What happens when a node or a subscriber is slower than the publishers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnSlowNode {
    /// Publishers wait for the slow node or subscriber, unless it is stuck.
    #[default]
    Wait,
    /// The slow node or subscriber falls behind and gets gap notices. This node's publishers keep
    /// to the pace of its fastest neighbour, and no publisher waits for this node's subscribers.
    Skip,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            name: None,
            bind: (Ipv4Addr::LOCALHOST, 0).into(),
            advertise: None,
            seeds: Vec::new(),
            keys: Vec::new(),
            tags: BTreeMap::new(),
            zone: String::new(),
            retention_bytes: 64 << 20,
            retention_time: Duration::from_secs(600),
            max_message: 4 << 20,
            on_slow_node: OnSlowNode::Wait,
            choices: Choices::default(),
            store: store::Config::default(),
            max_subscription_bytes: 256 << 20,
            #[cfg(feature = "storage")]
            data_dir: None,
        }
    }
}

impl Options {
    pub fn check(&self) -> Result<()> {
        let Self { bind, retention_bytes, max_message, .. } = *self;
        let least_retention = (max_message as u64).saturating_mul(4).max(LEAST_RETENTION_BYTES);
        let is_advertised = self.advertise.is_none() && !bind.ip().to_canonical().is_unspecified();
        let reason = if let Some(reason) = why_undialable(bind.ip()).filter(|_| is_advertised) {
            format!("no peer could dial the bound address {bind}: {reason}")
        } else if self.keys.is_empty() && !bind.ip().to_canonical().is_loopback() {
            format!("binding to {bind} needs a cluster key: without one, only loopback is allowed")
        } else if self.keys.len() > MAX_KEYS {
            format!("a node trusts at most {MAX_KEYS} keys")
        } else if !(1..=MESSAGE_CEILING_BYTES).contains(&max_message) {
            format!("the largest message must be from 1 to {MESSAGE_CEILING_BYTES} bytes (64 MiB)")
        } else if retention_bytes < least_retention {
            format!(
                "a retention of {retention_bytes} bytes is too small: it must be at least four times \
             the largest message ({max_message} bytes), and at least 64 KiB"
            )
        } else if self.retention_time < LEAST_RETENTION_TIME {
            "the retention time must be at least one second".into()
        } else {
            return Ok(());
        };
        Err(Error::Settings(reason))
    }

    /// The profile of the node, now that it is bound to this address.
    pub fn profile(&self, local_addr: SocketAddr) -> Result<Profile> {
        let port = local_addr.port();
        let addr = match &self.advertise {
            Some(addr) => advertised(addr, port)?,
            None => local_addr.to_string(),
        };
        let default_name = || format!("{}:{port}", gethostname::gethostname().to_string_lossy());
        let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let profile = Profile {
            name: self.name.clone().unwrap_or_else(default_name),
            addr,
            zone: self.zone.clone(),
            tags: self.tags.clone(),
            started_unix_ms: started.as_millis() as u64,
        };
        if profile.name.is_empty() {
            return Err(Error::Settings("a node's name must not be empty".into()));
        }
        Error::check_size("name", profile.name.len(), MAX_NAME_BYTES)?;
        Error::check_size("zone", profile.zone.len(), MAX_NAME_BYTES)?;
        check_tags(&profile)?;
        Ok(profile)
    }
}

pub(crate) fn check_tags(profile: &Profile) -> Result<()> {
    if profile.tags.contains_key("") {
        return Err(Error::Refused("a tag needs a key".into()));
    }
    Error::check_size("set of tags", profile.tag_bytes(), MAX_TAG_BYTES)
}

fn full_without_spatial(params: &mut Params, choices: &Choices) -> Built<dyn Membership> {
    if params.number("spatial", 0.0..=16.0)?.is_some() {
        let reason = "parameter `spatial` is for the simulator; agents take a zone";
        return Err(SettingsError(reason.into()));
    }
    full::factory(choices.roster)
}

fn refuse(_: &mut Params, choices: &Choices) -> Built<dyn Membership> {
    Err(SettingsError(format!("membership `{}` runs only in the simulator", choices.membership)))
}
