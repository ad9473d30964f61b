//! A cluster's observers, and what they have recorded.

use std::any::Any;
use std::time::Duration;

use rumorwire_core::engine::catalogue::Promises;

use super::Cluster;
use crate::observe::{Histories, History, Life, Observer, Traffic};
use crate::promises::Audit;
use crate::{NodeId, Violation, millis};

impl Cluster {
    /// Adds an observer, in place of any of its type. It sees what happens from now on.
    pub fn observe<O: Observer>(&mut self, observer: O) {
        self.take_observer::<O>();
        self.world.observers.push(Box::new(observer));
    }

    /// The observer of this type. Panics if there is none.
    #[track_caller]
    pub fn observer<O: Observer>(&self) -> &O {
        let mut observers = self.world.observers.iter();
        let found = observers.find_map(|observer| (&**observer as &dyn Any).downcast_ref());
        found.unwrap_or_else(|| panic!("no {} observes this cluster", std::any::type_name::<O>()))
    }

    /// The observer of this type, if there is one, to tell it what it cannot see.
    pub fn observer_mut<O: Observer>(&mut self) -> Option<&mut O> {
        self.world.observers.iter_mut().find_map(|it| (&mut **it as &mut dyn Any).downcast_mut())
    }

    /// Removes the observer of this type.
    pub fn take_observer<O: Observer>(&mut self) -> Option<O> {
        let observers = &mut self.world.observers;
        let index = observers.iter().position(|observer| (&**observer as &dyn Any).is::<O>())?;
        (observers.remove(index) as Box<dyn Any>).downcast().ok().map(|observer| *observer)
    }

    /// What happened to the process that runs on this machine, or ran last.
    pub fn history(&self, node: NodeId) -> &History {
        self.observer::<Histories>().latest(node)
    }

    /// The history of every process, dead ones too, in the order of their starts.
    pub fn histories(&self) -> &[History] {
        self.observer::<Histories>().all()
    }

    /// What was sent since the start, or since the last [reset](Self::reset_traffic).
    pub fn traffic(&self) -> &Traffic {
        self.observer()
    }

    /// Counts traffic from zero.
    pub fn reset_traffic(&mut self) {
        self.observe(Traffic::default());
    }

    /// The violations of these promises. A message that a live node still lacks counts only if
    /// `is_due(node, publisher)` is true.
    pub fn violations(
        &self,
        promises: Promises,
        is_due: impl Fn(NodeId, NodeId) -> bool,
    ) -> Vec<Violation> {
        self.observer::<Audit>().violations(promises, self.world.longest_transit(), is_due)
    }

    /// The violations of the default protocol's promises, counting every message that is missing.
    pub fn broken_promises(&self) -> Vec<Violation> {
        self.violations(Promises::DEFAULT, |_, _| true)
    }

    /// Runs until every live node has all that it is owed. Panics with the seed and the broken
    /// promises if there are any after `within`.
    #[track_caller]
    pub fn settle(&mut self, within: Duration) {
        let deadline = self.now() + within;
        let mut pause = millis(50);
        while self.now() < deadline && !(self.is_load_done() && self.broken_promises().is_empty()) {
            self.run_for(pause.min(deadline - self.now()));
            pause += pause / 2;
        }
        let broken = self.broken_promises();
        let first: Vec<String> = broken.iter().take(8).map(Violation::to_string).collect();
        assert!(broken.is_empty(), "seed {}: {} in all: {first:#?}", self.seed, broken.len());
        assert!(self.is_load_done(), "seed {}: a publisher still waits", self.seed);
    }

    pub(super) fn tell_observers(&mut self, node: NodeId, life: Life) {
        let now = self.now();
        self.world.observers.iter_mut().for_each(|observer| observer.on_life(now, node, life));
    }
}
