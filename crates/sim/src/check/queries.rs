//! Queries through faults, and an operator who forgets failed members, rightly or not.

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};
use rumorwire_core::queries::{Query, Refusal};
use rumorwire_core::wire::queries::Tag;
use rumorwire_core::{Channel, Rng};

use super::Trial;
use super::setup::{Setup, pick};
use crate::queries::Manner;
use crate::{NodeId, millis, node_of, secs, stack};

impl Setup {
    /// Any cluster with a table of subscriptions. In a third of them, some nodes only dial out.
    pub fn draw_queries(rng: &mut Rng) -> Self {
        let draw =
            if rng.random_ratio(1, 3) { Self::draw_dial_only } else { Self::draw_namespaces };
        let mut setup = draw(rng);
        setup.choices.roster = true;
        let settings = setup.stack.settings.clone();
        setup.stack = stack(&setup.choices).with(|it| *it = settings);
        let table_bytes = setup.table_bytes.or(Some(256 << 20));
        Self { table_bytes, store: None, has_queries: true, ..setup }
    }
}

impl Trial<'_> {
    /// Starts and stops responders, asks, and sometimes forgets a member.
    pub(super) fn inquire(&mut self) {
        while self.fleet.responders(&self.cluster).len() < self.dice.random_range(0..8) {
            self.start_responder();
        }
        let Some(node) = self.running_node(Channel::QUERIES) else { return };
        let responders = self.fleet.responders(&self.cluster);
        if let Some(&(number, _)) = responders.choose(&mut self.dice).filter(|_| self.dice.random())
        {
            self.tell(format_args!("responder {number} stops"));
            self.fleet.stop_answering(&mut self.cluster, number);
        }
        for _ in 0..self.dice.random_range(1..6) {
            let (one, within) =
                (self.dice.random(), millis(pick(&mut self.dice, &[100, 1000, 5000, 20_000])));
            let payload = vec![0; pick(&mut self.dice, &[8, 8, 8, 200_000])].into();
            let query = Query { payload, tags: self.some_tags(), one, within, ..Query::default() };
            let asked = self.fleet.ask(&mut self.cluster, node, query);
            self.tell(format_args!("n{node} asks (one: {one}, {within:?}): {asked:?}"));
        }
        if self.dice.random_ratio(1, 3) {
            self.forget_someone(node);
        }
    }

    /// In a cluster that has recovered, checks that each responder answers and that a dead member can
    /// be forgotten.
    pub(super) fn drill_queries(&mut self) {
        let Some(node) = self.running_node(Channel::QUERIES) else { return };
        self.pass(secs(30));
        self.require(!self.fleet.is_any_open(&self.cluster), "a query is open after its deadline");
        let owed = Vec::from_iter(self.fleet.responders(&self.cluster).iter().map(|it| it.0));
        self.tell(format_args!("n{node} asks all"));
        let query = Query { within: secs(60), ..Query::default() };
        match self.fleet.ask(&mut self.cluster, node, query) {
            Ok(number) => {
                while self.fleet.is_any_open(&self.cluster) {
                    self.pass(millis(500));
                }
                let asked = self.fleet.asked(number);
                let (answered, silent) = (asked.answered(), asked.silent());
                self.require(
                    answered == owed && silent.is_empty(),
                    format_args!(
                        "of {owed:?}, {answered:?} answered, and nodes {silent:?} were silent"
                    ),
                );
            }
            Err(refusal) => {
                let is_true = owed.is_empty() && refusal == Refusal::NoResponder;
                self.require(is_true, format_args!("{refusal:?}, although {owed:?} answer"));
            }
        }
        let Some(name) = self.forget_someone(node) else { return };
        self.pass(secs(30));
        let lists_it = |&other: &NodeId| {
            self.cluster.engine(other).members().is_some_and(|it| it.named(&name).is_some())
        };
        let late =
            self.cluster.alive().find(lists_it).map(|it| format!("n{it} still lists {name}"));
        self.outcome.violations.extend(late);
    }

    fn start_responder(&mut self) {
        let Some(node) = self.running_node(Channel::QUERIES) else { return };
        let delay = millis(pick(&mut self.dice, &[0, 0, 30, 700]));
        let manner = Manner { delay, bytes: pick(&mut self.dice, &[8, 8, 10_000, 100_000]) };
        let number = self.fleet.answer(&mut self.cluster, node, manner);
        self.tell(format_args!("responder {number} starts on n{node}: {manner:?}"));
        let pause = millis(pick(&mut self.dice, &[0, 100]));
        self.pass(pause);
    }

    /// Mostly none, and otherwise those of some responder's node.
    fn some_tags(&mut self) -> Vec<Tag> {
        let responders = self.fleet.responders(&self.cluster);
        let chosen = responders.choose(&mut self.dice).filter(|_| self.dice.random_ratio(1, 4));
        let tags = chosen
            .map(|&(_, process)| self.cluster.engine(node_of(process)).profile().tags.clone());
        tags.into_iter().flatten().map(|(key, value)| Tag { key, value }).collect()
    }

    /// Has a node forget a member that it lists as failed or left, and returns that member's name.
    fn forget_someone(&mut self, node: NodeId) -> Option<String> {
        let members = self.cluster.engine(node).members()?;
        let gone = members.listing().filter(|member| !member.is_live()).choose(&mut self.dice);
        let name = gone?.profile.name.clone();
        self.tell(format_args!("n{node} forgets {name}"));
        self.cluster.with(node, |engine, host| engine.forget(&name, host));
        Some(name)
    }
}
