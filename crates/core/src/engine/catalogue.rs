//! From the names that users choose to the protocols that a node runs.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::broadcast::epidemic::{anti_entropy, flood, gossip, rumor};
use crate::broadcast::group::{best_effort, chain, eager_reliable, lazy_reliable, uniform};
use crate::broadcast::{Broadcast, plumtree, routed};
use crate::delivery::Pattern;
use crate::membership::{Membership, cyclon, full, hyparview, scamp, symmetric};
use crate::protocol::params::{Built, Factory, Params, SettingsError};
use crate::roster::detector::{Detector, heartbeat, neighbors};
use crate::wire::subscriptions::MAX_TOPIC_BYTES;
use crate::{Channel, Settings, hash_bytes};

const MAX_RULES: usize = 64;
const MAX_GROUP: usize = 1024;
/// A description names this many members of a group, and gives a checksum for the rest.
const DESCRIBED_MEMBERS: usize = 8;

/// Reads a membership's parameters.
pub type MembershipMaker<'a> = &'a dyn Fn(&mut Params, &Choices) -> Built<dyn Membership>;
type DetectorMaker = fn(&mut Params) -> Built<dyn Detector>;

/// What a membership's view is good for.
#[derive(Clone, Copy, PartialEq)]
pub enum Views {
    /// The view is small, symmetric and stable, so its peers can serve as neighbours.
    Symmetric,
    /// It is good only for picking partners to gossip with.
    Sampled,
}

/// Builds a broadcast. The variant says which peers it needs: neighbours, samples or a group.
#[derive(Clone, Copy)]
enum Maker {
    Neighbors(fn(&mut Params) -> Built<dyn Broadcast>),
    Samples(fn(&mut Params) -> Built<dyn Broadcast>),
    Group(fn(&mut Params, &Arc<[String]>) -> Built<dyn Broadcast>),
}

const MEMBERSHIPS: &[(&str, (MembershipMaker, Views))] = &[
    ("hyparview", (&|params, _| hyparview::factory(params), Views::Symmetric)),
    ("cyclon", (&|params, _| cyclon::factory(params), Views::Sampled)),
    ("scamp", (&|params, _| scamp::factory(params), Views::Sampled)),
    ("full", (&|_, choices| full::factory(choices.roster), Views::Sampled)),
];
const BROADCASTS: &[(&str, (Maker, Promises))] = &[
    ("plumtree", (Maker::Neighbors(plumtree::factory), Promises::DEFAULT)),
    ("best-effort", (Maker::Group(best_effort::factory), Promises::BEST_EFFORT)),
    ("eager-reliable", (Maker::Group(eager_reliable::factory), Promises::RELIABLE)),
    ("lazy-reliable", (Maker::Group(lazy_reliable::factory), Promises::RELIABLE)),
    ("chain", (Maker::Group(chain::factory), Promises::RELIABLE)),
    ("all-ack", (Maker::Group(uniform::all_ack), Promises::UNIFORM)),
    ("majority-ack", (Maker::Group(uniform::majority_ack), Promises::UNIFORM)),
    ("gossip", (Maker::Samples(gossip::factory), Promises::PROBABLE)),
    ("flood", (Maker::Samples(flood::factory), Promises::PROBABLE)),
    ("anti-entropy", (Maker::Samples(anti_entropy::factory), Promises::EVENTUAL)),
    ("rumor", (Maker::Samples(rumor::factory), Promises::PROBABLE)),
];
const DETECTORS: &[(&str, DetectorMaker)] =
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
    /// The broadcast for topics that no rule matches. The membership and the detector read their
    /// parameters from its `set` too, and rules without a group use its `group`.
    pub default: BroadcastChoice,
    /// Patterns with broadcasts of their own. The first that matches a topic wins.
    pub rules: Vec<(String, BroadcastChoice)>,
}

