//! The table of subscriptions on a simulated cluster: its driver, and a checker.

use std::collections::BTreeMap;

use rumorwire_core::protocol::Pattern;
use rumorwire_core::subscriptions::{Scope, Subscriptions};
use rumorwire_core::{Channel, Features, Namespace, PeerId};

use crate::{Cluster, NodeId};

/// The number of subscriptions of each process to each topic or glob.
type Counts = BTreeMap<(PeerId, Namespace, Pattern), u32>;

/// Runs the table on each node that knows it, and remembers what the tables should come to hold.
pub struct Tables {
    limit_bytes: u64,
    counts: Counts,
}

impl Tables {
    /// Gives the namespaces, and a table with this limit, to each node that starts from now on.
    pub fn new(cluster: &mut Cluster, limit_bytes: u64) -> Self {
        cluster.on_boot(move |_, engine| {
            if engine.stack().settings.features.has(Features::NAMESPACES) {
                engine.add_namespaces(limit_bytes);
            }
        });
        Self { limit_bytes, counts: Counts::new() }
    }

    /// Opens (`true`) or ends a subscription to each pattern on a node, as clients would.
    pub fn change(
        &mut self,
        cluster: &mut Cluster,
        (node, namespace): (NodeId, Namespace),
        changes: impl IntoIterator<Item = (Pattern, bool)>,
    ) {
        cluster.with(node, |engine, host| {
            engine.call(host, |table: &mut Subscriptions, cx| {
                for (pattern, opens) in changes {
                    let change = if opens { Subscriptions::add } else { Subscriptions::remove };
                    change(table, namespace, &pattern, cx);
                    let count = self.counts.entry((cx.me, namespace, pattern)).or_default();
                    *count = if opens { *count + 1 } else { count.saturating_sub(1) };
                }
                table.flush(cx);
            })
        });
    }

    /// The live nodes whose table is not the truth, or that warn without a reason.
    ///
    /// The list becomes empty after faults end. A table may lack entries only if all would fill
    /// it, and then its node must say so.
    pub fn disagreements(&self, cluster: &Cluster) -> Vec<String> {
        let mut truth = self.counts.clone();
        truth.retain(|(process, ..), count| *count > 0 && cluster.is_process_alive(*process));
        let bytes: u64 = truth.keys().map(|(.., pattern)| Subscriptions::cost(pattern)).sum();
        let may_be_full = bytes > self.limit_bytes - self.limit_bytes / 16;
        let knows_table = |&node: &NodeId| cluster.runs(node, Channel::SUBSCRIPTIONS);
        let is_mixed = !cluster.alive().all(|node| knows_table(&node));
        let fault = |node: NodeId| {
            let (held, warning) = (counts_of(cluster, node), shortfall(cluster, node));
            let wrong = held.iter().filter(|(key, count)| truth.get(key) != Some(count)).count();
            let says_full = warning.as_ref().is_some_and(|it| it.contains("is full"));
            match warning {
                _ if wrong > 0 => Some(format!("has {wrong} wrong counts")),
                _ if says_full && may_be_full => None,
                _ if held != truth => Some(format!("lacks {} counts", truth.len() - held.len())),
                None if is_mixed => Some("does not warn of the older members".into()),
                Some(text) if !is_mixed || says_full => Some(format!("warns that {text}")),
                _ if !table_of(cluster, node).is_loaded() => Some("is still loading".into()),
                _ => None,
            }
        };
        let nodes = cluster.alive().filter(knows_table);
        nodes.filter_map(|node| Some(format!("n{node}'s table {}", fault(node)?))).collect()
    }
}

/// A node's table. Panics if it has none.
#[track_caller]
pub fn table_of(cluster: &Cluster, node: NodeId) -> &Subscriptions {
    cluster.engine(node).service().expect("a node with a table of subscriptions")
}

/// A node's warning that its counts are too low.
pub fn shortfall(cluster: &Cluster, node: NodeId) -> Option<String> {
    table_of(cluster, node).shortfall(cluster.engine(node).members()?, cluster.now())
}

fn counts_of(cluster: &Cluster, node: NodeId) -> Counts {
    let mut counts = Counts::new();
    for namespace in Namespace::ALL {
        let table = table_of(cluster, node).table();
        for row in table.list((Scope::Cluster, namespace), 0, usize::MAX - 1).0 {
            let key = |process| (process, namespace, row.pattern.clone());
            counts.extend(row.nodes.iter().map(|&(process, count)| (key(process), count)));
        }
    }
    counts
}
