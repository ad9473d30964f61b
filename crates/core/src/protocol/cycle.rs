//! The timer of a protocol that works in cycles.

use std::time::Duration;

use rand::RngExt;

use crate::protocol::params::{Params, SettingsError};
use crate::{Context, Timer, micros};

/// A fixed period. The protocol sets [`Timer::Cycle`] again each time that it fires.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cycle {
    pub period: Duration,
}

impl Cycle {
    /// Reads the parameter `period`.
    pub fn new(params: &mut Params) -> Result<Self, SettingsError> {
        Ok(Self { period: params.duration("period")?.unwrap_or(Duration::from_secs(1)) })
    }

    /// Sets the first timer at a random phase, so that nodes that start together drift apart.
    pub fn start(self, cx: &mut Context) {
        let phase_us = cx.rng().random_range(1..=micros(self.period));
        cx.set_timer(Timer::Cycle, Duration::from_micros(phase_us));
    }
}
