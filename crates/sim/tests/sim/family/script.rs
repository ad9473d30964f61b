//! One node whose peers are played by the test, message by message.

use std::sync::Arc;
use std::time::Duration;

use rand::SeedableRng;
use rumorwire_core::engine::catalogue::Choices;
use rumorwire_core::membership::Joining;
use rumorwire_core::protocol::Backlog;
use rumorwire_core::wire::roster::Profile;
use rumorwire_core::wire::{Batch, Data, Frame, Message, Shared};
use rumorwire_core::{
    Alarm, Channel, Engine, Event, Features, Host, Loss, PeerId, Rng, Time, Timer,
};
use rumorwire_sim::{secs, stack_among};

/// The node under test. Under `full`, its peers are 1 to 3.
pub const ME: PeerId = 0;

pub struct Script {
    engine: Engine,
    stage: Stage,
}

struct Stage {
    now: Time,
    rng: Rng,
    sent: Vec<(PeerId, Message)>,
    events: Vec<Event>,
}

/// The origin's message of this number, published just now.
pub fn data(origin: PeerId, seq: u64) -> Data {
    let batch = Batch { origin, seq, count: 1, ..Batch::default() };
    Data { age_us: 0, hops: 1, batch: Shared(Arc::new(batch)), toll: 0 }
}

impl Script {
    pub fn new(words: &str) -> Self {
        let choices = Choices { roster: false, ..super::choices(words) };
        let stack = stack_among(&[ME, 1, 2, 3], &choices).unwrap();
        let stack = Arc::new(stack.with(|it| it.keepalive = false));
        let mut engine = Engine::new(ME, Profile::default(), stack, Joining::default());
        let rng = Rng::seed_from_u64(1);
        let mut stage = Stage { now: Time::ZERO, rng, sent: Vec::new(), events: Vec::new() };
        engine.start(&mut stage);
        Self { engine, stage }
    }

    /// Hands the protocol on `channel` a message, and returns what the node sends.
    pub fn tell(&mut self, channel: Channel, from: PeerId, it: Message) -> Vec<(PeerId, Message)> {
        self.engine.on_frame(
            from,
            Frame { channel: channel.0, message: Some(it) },
            &mut self.stage,
        );
        self.sent()
    }

    /// Lets a second pass and fires a timer, and returns what the node sends.
    pub fn fire(&mut self, channel: Channel, timer: Timer) -> Vec<(PeerId, Message)> {
        self.wait(secs(1));
        self.engine.on_alarm(Alarm { channel, timer }, &mut self.stage);
        self.sent()
    }

    pub fn join(&mut self, contact: PeerId) -> Vec<(PeerId, Message)> {
        self.engine.join(contact, &mut self.stage);
        self.sent()
    }

    pub fn leave(&mut self) -> Vec<(PeerId, Message)> {
        self.engine.leave(&mut self.stage);
        self.sent()
    }

    pub fn lose_link(&mut self, peer: PeerId) -> Vec<(PeerId, Message)> {
        self.engine.on_link_lost(peer, Loss::Refused, &mut self.stage);
        self.sent()
    }

    pub fn wait(&mut self, duration: Duration) {
        self.stage.now = self.stage.now + duration;
    }

    pub fn view(&self) -> Vec<PeerId> {
        let mut view = self.engine.membership().peers().to_vec();
        view.sort_unstable();
        view
    }

    pub fn is_spreading(&self) -> bool {
        self.engine.broadcasts().any(|broadcast| broadcast.is_spreading())
    }

    /// How many batches it has delivered, and how many gaps it has reported, since the last call.
    pub fn take_deliveries_and_gaps(&mut self) -> (usize, usize) {
        let events = std::mem::take(&mut self.stage.events);
        let count = |is: fn(&Event) -> bool| events.iter().filter(|event| is(event)).count();
        (count(|it| matches!(it, Event::Deliver { .. })), count(|it| matches!(it, Event::Gap(_))))
    }

    fn sent(&mut self) -> Vec<(PeerId, Message)> {
        std::mem::take(&mut self.stage.sent)
    }
}

impl Host for Stage {
    fn now(&self) -> Time {
        self.now
    }

    fn wall_clock(&self) -> Duration {
        self.now - Time::ZERO
    }

    fn rng(&mut self) -> &mut Rng {
        &mut self.rng
    }

    fn send(&mut self, to: PeerId, frame: Frame) {
        self.sent.extend(frame.message.map(|message| (to, message)));
    }

    fn has_room(&mut self, _: PeerId, _: Channel) -> bool {
        true
    }

    fn round_trip(&self, _: PeerId) -> Duration {
        Duration::ZERO
    }

    fn features(&self, _: PeerId) -> Option<Features> {
        Some(Features::ALL)
    }

    fn backlog(&self, _: rumorwire_core::Namespace) -> &Backlog {
        Backlog::NONE
    }

    fn set_alarm(&mut self, _: Time, _: Alarm) {}

    fn emit(&mut self, _: Channel, event: Event) {
        self.events.push(event);
    }
}