/// What the program that runs the engine (the library or the simulator) adds and requires.
pub struct Driver<'a> {
    /// Memberships of its own. Each replaces any that the catalogue has under that name.
    pub memberships: &'a [(&'a str, (MembershipMaker<'a>, Views))],
    /// Whether its own services need neighbours, as the store and the keyring do.
    pub needs_neighbors: bool,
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
    /// Which nodes its messages go to. Only a topic rule can have a route other than `All`.
    pub route: Route,
}

/// Which nodes get a lane's messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Route {
    /// Every node.
    #[default]
    All,
    /// Only the nodes that publish or subscribe to its topics.
    Subscribers,
}

/// What a broadcast promises while its assumptions hold, beyond no duplication and no creation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Promises {
    /// What a correct node publishes, every correct node delivers.
    pub validity: bool,
    /// What a correct node delivers, every correct node delivers.
    pub agreement: bool,
    /// What any node delivers, every correct node delivers.
    pub uniform_agreement: bool,
    /// Each publisher's messages are delivered in their order.
    pub order: bool,
    /// A node gets every message published after it joined, and none from before it started.
    /// Wherever it misses some, it gets a gap notice, whose count, if any, is right.
    pub continuity: bool,
}

/// A choice of protocols that can work, with their settings. Many engines can share one.
#[derive(Clone)]
pub struct Stack {
    /// What all the protocols share.
    pub settings: Settings,
    pub(crate) membership: Factory<dyn Membership>,
    /// `None` with the roster off.
    pub(crate) detector: Option<Factory<dyn Detector>>,
    /// The rules in their order, then the default.
    pub(crate) lanes: Vec<LanePlan>,
    membership_name: String,
}

#[derive(Clone)]
pub(crate) struct LanePlan {
    pub channel: Channel,
    /// `None` takes every topic.
    pub pattern: Option<Pattern>,
    pub broadcast: Factory<dyn Broadcast>,
    /// The pattern as it was given, or empty.
    rule: String,
    /// As checked: the group is sorted, and empty unless the protocol needs one.
    choice: BroadcastChoice,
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

impl Driver<'_> {
    /// A driver that has no memberships of its own, and needs neighbours.
    pub const PLAIN: Self = Self { memberships: &[], needs_neighbors: true };
}

impl Promises {
    /// Nothing for certain.
    pub const PROBABLE: Self = Self {
        validity: false,
        agreement: false,
        uniform_agreement: false,
        order: false,
        continuity: false,
    };
    /// Validity and agreement, in any order.
    pub const EVENTUAL: Self = Self { validity: true, agreement: true, ..Self::PROBABLE };
    /// Validity, in order.
    pub const BEST_EFFORT: Self = Self { validity: true, order: true, ..Self::PROBABLE };
    /// Validity and agreement, in order.
    pub const RELIABLE: Self = Self { agreement: true, ..Self::BEST_EFFORT };
    /// Validity, agreement and uniform agreement, in order.
    pub const UNIFORM: Self = Self { uniform_agreement: true, ..Self::RELIABLE };
    /// The promises of the default protocol, `plumtree`.
    pub const DEFAULT: Self = Self { continuity: true, ..Self::RELIABLE };
}

impl BroadcastChoice {
    /// The protocol of this name, with no group and its default parameters.
    pub fn named(protocol: impl Into<String>) -> Self {
        let (group, set, route) = Default::default();
        Self { protocol: protocol.into(), group, set, route }
    }

    /// Whether its protocol runs among a fixed group.
    pub fn needs_group(&self) -> bool {
        matches!(self.entry(), Ok((Maker::Group(_), _)))
    }

    fn entry(&self) -> Result<(Maker, Promises), SettingsError> {
        look_up("protocol", BROADCASTS, &self.protocol)
    }

    fn promises(&self) -> Promises {
        let is_off = |key| self.set.get(key).map(|value| value == "off");
        match (self.protocol.as_str(), is_off("repair"), is_off("backup")) {
            ("plumtree", Some(true), _) => Promises { order: true, ..Promises::PROBABLE },
            ("rumor", _, Some(false)) => Promises::EVENTUAL,
            _ => self.entry().map_or(Promises::PROBABLE, |(_, promises)| promises),
        }
    }

