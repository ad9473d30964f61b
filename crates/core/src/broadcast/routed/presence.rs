//! Whether this node is in a lane, and what it still owes the lane after it has left.

use std::time::Duration;

use super::role::Role;
use crate::{PeerId, Time};

/// How long a node stays after its last subscription, in case another comes.
const SUBSCRIBER_LINGER: Duration = Duration::from_secs(2);
/// How long it stays after its last message.
const PUBLISHER_LINGER: Duration = Duration::from_secs(10);
/// The least time for which a node that has left offers what it knows.
const LEAST_DUTY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Presence {
    /// How many of this node's subscriptions want the lane.
    interests: usize,
    interest_until: Time,
    publisher_until: Time,
    duty_until: Time,
    /// The member that has come as far as this node had when it left.
    heir: Option<PeerId>,
}

impl Presence {
    pub fn add_interest(&mut self) {
        self.interests += 1;
    }

    pub fn remove_interest(&mut self, now: Time) {
        self.interests = self.interests.saturating_sub(1);
        self.interest_until = now + SUBSCRIBER_LINGER;
    }

    pub fn has_interest(&self) -> bool {
        self.interests > 0
    }

    /// The node has published, or waits to.
    pub fn on_publishing(&mut self, now: Time) {
        self.publisher_until = now + PUBLISHER_LINGER;
    }

    /// The time since the node last published, if it counts as a publisher.
    pub fn since_publishing(&self, now: Time) -> Option<Duration> {
        (now < self.publisher_until).then(|| PUBLISHER_LINGER - (self.publisher_until - now))
    }

    /// Makes the node offer what it knows for this much longer, or for a minute.
    pub fn extend_duty(&mut self, time: Duration, now: Time) {
        self.duty_until = self.duty_until.max(now + time.max(LEAST_DUTY));
    }

    pub fn heir(&self) -> Option<PeerId> {
        self.heir
    }

    pub fn set_heir(&mut self, heir: Option<PeerId>) {
        self.heir = heir;
    }

    pub fn role(&self, now: Time) -> Role {
        if now < self.publisher_until {
            Role::Publisher
        } else if self.has_interest() || now < self.interest_until {
            Role::Subscriber
        } else if now >= self.duty_until {
            Role::Bystander
        } else if self.heir.is_some() {
            Role::Holder
        } else {
            Role::Seeker
        }
    }
}
