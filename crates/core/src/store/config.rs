//! The store's settings.

use std::time::Duration;

use super::database::Section;
use crate::protocol::params::{Params, SettingsError};

/// The store's settings.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// Which of the node's two stores it is.
    pub section: Section,
    /// The time between two rounds of anti-entropy.
    pub period: Duration,
    /// Which way entries travel in a round that this node starts.
    pub direction: Direction,
    /// How long every node keeps a tombstone.
    pub tombstone_time: Duration,
    /// How long its holders keep the tombstone after that.
    pub dormant_time: Duration,
    /// The memory limit for both sections' values, and also that for their tombstones. Past it,
    /// clients' writes fail.
    pub max_bytes: u64,
}

/// The three kinds of anti-entropy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// To the partner.
    Push,
    /// From the partner.
    Pull,
    /// Both ways.
    PushPull,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            section: Section::Main,
            period: Duration::from_secs(1),
            direction: Direction::PushPull,
            tombstone_time: Duration::from_secs(3600),
            dormant_time: Duration::from_secs(30 * 86_400),
            max_bytes: 1 << 30,
        }
    }
}

impl Config {
    /// Applies the store's parameters from `params`, and checks the result.
    pub fn with_params(self, params: &mut Params) -> Result<Self, SettingsError> {
        let directions = [
            ("push-pull", Direction::PushPull),
            ("push", Direction::Push),
            ("pull", Direction::Pull),
        ];
        if self.tombstone_time.is_zero() {
            return Err(SettingsError("the tombstone time must be more than zero".into()));
        }
        Ok(Self {
            period: params.duration("period")?.unwrap_or(self.period),
            direction: params.choice("store-direction", &directions)?,
            ..self
        })
    }

    /// The *horizon*: how long a deletion is remembered, by all nodes and then by its holders.
    pub fn horizon(&self) -> Duration {
        self.tombstone_time.saturating_add(self.dormant_time)
    }

    /// How far nodes may disagree on an entry's age, since an age omits time spent on the wire. A
    /// tombstone that arrives this close to its end counts as ended, or nodes could pass it back
    /// and forth for ever.
    pub(super) fn slack(&self) -> Duration {
        (self.tombstone_time / 16).min(Duration::from_secs(2))
    }
}
