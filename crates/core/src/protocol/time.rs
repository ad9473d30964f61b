//! The core's clock.

use std::ops::{Add, Sub};
use std::time::Duration;

/// A moment on the driver's monotonic clock. It never goes on the wire: ages do.
///
/// Arithmetic saturates, because ages come from peers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(i64);

impl Time {
    /// Where the driver's clock starts.
    pub const ZERO: Self = Self(0);
    /// Earlier than every other moment.
    pub const LONG_AGO: Self = Self(i64::MIN);
    /// Later than every other moment.
    pub const NEVER: Self = Self(i64::MAX);

    /// The moment so many microseconds after [`ZERO`](Self::ZERO).
    #[inline]
    pub fn from_micros(micros: u64) -> Self {
        Self(0i64.saturating_add_unsigned(micros))
    }
}

/// A duration as the wire carries it.
pub fn micros(duration: Duration) -> u64 {
    duration.as_secs().saturating_mul(1_000_000).saturating_add(duration.subsec_micros().into())
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add_unsigned(micros(duration)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub_unsigned(micros(duration)))
    }
}

impl Sub for Time {
    type Output = Duration;

    /// The time since `earlier`, or zero if that is later.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).max(0).unsigned_abs())
    }
}
