//! A few whole nodes, run by a script of arbitrary bytes that can also tamper with their frames.
//!
//! The seeded tests and the fuzzer share it. Whatever the script, no node may panic or spin.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use prost::Message as _;
use prost::encoding::{WireType, encode_key, encode_varint};
use rand::SeedableRng;
use rumorwire_core::delivery::Pattern;
use rumorwire_core::delivery::inbox::{Filter, Inbox};
use rumorwire_core::engine::Next;
use rumorwire_core::engine::catalogue::{Choices, Driver};
use rumorwire_core::membership::Joining;
use rumorwire_core::protocol::Backlog;
use rumorwire_core::queries::{Progress, Queries, Query};
use rumorwire_core::resume::Cursor;
use rumorwire_core::services::keyring::Keyring;
use rumorwire_core::services::reach::Reach;
use rumorwire_core::services::search::Search;
use rumorwire_core::services::survey::Survey;
use rumorwire_core::store::{self, Section, Store, Write};
use rumorwire_core::subscriptions::Subscriptions;
use rumorwire_core::wire::Frame;
use rumorwire_core::wire::roster::Profile;
use rumorwire_core::wire::services::{Answer, Ring};
use rumorwire_core::{
    Alarm, Channel, Engine, Event, Features, Host, Loss, Namespace, PeerId, Rng, Settings, Time,
};

const NODES: u8 = 5;
/// A script is cut short after this many frames and alarms, so that each run is quick.
const MOST_STEPS: usize = 6000;
const EXTREMES: [u64; 8] = [0, 1, 2, 7, 1 << 31, u32::MAX as u64, 1 << 63, u64::MAX];
const MEMBERSHIPS: [&str; 4] = ["hyparview", "cyclon", "scamp", "full"];
const PROTOCOLS: [&str; 18] = [
    "plumtree",
    "plumtree trees=shared optimize=1",
    "plumtree repair=off",
    "best-effort",
    "eager-reliable",
    "lazy-reliable stability=acks",
    "lazy-reliable stability=piggyback-all",
    "chain",
    "all-ack",
    "majority-ack",
    "gossip",
    "gossip mode=lazy",
    "gossip mode=pull",
    "flood",
    "anti-entropy direction=push digest=delta",
    "anti-entropy digest=ids",
    "rumor backup=mail",
    "rumor direction=pull backup=on",
];

pub struct Rig {
    engines: Vec<Engine>,
    world: World,
    steps: usize,
    /// Every frame that was delivered.
    pub heard: Vec<Frame>,
}

struct World {
    now: Time,
    rng: Rng,
    /// The node that is being called.
    me: PeerId,
    in_flight: VecDeque<(PeerId, PeerId, Frame)>,
    alarms: BTreeSet<(Time, PeerId, Alarm)>,
    seeking: Vec<PeerId>,
    /// A node that nothing reaches.
    cut_off: PeerId,
    inbox: Inbox,
}

impl Rig {
    /// The first byte picks the protocols. Each further four are an action and its arguments.
    /// With `tamper` off, frames are only delayed or lost with their links.
    pub fn run(script: &[u8], tamper: bool) -> Self {
        let (&choice, mut script) = script.split_first().unwrap_or((&0, &[]));
        let mut rig = Self::new(choice.into());
        while let Some((&[action, a, b, c], rest)) = script.split_first_chunk()
            && rig.steps < MOST_STEPS
        {
            script = rest;
            match action % 32 {
                24.. if tamper => rig.tamper(action, [a, b, c], &mut script),
                action => rig.act(action % 24, PeerId::from(a % NODES + 1), b, c),
            }
        }
        rig
    }

