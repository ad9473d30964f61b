//! What operators do to a healthy cluster. They wait only for readiness and for exits.

use std::fmt;
use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};
use rumorwire_core::Rng;
use rumorwire_core::protocol::handover::HANDOVER_TIME;
use rumorwire_core::store::Write;

use super::Trial;
use super::setup::pick;
use crate::store::store_of;
use crate::{Cluster, NodeId, NodeSpec, millis, secs};

/// A key that is written before the deploy, and that no node which answers reads may lack.
const ANCHOR: &[u8] = b"anchor";
/// Enough deletions to leave tombstones in every shard of the store.
const DELETED_KEYS: usize = 64;
const READY_TIME: Duration = secs(60);

/// How the cluster is set up, and what is done to it.
#[derive(Clone)]
pub struct Plan {
    pub has_disks: bool,
    seeding: Seeding,
    /// How long the cluster runs before the deploy. Older nodes dial their seeds less often.
    age: Duration,
    /// Whether a node with a disk is off throughout, and misses deletions.
    has_absentee: bool,
    procedures: Vec<Procedure>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Seeding {
    One,
    Three,
    OneNameForAll,
    FirstHasNone,
}

#[derive(Clone, Copy, Debug)]
enum Procedure {
    RollingRestart,
    Replace,
    ScaleUp,
    ScaleDown,
    ShortJobs,
}

/// Carries out a plan.
pub struct Operator<'a, 'b> {
    trial: &'a mut Trial<'b>,
    plan: Plan,
    /// The machines that are meant to run.
    members: Vec<NodeId>,
    /// The seeds of new machines, except under `OneNameForAll`.
    seeds: Vec<NodeId>,
}

impl Plan {
    pub fn draw(rng: &mut Rng) -> Self {
        use Procedure::*;
        use Seeding::*;
        let procedures = [RollingRestart, RollingRestart, Replace, ScaleUp, ScaleDown, ShortJobs];
        Self {
            has_disks: rng.random_ratio(1, 3),
            seeding: pick(rng, &[One, Three, OneNameForAll, FirstHasNone]),
            age: secs(pick(rng, &[0, 0, 10, 120])),
            has_absentee: rng.random_ratio(1, 2),
            procedures: (0..rng.random_range(1..4)).map(|_| pick(rng, &procedures)).collect(),
        }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let disks = if self.has_disks { "disks" } else { "no disks" };
        write!(f, "a deploy: seeds {:?}, {disks}, {:?}", self.seeding, self.procedures)
    }
}

impl<'a, 'b> Operator<'a, 'b> {
    pub fn new(trial: &'a mut Trial<'b>, plan: Plan) -> Self {
        let nodes = trial.setup.nodes;
        let seeds = (0..if plan.seeding == Seeding::Three { nodes.min(3) } else { 1 }).collect();
        Self { trial, plan, members: Vec::new(), seeds }
    }

    pub fn deploy(&mut self) -> Result<(), String> {
        self.add(self.trial.setup.nodes)?;
        self.write(Write::set(ANCHOR, b"", None));
        self.trial.pass(self.plan.age + secs(1));
        self.trial.start_roamers();
        let absentee = self.plan.has_absentee.then(|| self.delete_behind_a_node()).transpose()?;
        for procedure in self.plan.procedures.clone() {
            self.trial.tell(format_args!("{procedure:?} of {:?}", self.members));
            match procedure {
                Procedure::RollingRestart => self.restart_all()?,
                Procedure::Replace => self.replace_all()?,
                Procedure::ScaleUp => {
                    let count = self.trial.dice.random_range(1..=6);
                    self.add(count)?;
                }
                Procedure::ScaleDown => self.scale_down()?,
                Procedure::ShortJobs => self.run_jobs()?,
            }
        }
        if let Some(node) = absentee {
            self.trial.tell(format_args!("n{node} comes back"));
            *self.trial.cluster.spec(node) = self.spec(node);
            self.trial.cluster.restart(node);
        }
        Ok(())
    }

