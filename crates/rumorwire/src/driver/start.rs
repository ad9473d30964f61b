//! From a builder's settings to a running node.

use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use rand::SeedableRng;
use rumorwire_core::delivery::inbox::Inbox;
use rumorwire_core::membership::Joining;
use rumorwire_core::protocol::{
    LEAST_RETENTION_BYTES, LEAST_RETENTION_TIME, MESSAGE_CEILING_BYTES,
};
use rumorwire_core::services::keyring::Keyring;
use rumorwire_core::services::search::Search;
use rumorwire_core::services::survey::Survey;
use rumorwire_core::store::{self, Store};
use rumorwire_core::wire::roster::{MAX_NAME_BYTES, Profile};
use rumorwire_core::wire::services::{MAX_KEYS, Ring};
use rumorwire_core::{Engine, Rng, Settings};
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::io::Io;
use super::{Config, Shared, State, clock};
use crate::key::random_bytes;
use crate::members::check_tags;
use crate::transport::{self, DEFAULT_PORT, Trust, with_port};
use crate::{Builder, ClusterKey, Error, OnSlowNode, Result};

/// What a node starts from: its settings alone, or also what its data directory kept.
pub(crate) struct Outset {
    pub replica: Store,
    pub ring: Ring,
    pub known_peers: Vec<String>,
    pub left_peers_running: bool,
}

impl Outset {
    pub fn new(keys: &[ClusterKey], store: store::Config) -> Self {
        let keys = if keys.is_empty() { &[ClusterKey::PUBLIC] } else { keys };
        let keys = keys.iter().map(ClusterKey::to_bytes).collect();
        let ring = Ring { version: 0, author: 0, keys };
        Self {
            replica: Store::new(store),
            ring,
            known_peers: Vec::new(),
            left_peers_running: false,
        }
    }
}

pub(crate) async fn start(builder: Builder) -> Result<Arc<Shared>> {
    check(&builder)?;
    let built = builder
        .choices
        .build(&crate::catalogue::DRIVER, |params| builder.store.with_params(params));
    let (mut stack, store) = built.map_err(|it| Error::Settings(it.0))?;
    stack.settings = Settings {
        retention_bytes: builder.retention_bytes,
        retention_time: builder.retention_time,
        skip_slow: builder.on_slow_node == OnSlowNode::Skip,
        ..Settings::default()
    };
    let seeds = builder.seeds.iter().map(|seed| with_port("the seed", seed, DEFAULT_PORT));
    let seeds = seeds.collect::<Result<Vec<String>>>()?;
    let epoch = Instant::now();
    let outset = Outset::new(&builder.keys, store);
    #[cfg(feature = "storage")]
    let (outset, keeper) = match builder.data_dir.clone() {
        Some(path) => {
            let (outset, keeper) = crate::storage::open(path, store, &builder.keys, epoch).await?;
            (outset, Some(keeper))
        }
        None => (outset, None),
    };
    let Outset { replica, ring, known_peers, left_peers_running } = outset;
    let keys: Vec<_> = ring.keys.iter().filter_map(|key| ClusterKey::from_bytes(key)).collect();
    let trust = Trust::new(&keys).map_err(|error| Error::Key(error.to_string()))?;

    let bind_error = |cause| Error::Bind { addr: builder.bind, cause };
    let listener = transport::bind(builder.bind).map_err(bind_error)?;
    let local_addr = listener.local_addr().map_err(bind_error)?;
    let profile = profile(&builder, local_addr)?;
    stack.check_name(&profile.name).map_err(|it| Error::Settings(it.0))?;
    let config = Config {
        name: profile.name.clone(),
        local_addr,
        learns_addr: builder.advertise.is_none() && local_addr.ip().is_unspecified(),
        max_message: builder.max_message,
        protocols: stack.descriptions(),
        seeds,
        known_peers,
        left_peers_running,
    };

    let id = u64::from_le_bytes(random_bytes());
    let joining = Joining {
        seeds: config.seeds.len(),
        remembers_peers: !config.known_peers.is_empty(),
        may_be_dialled: builder.bind.port() != 0 || builder.advertise.is_some(),
    };
    let mut engine = Engine::new(id, profile, Arc::new(stack), joining);
    engine.add(Keyring::new(ring));
    engine.add(Survey::default());
    engine.add(Search::default());
    engine.add(replica);
    let inbox = Inbox::new(builder.retention_bytes, builder.retention_time);
    let io = Io::new(Rng::from_seed(random_bytes()), inbox);

    let shared = Arc::new_cyclic(|shared| Shared {
        config,
        changed: Notify::new(),
        admitting: engine.topic_channels().map(|lane| (lane, Notify::new())).collect(),
        state: Mutex::new(State::new(engine, io, trust, shared.clone())),
        tasks: Mutex::new(Some(JoinSet::new())),
        runtime: Handle::current(),
        epoch,
    });
    shared.with(|state| {
        state.io.directory.meet(id, state.engine.profile().clone(), state.io.now);
        state.engine.start(&mut state.io);
    });
    #[cfg(feature = "storage")]
    keeper.into_iter().for_each(|keeper| keeper.start(&shared));
    clock::start(&shared);
    shared.spawn(|shared| transport::listen(shared, listener));
    Ok(shared)
}

fn check(builder: &Builder) -> Result<()> {
    let Builder { bind, retention_bytes, max_message, .. } = *builder;
    let least_retention = (max_message as u64).saturating_mul(4).max(LEAST_RETENTION_BYTES);
    let reason = if builder.keys.is_empty() && !bind.ip().to_canonical().is_loopback() {
        format!("binding to {bind} needs a cluster key: without one, only loopback is allowed")
    } else if builder.keys.len() > MAX_KEYS {
        format!("a node trusts at most {MAX_KEYS} keys")
    } else if !(1..=MESSAGE_CEILING_BYTES).contains(&max_message) {
        format!("the largest message must be from 1 to {MESSAGE_CEILING_BYTES} bytes (64 MiB)")
    } else if retention_bytes < least_retention {
        format!(
            "a retention of {retention_bytes} bytes is too small: it must be at least four times \
             the largest message ({max_message} bytes), and at least 64 KiB"
        )
    } else if builder.retention_time < LEAST_RETENTION_TIME {
        "the retention time must be at least one second".into()
    } else {
        return Ok(());
    };
    Err(Error::Settings(reason))
}

fn profile(builder: &Builder, local_addr: std::net::SocketAddr) -> Result<Profile> {
    let port = local_addr.port();
    let addr = match &builder.advertise {
        Some(addr) => with_port("the advertised address", addr, port)?,
        None => local_addr.to_string(),
    };
    let default_name = || format!("{}:{port}", gethostname::gethostname().to_string_lossy());
    let profile = Profile {
        name: builder.name.clone().unwrap_or_else(default_name),
        addr,
        zone: builder.zone.clone(),
        tags: builder.tags.clone(),
        started_unix_ms: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64,
    };
    if profile.name.is_empty() {
        return Err(Error::Settings("a node's name must not be empty".into()));
    }
    Error::check_size("name", profile.name.len(), MAX_NAME_BYTES)?;
    Error::check_size("zone", profile.zone.len(), MAX_NAME_BYTES)?;
    check_tags(&profile)?;
    Ok(profile)
}