    fn describe(&self) -> String {
        let Self { protocol, group, .. } = self;
        match group.split_at_checked(DESCRIBED_MEMBERS) {
            _ if self.route == Route::Subscribers => format!("{protocol} (routed)"),
            _ if group.is_empty() => protocol.clone(),
            Some((named, rest)) if !rest.is_empty() => {
                let (named, sum) = (named.join(","), hash_bytes(rest.join(",").as_bytes()) as u32);
                format!("{protocol} among {named} and {} more ({sum:08x})", rest.len())
            }
            _ => format!("{protocol} among {}", group.join(",")),
        }
    }
}

impl Choices {
    /// Checks the choices, letting `more` read parameters for the driver's own services.
    pub fn build<T>(
        &self,
        driver: &Driver,
        more: impl FnOnce(&mut Params) -> Result<T, SettingsError>,
    ) -> Result<(Stack, T), SettingsError> {
        let mut params = Params::new(&self.default.set);
        let mut memberships = MEMBERSHIPS.to_vec();
        memberships.retain(|(name, _)| driver.memberships.iter().all(|(own, _)| own != name));
        memberships.extend(driver.memberships);
        let (make_membership, views) = look_up("membership", &memberships, &self.membership)?;
        let mut membership = make_membership(&mut params, self)?;
        let detector = look_up("detector", DETECTORS, &self.detector)?(&mut params)?;
        let default = self.lane(None, &self.default, &mut params)?;
        let more = more(&mut params)?;
        params.finish()?;

        let mut lanes = self.rule_lanes()?;
        lanes.push(default);
        let needs_neighbors = driver.needs_neighbors
            || self.roster
            || lanes.iter().any(|lane| matches!(lane.choice.entry(), Ok((Maker::Neighbors(_), _))));
        if views == Views::Sampled && needs_neighbors {
            membership = symmetric::over(membership);
        }
        let (settings, membership_name) = (Settings::default(), self.membership.clone());
        let detector = self.roster.then_some(detector);
        Ok((Stack { settings, membership, detector, lanes, membership_name }, more))
    }

    fn rule_lanes(&self) -> Result<Vec<LanePlan>, SettingsError> {
        if self.rules.len() > MAX_RULES {
            return Err(SettingsError(format!("a node takes at most {MAX_RULES} topic rules")));
        }
        let mut lanes: Vec<LanePlan> = Vec::new();
        for (pattern, choice) in &self.rules {
            let refuse =
                |reason: String| SettingsError(format!("topic rule `{pattern}`: {reason}"));
            let mut params = Params::new(&choice.set);
            let lane = self.lane(Some(pattern), choice, &mut params).map_err(|it| refuse(it.0))?;
            params.finish().map_err(|it| refuse(it.0))?;
            if pattern.is_empty() {
                return Err(refuse("the pattern is empty".into()));
            } else if lanes
                .iter()
                .any(|earlier| earlier.channel == lane.channel || earlier.rule == lane.rule)
            {
                return Err(refuse("an earlier rule has this pattern".into()));
            } else if !choice.group.is_empty() && !choice.needs_group() {
                let protocol = &choice.protocol;
                return Err(refuse(format!("`{protocol}` reaches all nodes, and takes no group")));
            }
            lanes.push(lane);
        }
        Ok(lanes)
    }

    fn lane(
        &self,
        pattern: Option<&str>,
        choice: &BroadcastChoice,
        params: &mut Params,
    ) -> Result<LanePlan, SettingsError> {
        let is_routed = choice.route == Route::Subscribers;
        let (broadcast, group) = match choice.entry()?.0 {
            _ if is_routed => (self.route(pattern, choice, params)?, Vec::new()),
            Maker::Neighbors(make) | Maker::Samples(make) => (make(params)?, Vec::new()),
            Maker::Group(make) => {
                let group = self.group_of(choice)?;
                (make(params, &group.as_slice().into())?, group)
            }
        };
        let channel_of = if is_routed { Channel::of_route } else { Channel::of_rule };
        Ok(LanePlan {
            channel: pattern.map_or(Channel::DEFAULT, |it| channel_of(it.as_bytes())),
            pattern: pattern.map(Pattern::glob),
            broadcast,
            rule: pattern.unwrap_or_default().into(),
            choice: BroadcastChoice { group, ..choice.clone() },
        })
    }