    /// Stops a node with keys on its disk, deletes the keys, and lets the tombstones go dormant.
    fn delete_behind_a_node(&mut self) -> Result<NodeId, String> {
        let keys = || (0..DELETED_KEYS).map(|number| format!("doomed{number}").into_bytes());
        keys().for_each(|key| self.write(Write::set(&key, b"", None)));
        let node = self.trial.cluster.add(self.spec(self.trial.cluster.len()));
        self.trial.stores.iter_mut().for_each(|stores| stores.give_disk(node));
        self.await_readiness(&[node])?;
        self.trial.pass(secs(1));
        self.stop(&[node])?;
        self.trial.tell("keys that it has are deleted");
        keys().for_each(|key| self.write(Write::delete(&key)));
        let tombstone_time = self.trial.setup.store.map_or(secs(0), |it| it.tombstone_time);
        let pause = secs(pick(&mut self.trial.dice, &[0, 1, 40]));
        self.trial.pass(tombstone_time - millis(500) + pause);
        Ok(node)
    }

    fn restart_all(&mut self) -> Result<(), String> {
        for batch in self.batches() {
            self.stop(&batch)?;
            for &node in &batch {
                self.pause(|dice| pick(dice, &[0, 0, 30, 400, 5000]))?;
                self.trial.tell(format_args!("n{node} starts again"));
                self.trial.cluster.restart(node);
                self.trial.tend();
            }
            self.await_readiness(&batch)?;
        }
        Ok(())
    }

    /// Replaces every member. New machines have two seeds: the first new one, and the last old one.
    fn replace_all(&mut self) -> Result<(), String> {
        let batches = self.batches();
        self.seeds = batches.concat().pop().into_iter().chain([self.trial.cluster.len()]).collect();
        for batch in batches {
            self.add(batch.len())?;
            self.remove(&batch)?;
        }
        Ok(())
    }

    /// Removes up to half of the members at once, but none that others need as their seed.
    fn scale_down(&mut self) -> Result<(), String> {
        let is_spare = |node: &NodeId| {
            self.plan.seeding == Seeding::OneNameForAll || !self.seeds.contains(node)
        };
        let spare: Vec<NodeId> = self.members.iter().copied().filter(is_spare).collect();
        let count = (self.members.len() / 2).min(self.members.len() - 2);
        let doomed: Vec<NodeId> = spare.sample(&mut self.trial.dice, count).copied().collect();
        self.remove(&doomed)
    }

    /// Each job starts a node, publishes once and stops it, without waiting for it to join.
    fn run_jobs(&mut self) -> Result<(), String> {
        let first = self.trial.cluster.len();
        let jobs = first..first + pick(&mut self.trial.dice, &[3, 8, 20]);
        let longest_ms = pick(&mut self.trial.dice, &[1, 20, 200]);
        for job in jobs.clone() {
            self.trial.cluster.add(self.spec(job));
            self.trial.tend();
            self.pause(|dice| dice.random_range(0..longest_ms))?;
            let published = self.trial.cluster.publish(job, b"job", b"done");
            published.map_err(|_| format!("n{job} could not publish its only message"))?;
            self.pause(|dice| dice.random_range(0..longest_ms))?;
            self.trial.cluster.leave(job);
        }
        self.await_exits(&Vec::from_iter(jobs))
    }

    /// The members in some order, in batches of one to half of them.
    fn batches(&mut self) -> Vec<Vec<NodeId>> {
        let (mut order, dice) = (self.members.clone(), &mut self.trial.dice);
        if dice.random() {
            order.shuffle(dice);
        }
        order.chunks(dice.random_range(1..=order.len() / 2)).map(<[_]>::to_vec).collect()
    }

    fn add(&mut self, count: usize) -> Result<(), String> {
        let nodes = self.trial.cluster.len()..self.trial.cluster.len() + count;
        self.members.extend(nodes.clone());
        self.trial.tell(format_args!("nodes {nodes:?} start"));
        nodes.clone().for_each(|node| _ = self.trial.cluster.add(self.spec(node)));
        self.update_name();
        self.await_readiness(&Vec::from_iter(nodes))
    }