    fn new(choice: usize) -> Self {
        let mut words = PROTOCOLS[choice % PROTOCOLS.len()].split(' ');
        let mut choices = Choices {
            membership: MEMBERSHIPS[choice / PROTOCOLS.len() % 4].into(),
            detector: ["neighbors", "heartbeat"][choice / PROTOCOLS.len() / 4 % 2].into(),
            ..Choices::default()
        };
        choices.default.protocol = words.next().unwrap().into();
        let parameters = words.chain((choices.membership == "hyparview").then_some("active=3"));
        let pairs = parameters.filter_map(|word| word.split_once('='));
        choices.default.set = pairs.map(|(key, value)| (key.into(), value.into())).collect();
        choices.default.group = (1..=NODES).map(|id| format!("n{id}")).collect();
        let (mut stack, ()) = choices.build(&Driver::PLAIN, |_| Ok(())).unwrap();
        let retention_time = Duration::from_secs(5);
        stack.settings =
            Settings { retention_bytes: 64 << 10, retention_time, ..Settings::default() };
        let stack = Arc::new(stack);

        let engines = (1..=NODES.into()).map(|id| {
            let tags = [("id".into(), id.to_string())].into();
            let profile = Profile { name: format!("n{id}"), tags, ..Profile::default() };
            let joining = Joining { seeds: usize::from(id > 1), ..Joining::default() };
            let mut engine = Engine::new(id, profile, stack.clone(), joining);
            engine.add(Keyring::new(Ring::default()));
            engine.add(Survey::default());
            engine.add(Search::default());
            engine.add(Reach::default());
            engine.add_resuming();
            // The table has room for only a few subscriptions.
            engine.add_namespaces(2000);
            for section in Section::ALL {
                engine.add(Store::new(store::Config { section, ..store::Config::default() }));
            }
            engine
        });
        let mut world = World {
            now: Time::ZERO,
            rng: Rng::seed_from_u64(choice as u64),
            me: 0,
            in_flight: VecDeque::new(),
            alarms: BTreeSet::new(),
            seeking: Vec::new(),
            cut_off: 0,
            inbox: Inbox::new(16 << 10, Duration::MAX),
        };
        let mut filter = Filter::default();
        filter.insert(Pattern::glob("t*"));
        world.inbox.open(filter, 1, true, Time::ZERO);
        let mut rig = Self { engines: engines.collect(), world, steps: 0, heard: Vec::new() };
        (1..=NODES.into()).for_each(|id| rig.on(id, Engine::start));
        rig.pass(Duration::ZERO);
        rig
    }

