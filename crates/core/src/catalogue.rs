//! From the names that users choose to the protocols that a node runs.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::Channel;
use crate::broadcast::{Broadcast, plumtree};
use crate::detector::{Detector, heartbeat, neighbors};
use crate::membership::{Membership, hyparview};
use crate::params::{Params, SettingsError};
use crate::pattern::Pattern;

/// The most topic rules that a node takes.
pub const MAX_RULES: usize = 64;

/// Makes a protocol's state for each new node.
pub type Factory<T> = Arc<dyn Fn() -> Box<T> + Send + Sync>;

type Entry<T> = (&'static str, fn(&mut Params) -> Result<Factory<T>, SettingsError>);

const MEMBERSHIPS: &[Entry<dyn Membership>] = &[("hyparview", hyparview::factory)];
const BROADCASTS: &[Entry<dyn Broadcast>] = &[("plumtree", plumtree::factory)];
const DETECTORS: &[Entry<dyn Detector>] =
    &[("neighbors", neighbors::factory), ("heartbeat", heartbeat::factory)];

/// What a user asked for, unchecked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choices {
    /// The membership protocol's name.
    pub membership: String,
    /// The failure detector's name.
    pub detector: String,
    /// Whether to keep a roster, and so run the detector.
    pub roster: bool,
    /// The broadcast for topics that no rule matches. Its parameters are also the membership's
    /// and the detector's.
    pub default: BroadcastChoice,
    /// Patterns with broadcasts of their own. The first that matches a topic wins.
    pub rules: Vec<(String, BroadcastChoice)>,
}

/// A broadcast protocol that a user asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BroadcastChoice {
    /// Its name.
    pub protocol: String,
    /// The names of the fixed set of processes, for the protocols that need one.
    pub group: Vec<String>,
    /// Its parameters.
    pub set: BTreeMap<String, String>,
}

/// A choice of protocols that can work.
#[derive(Clone)]
pub struct Stack {
    pub(crate) membership: Factory<dyn Membership>,
    /// `None` with the roster off.
    pub(crate) detector: Option<Factory<dyn Detector>>,
    /// The rules in their order, then the default.
    pub(crate) lanes: Vec<LanePlan>,
}

#[derive(Clone)]
pub(crate) struct LanePlan {
    pub channel: Channel,
    /// `None` takes every topic.
    pub pattern: Option<Pattern>,
    pub broadcast: Factory<dyn Broadcast>,
}

impl Default for Choices {
    fn default() -> Self {
        Self {
            membership: "hyparview".into(),
            detector: "neighbors".into(),
            roster: true,
            default: BroadcastChoice::named("plumtree"),
            rules: Vec::new(),
        }
    }
}

impl BroadcastChoice {
    /// The protocol of this name, with no group and its default parameters.
    pub fn named(protocol: impl Into<String>) -> Self {
        Self { protocol: protocol.into(), group: Vec::new(), set: BTreeMap::new() }
    }
}

impl Choices {
    /// Checks the choices, letting `more` read parameters for the driver's own services.
    pub fn build<T>(
        &self,
        more: impl FnOnce(&mut Params) -> Result<T, SettingsError>,
    ) -> Result<(Stack, T), SettingsError> {
        let mut params = Params::new(&self.default.set);
        let membership = look_up("membership", MEMBERSHIPS, &self.membership, &mut params)?;
        let detector = look_up("detector", DETECTORS, &self.detector, &mut params)?;
        let broadcast = look_up("protocol", BROADCASTS, &self.default.protocol, &mut params)?;
        let more = more(&mut params)?;
        params.finish()?;

        let mut lanes = self.rule_lanes()?;
        lanes.push(LanePlan { channel: Channel::DEFAULT, pattern: None, broadcast });
        Ok((Stack { membership, detector: self.roster.then_some(detector), lanes }, more))
    }

    fn rule_lanes(&self) -> Result<Vec<LanePlan>, SettingsError> {
        if self.rules.len() > MAX_RULES {
            return Err(SettingsError(format!("a node takes at most {MAX_RULES} topic rules")));
        }
        let mut lanes: Vec<LanePlan> = Vec::new();
        for (pattern, choice) in &self.rules {
            let in_rule = |error| SettingsError(format!("topic rule `{pattern}`: {error}"));
            let channel = Channel::of_rule(pattern.as_bytes());
            if lanes.iter().any(|lane| lane.channel == channel) {
                return Err(in_rule(SettingsError("an earlier rule has this pattern".into())));
            }
            let mut params = Params::new(&choice.set);
            let broadcast =
                look_up("protocol", BROADCASTS, &choice.protocol, &mut params).map_err(in_rule)?;
            params.finish().map_err(in_rule)?;
            lanes.push(LanePlan { channel, pattern: Some(Pattern::glob(pattern)), broadcast });
        }
        Ok(lanes)
    }
}

fn look_up<T: ?Sized>(
    kind: &str,
    entries: &[Entry<T>],
    name: &str,
    params: &mut Params,
) -> Result<Factory<T>, SettingsError> {
    let Some((_, factory)) = entries.iter().find(|(known, _)| *known == name) else {
        let known: Vec<&str> = entries.iter().map(|(known, _)| *known).collect();
        return Err(SettingsError(format!("unknown {kind} `{name}`; known: {}", known.join(", "))));
    };
    factory(params)
}