    fn route(
        &self,
        pattern: Option<&str>,
        choice: &BroadcastChoice,
        params: &mut Params,
    ) -> Built<dyn Broadcast> {
        let reason = if choice.protocol != "plumtree" {
            format!("works only with the protocol `plumtree`, not `{}`", choice.protocol)
        } else if !self.roster {
            "finds the subscribers' nodes in the roster, which is off".into()
        } else if let Some(pattern) = pattern.filter(|pattern| pattern.len() <= MAX_TOPIC_BYTES) {
            return routed::factory(Pattern::glob(pattern), params);
        } else {
            format!("needs a pattern of at most {MAX_TOPIC_BYTES} bytes")
        };
        Err(SettingsError(format!("the route `subscribers` {reason}")))
    }

    fn group_of(&self, choice: &BroadcastChoice) -> Result<Vec<String>, SettingsError> {
        let given = if choice.group.is_empty() { &self.default.group } else { &choice.group };
        let mut group = given.clone();
        group.sort_unstable();
        let reason = if group.is_empty() {
            "needs a group (--group NAME,NAME,...): the names of all its nodes".into()
        } else if group.len() > MAX_GROUP {
            format!("takes a group of at most {MAX_GROUP} nodes, not {}", group.len())
        } else if group[0].is_empty() {
            "has an empty name in its group".into()
        } else if let Some(twice) = group.windows(2).find(|pair| pair[0] == pair[1]) {
            format!("has `{}` twice in its group", twice[0])
        } else if !self.roster {
            "finds the members of its group in the roster, which is off".into()
        } else {
            return Ok(group);
        };
        Err(SettingsError(format!("protocol `{}` {reason}", choice.protocol)))
    }
}

impl Stack {
    /// The same protocols, with some settings changed.
    pub fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.settings);
        self
    }

    /// Fails if a node with this name is missing from a group that this stack uses.
    pub fn check_name(&self, name: &str) -> Result<(), SettingsError> {
        let is_outside = |group: &[String]| !group.is_empty() && !group.iter().any(|it| it == name);
        let Some(lane) = self.lanes.iter().find(|lane| is_outside(&lane.choice.group)) else {
            return Ok(());
        };
        let rule = lane.pattern.is_some().then(|| format!("topic rule `{}`: ", lane.rule));
        let (rule, described) = (rule.unwrap_or_default(), lane.choice.describe());
        Err(SettingsError(format!("{rule}this node, `{name}`, is not in the group of {described}")))
    }

    /// What the broadcast for topics with no rule promises.
    pub fn promises(&self) -> Promises {
        self.lanes.last().map_or(Promises::PROBABLE, |lane| lane.choice.promises())
    }

    /// Each topic pattern, with its protocol and group as text. The default's pattern is empty, and
    /// its text names the membership too. Nodes compare these to detect mismatched settings.
    pub fn descriptions(&self) -> Vec<(String, String)> {
        let describe = |lane: &LanePlan| match lane.pattern {
            Some(_) => lane.choice.describe(),
            None => format!("{} over {}", lane.choice.describe(), self.membership_name),
        };
        self.lanes.iter().map(|lane| (lane.rule.clone(), describe(lane))).collect()
    }
}

fn look_up<T: Copy>(kind: &str, entries: &[(&str, T)], name: &str) -> Result<T, SettingsError> {
    let found = entries.iter().find(|(known, _)| *known == name);
    found.map(|(_, entry)| *entry).ok_or_else(|| {
        let known: Vec<&str> = entries.iter().map(|(known, _)| *known).collect();
        SettingsError(format!("unknown {kind} `{name}`; known: {}", known.join(", ")))
    })
}