    fn act(&mut self, action: u8, node: PeerId, a: u8, b: u8) {
        let other = PeerId::from(a % NODES + 1);
        match action {
            0..=5 => (0..=a % 32).for_each(|_| self.deliver()),
            6..=9 => self.pass(Duration::from_millis(a.into())),
            10 | 11 => {
                for _ in 0..a % 64 {
                    (0..self.world.in_flight.len() * 4).for_each(|_| self.deliver());
                    self.pass(Duration::from_millis(250));
                }
            }
            12..=14 => self.on(node, |engine, host| {
                let payload = vec![a; usize::from(a) << (b % 8)];
                let namespace = Namespace::ALL[usize::from(b % 16 == 1)];
                _ = engine.publish_in(namespace, b"t", &payload, b > 200, host);
                engine.flush(host);
            }),
            15 | 16 => self.on(node, |engine, host| {
                let ttl = (b > 200).then_some(Duration::from_secs(1));
                let write = if b < 50 { Write::delete(&[a]) } else { Write::set(&[a], &[b], ttl) };
                let section = Section::ALL[usize::from(b.is_multiple_of(4))];
                engine.call_store(section, host, |store, cx| store.write(write, cx));
            }),
            17 => self.break_link(node, other, [Loss::Broken, Loss::Refused][usize::from(b % 2)]),
            18 => self.world.cut_off = if b.is_multiple_of(2) { node } else { 0 },
            19 if b < 128 => self.on(node, |engine, host| {
                // A subscriber that has seen nothing resumes, as far as it can without waiting.
                let cursor =
                    rumorwire_core::wire::resume::Cursor { eldest: node, ..Default::default() };
                let (cursor, filter) =
                    (Cursor::decode(&cursor.encode_to_vec()).unwrap(), Filter::default());
                let mut replay = engine.resume_replay(cursor, &filter, host.now());
                let mut steps = 0;
                while let Next::Item(_) = engine.replay(&mut replay, host) {
                    steps += 1;
                    assert!(steps < 100_000, "node {node} replays for ever");
                }
            }),
            19 if b >= 160 => self.on(node, |engine, host| {
                let (payload, within) =
                    (vec![a; 40].into(), Duration::from_millis(8 * u64::from(a)));
                let name = b"q"[..].into();
                _ = engine.ask(
                    &Query { name, payload, one: b.is_multiple_of(2), within, tags: Vec::new() },
                    host,
                );
                match b % 8 {
                    0 => engine.remove_responder(u64::from(a % 4), host),
                    1..4 => _ = engine.add_responder(b"q", host),
                    4 => _ = engine.forget(&format!("n{other}"), host),
                    _ => {}
                }
                engine.call(host, |queries: &mut Queries, cx| {
                    for job in Vec::from_iter((1..4).filter_map(|id| queries.next_job(id, cx))) {
                        queries.reply(
                            job.ticket,
                            Ok(vec![b; usize::from(a) << (b % 8)].into()),
                            cx,
                        );
                    }
                    for query in queries.take_woken().queries {
                        while let Progress::Answer(_) = queries.next_answer(query, cx) {}
                    }
                });
            }),
            19 => self.on(node, |engine, host| {
                engine.call(host, |search: &mut Search, cx| search.start("id", "1", cx));
                engine.call(host, Survey::ask);
            }),
            20 => self.on(node, |engine, host| {
                engine.call(host, |survey: &mut Survey, cx| survey.answer(&Answer::default(), cx));
                let keys = vec![vec![a; 32].into()];
                engine.call(host, |keyring: &mut Keyring, cx| keyring.replace(keys, cx));
            }),
            21 if b < 16 => self.on(node, Engine::leave),
            21 if b < 32 => self.on(node, |engine, host| {
                engine.hand_over(host.now() + Duration::from_millis(300), host);
            }),
            22 if b < 16 => self.on(node, |engine, host| {
                engine
                    .set_profile(Profile { name: format!("n{other}"), ..Profile::default() }, host);
            }),
            22 => self.on(node, |engine, host| {
                let change = if b < 80 { Subscriptions::remove } else { Subscriptions::add };
                engine.call(host, |table, cx| {
                    change(table, Namespace::Ordinary, &Pattern::exact([a % 8]), cx);
                    table.flush(cx);
                });
            }),
            _ => _ = (self.world.inbox.read(0), self.world.inbox.review(self.world.now)),
        }
    }

