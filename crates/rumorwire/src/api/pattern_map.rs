//! Many patterns, and what belongs to each.

use rumorwire_core::delivery;

use crate::Pattern;

/// A value for each of some patterns, such as the handlers behind one
/// [`Subscription`](crate::Subscription).
///
/// It looks patterns up by their literal start and end, so that having thousands costs little.
///
/// ```
/// use rumorwire::{Pattern, PatternMap};
///
/// let mut teams = PatternMap::default();
/// teams.insert(Pattern::glob("orders.*"), "sales");
/// teams.insert(Pattern::glob("*.failed"), "support");
/// assert_eq!(Vec::from_iter(teams.matching(b"orders.new")), [&"sales"]);
/// ```
#[derive(Clone, Debug)]
pub struct PatternMap<V>(delivery::PatternMap<V>);

impl<V> PatternMap<V> {
    /// Gives a pattern a value, and returns the one that it had.
    pub fn insert(&mut self, pattern: Pattern, value: V) -> Option<V> {
        self.0.insert(pattern.0, value)
    }

    /// The value of this very pattern.
    pub fn get(&self, pattern: &Pattern) -> Option<&V> {
        self.0.get(&pattern.0)
    }

    /// The value of this very pattern, to change.
    pub fn get_mut(&mut self, pattern: &Pattern) -> Option<&mut V> {
        self.0.get_mut(&pattern.0)
    }

    /// Removes a pattern, and returns its value.
    pub fn remove(&mut self, pattern: &Pattern) -> Option<V> {
        self.0.remove(&pattern.0)
    }

    /// The values of the patterns that match `topic`, in no particular order.
    pub fn matching(&self, topic: &[u8]) -> impl Iterator<Item = &V> {
        self.0.matching(topic)
    }

    /// All the values, in no particular order.
    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.0.iter().map(|(_, value)| value)
    }

    /// How many patterns there are.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<V> Default for PatternMap<V> {
    fn default() -> Self {
        Self(delivery::PatternMap::default())
    }
}