    fn remove(&mut self, nodes: &[NodeId]) -> Result<(), String> {
        self.stop(nodes)?;
        self.members.retain(|member| !nodes.contains(member));
        self.update_name();
        Ok(())
    }

    /// Stops these nodes at about the same time, with messages and writes under way.
    fn stop(&mut self, nodes: &[NodeId]) -> Result<(), String> {
        if self.trial.dice.random() {
            self.trial.work();
        }
        self.trial.tend();
        for &node in nodes {
            self.trial.tell(format_args!("n{node} is told to stop"));
            self.trial.cluster.leave(node);
            self.pause(|dice| pick(dice, &[0, 0, 2, 15]))?;
        }
        self.await_exits(nodes)
    }

    fn await_exits(&mut self, nodes: &[NodeId]) -> Result<(), String> {
        self.trial.touched.extend(nodes);
        self.watch(HANDOVER_TIME + millis(100), |it| nodes.iter().all(|&node| !it.is_alive(node)))?;
        nodes.iter().try_for_each(|&node| match self.trial.cluster.history(node).leftovers() {
            None => Err(format!("n{node} did not stop in time")),
            Some(left) if left.total() > 0 => Err(format!("n{node} failed to hand over {left}")),
            Some(_) => Ok(()),
        })
    }

    fn await_readiness(&mut self, nodes: &[NodeId]) -> Result<(), String> {
        self.trial.tend();
        let are_ready = |it: &Cluster| nodes.iter().all(|&node| store_of(it, node).is_in_step());
        if !self.watch(READY_TIME, are_ready)? {
            return Err(format!("nodes {nodes:?} did not all become ready"));
        }
        self.trial.tell(format_args!("nodes {nodes:?} are ready"));
        Ok(())
    }

    fn pause(&mut self, draw_ms: impl Fn(&mut Rng) -> u64) -> Result<(), String> {
        let pause = millis(draw_ms(&mut self.trial.dice));
        self.watch(pause, |_| false).map(drop)
    }

    /// Lets time pass until `is_done`, for at most `longest`, and says whether it is done. Fails if
    /// meanwhile a node that answers reads lacks the key `ANCHOR`.
    fn watch(
        &mut self,
        longest: Duration,
        is_done: impl Fn(&Cluster) -> bool,
    ) -> Result<bool, String> {
        let is_anchored = self.trial.stores.as_ref().is_some_and(|it| it.has_written(ANCHOR));
        let liar = |cluster: &Cluster| {
            cluster.alive().filter(|_| is_anchored).find(|&node| {
                let store = store_of(cluster, node);
                store.is_ready() && store.get(ANCHOR, cluster.now()).is_none()
            })
        };
        let cluster = &mut self.trial.cluster;
        let is_over = cluster.run_until(|it| is_done(it) || liar(it).is_some(), longest);
        liar(cluster)
            .map_or(Ok(is_over), |node| Err(format!("n{node} answers reads without the store")))
    }

    fn write(&mut self, write: Write) {
        let Trial { stores: Some(stores), cluster, .. } = self.trial else { return };
        stores.write(cluster, self.members[0], write).expect("room in the store");
    }

    fn spec(&self, node: NodeId) -> NodeSpec {
        let seeds = match self.plan.seeding {
            Seeding::OneNameForAll => self.members.clone(),
            Seeding::FirstHasNone if node == 0 => Vec::new(),
            _ => self.seeds.clone(),
        };
        let seeds_share_a_name = self.plan.seeding == Seeding::OneNameForAll;
        NodeSpec {
            seeds,
            seeds_share_a_name,
            zone: self.trial.setup.zone_of(node),
            ..NodeSpec::default()
        }
    }

    /// Under `OneNameForAll`, makes the DNS name resolve to the present members.
    fn update_name(&mut self) {
        for &node in self.members.iter().filter(|_| self.plan.seeding == Seeding::OneNameForAll) {
            self.trial.cluster.spec(node).seeds.clone_from(&self.members);
        }
    }
}