    /// Changes the next frame, and delivers it if it still decodes.
    fn tamper(&mut self, action: u8, [a, b, c]: [u8; 3], script: &mut &[u8]) {
        let Some((mut from, to, frame)) = self.world.in_flight.pop_front() else { return };
        let mut bytes = frame.encode_to_vec();
        match action % 8 {
            0 => return,
            1 => self.world.in_flight.push_back((from, to, frame)),
            2 => from = a.into(),
            3 => {
                let at = usize::from(a) % bytes.len().max(1);
                bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= b);
            }
            4 => {
                let raw = script.split_off(..script.len().min(a.into())).unwrap_or_default();
                bytes = raw.to_vec();
            }
            _ => bytes.extend(overriding(&frame, [a, b, c], action)),
        }
        if let Some(frame) = Frame::decode(&bytes[..]).ok().filter(|_| from != to) {
            self.on(to, |engine, host| engine.on_frame(from, frame, host));
        }
    }

    fn deliver(&mut self) {
        let Some((from, to, frame)) = self.world.in_flight.pop_front() else { return };
        if to > NODES.into() || to == 0 || [from, to].contains(&self.world.cut_off) {
            return self.break_link(from, to, Loss::Unreachable);
        }
        self.heard.push(frame.clone());
        self.on(to, |engine, host| engine.on_frame(from, frame, host));
    }

    fn break_link(&mut self, one: PeerId, other: PeerId, loss: Loss) {
        self.world.in_flight.retain(|it| ![(one, other), (other, one)].contains(&(it.0, it.1)));
        for (node, peer) in [(one, other), (other, one)].into_iter().filter(|_| one != other) {
            self.on(node, |engine, host| engine.on_link_lost(peer, loss, host));
        }
    }

    fn pass(&mut self, time: Duration) {
        let end = self.world.now + time;
        let mut at_once = 0;
        while let Some(&(at, node, alarm)) = self.world.alarms.first().filter(|it| it.0 <= end) {
            self.world.alarms.pop_first();
            at_once = if at > self.world.now { 0 } else { at_once + 1 };
            assert!(at_once < 1000, "node {node} spins on {alarm:?}");
            self.world.now = at.max(self.world.now);
            self.on(node, |engine, host| engine.on_alarm(alarm, host));
        }
        self.world.now = end;
        for node in std::mem::take(&mut self.world.seeking) {
            self.on(node, |engine, host| engine.on_seed(1, host));
        }
    }

    fn on(&mut self, node: PeerId, call: impl FnOnce(&mut Engine, &mut dyn Host)) {
        if let Some(engine) = self.engines.get_mut((node as usize).wrapping_sub(1)) {
            self.steps += 1;
            self.world.me = node;
            call(engine, &mut self.world);
        }
    }
}

/// Bytes that, after a frame's own, give a field up to four levels inside it an extreme value.
fn overriding(frame: &Frame, [a, b, c]: [u8; 3], action: u8) -> Vec<u8> {
    let kind = Frame { channel: 0, ..frame.clone() }.encode_to_vec();
    let kind = prost::encoding::decode_key(&mut &kind[..]).map_or(2, |(tag, _)| tag);
    let (value, mut bytes) = (EXTREMES[usize::from(c % 8)], Vec::new());
    if c & 8 == 0 {
        prost::encoding::uint64::encode(u32::from(a % 8) + 1, &value, &mut bytes);
    } else {
        prost::encoding::fixed64::encode(u32::from(a % 8) + 1, &value, &mut bytes);
    }
    let inner = [a / 8 % 4 + 1, b % 4 + 1, b / 4 % 14 + 1].into_iter().map(u32::from);
    for tag in inner.skip(usize::from(action / 32 % 4)).chain([kind]) {
        let mut outer = Vec::new();
        encode_key(tag, WireType::LengthDelimited, &mut outer);
        encode_varint(bytes.len() as u64, &mut outer);
        bytes = [outer, bytes].concat();
    }
    bytes
}

impl Host for World {
    fn now(&self) -> Time {
        self.now
    }

    fn wall_clock(&self) -> Duration {
        Duration::from_secs(1_800_000_000) + (self.now - Time::ZERO)
    }

    fn rng(&mut self) -> &mut Rng {
        &mut self.rng
    }

    fn send(&mut self, to: PeerId, frame: Frame) {
        assert!(self.in_flight.len() < 100_000, "node {} floods with {frame:?}", self.me);
        self.in_flight.push_back((self.me, to, frame));
    }

    fn has_room(&mut self, _: PeerId, _: Channel) -> bool {
        true
    }

    fn round_trip(&self, _: PeerId) -> Duration {
        Duration::from_millis(10)
    }

    fn features(&self, _: PeerId) -> Option<Features> {
        Some(Features::ALL)
    }

    fn backlog(&self, _: Namespace) -> &Backlog {
        self.inbox.backlog()
    }

    fn set_alarm(&mut self, at: Time, alarm: Alarm) {
        self.alarms.insert((at, self.me, alarm));
    }

    fn emit(&mut self, channel: Channel, event: Event) {
        match event {
            Event::DialSeeds | Event::Redial(_) => self.seeking.push(self.me),
            other => _ = self.inbox.deliver(channel, other, self.now),
        }
    }
}
