//! The graph that the views of the live nodes form.

use rand::SeedableRng;
use rand::seq::SliceRandom;
use rumorwire_core::Rng;
use serde::Serialize;

use crate::{Cluster, NodeId, node_of};

/// Paths and clustering are each sampled until about this many edges per node were walked.
const STEPS_PER_NODE: usize = 40;
/// But at least this many edges are walked, so that small overlays are measured exactly.
const LEAST_STEPS: usize = 1_000_000;
const UNSEEN: u32 = u32::MAX;

/// What an overlay looks like. Paths and clustering take each edge as going both ways.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Overlay {
    /// Whether every live node has a path to every other.
    pub connected: bool,
    /// Whether every link between live nodes goes both ways.
    pub symmetric: bool,
    /// The mean share of a node's pairs of neighbours that are neighbours too.
    pub clustering: f64,
    /// The mean length of the shortest path, among the pairs that have one.
    pub avg_path: f64,
    /// In how many live views a live node is.
    pub in_degree: Degree,
    /// The entries of live views that name a dead process.
    pub dead_links: u64,
    /// Each machine's connected component. Machines with the same number can reach each other.
    #[serde(skip)]
    pub components: Vec<u32>,
}

/// The least, mean and greatest of a count.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[allow(missing_docs)]
pub struct Degree {
    pub min: u64,
    pub mean: f64,
    pub max: u64,
}

/// Each node's neighbours.
struct Graph(Vec<Vec<u32>>);

impl Overlay {
    /// Measures a cluster's overlay as it is now.
    pub fn of(cluster: &Cluster) -> Self {
        let alive = shuffled(cluster);
        let knows_all =
            |&node: &NodeId| cluster.engine(node).neighbors().len() + 1 >= cluster.len();
        // Only large clusters take this shortcut. In a small one, dead processes may fill a view.
        if cluster.len() > 1000 && alive.iter().all(knows_all) {
            return Self::complete(alive.len() as u64, cluster.len());
        }

        let (mut arcs, mut in_degrees, mut dead_links) = (Vec::new(), vec![0; cluster.len()], 0);
        for &node in &alive {
            for &peer in cluster.engine(node).neighbors() {
                if cluster.is_process_alive(peer) {
                    in_degrees[node_of(peer)] += 1;
                    arcs.push((node.min(node_of(peer)) as u32, node.max(node_of(peer)) as u32));
                } else {
                    dead_links += 1;
                }
            }
        }
        arcs.sort_unstable();
        let symmetric = arcs.chunk_by(PartialEq::eq).all(|same| same.len() > 1);
        arcs.dedup();
        let graph = Graph::new(cluster.len(), &arcs);

        let components = graph.components();
        let degrees = || alive.iter().map(|&node| in_degrees[node]);
        let in_degree = Degree {
            min: degrees().min().unwrap_or(0),
            mean: ratio(degrees().sum(), alive.len() as u64),
            max: degrees().max().unwrap_or(0),
        };
        let steps = LEAST_STEPS.max(alive.len() * STEPS_PER_NODE);
        Self {
            connected: alive.iter().all(|&node| components[node] == components[alive[0]]),
            symmetric,
            clustering: graph.clustering(&alive, steps),
            avg_path: graph.mean_path(&alive, steps),
            in_degree,
            dead_links,
            components,
        }
    }

    /// The clustering and the mean path of the overlay as a directed graph.
    pub fn directed(cluster: &Cluster) -> (f64, f64) {
        let (alive, steps) = (shuffled(cluster), 10 * LEAST_STEPS);
        let mut graph = Graph::new(cluster.len(), &[]);
        for &node in &alive {
            let view = cluster.engine(node).neighbors().iter();
            let live = view.filter(|&&peer| cluster.is_process_alive(peer));
            graph.0[node].extend(live.map(|&peer| node_of(peer) as u32));
        }
        (graph.clustering(&alive, steps), graph.mean_path(&alive, steps))
    }

    /// Whether it is connected and symmetric, and names no dead process.
    pub fn is_sound(&self) -> bool {
        self.connected && self.symmetric && self.dead_links == 0
    }

    /// The figures for an overlay in which every node knows every other: too many edges to walk.
    fn complete(alive: u64, machines: usize) -> Self {
        let others = alive.saturating_sub(1);
        Self {
            connected: true,
            symmetric: true,
            clustering: f64::from(alive > 2),
            avg_path: f64::from(alive > 1),
            in_degree: Degree { min: others, mean: others as f64, max: others },
            dead_links: alive * (machines as u64 - alive),
            components: vec![0; machines],
        }
    }
}

impl Graph {
    fn new(nodes: usize, pairs: &[(u32, u32)]) -> Self {
        let mut graph = vec![Vec::new(); nodes];
        for &(a, b) in pairs {
            graph[a as usize].push(b);
            graph[b as usize].push(a);
        }
        Self(graph)
    }

    fn neighbors(&self, node: NodeId) -> impl ExactSizeIterator<Item = NodeId> {
        self.0[node].iter().map(|&node| node as NodeId)
    }

    /// Fills in the distances of the unseen nodes that `source` reaches, and returns those nodes.
    fn search(&self, source: NodeId, distances: &mut [u32]) -> Vec<NodeId> {
        distances[source] = 0;
        let (mut reached, mut next) = (vec![source], 0);
        while let Some(&node) = reached.get(next) {
            next += 1;
            for neighbor in self.neighbors(node) {
                if distances[neighbor] == UNSEEN {
                    distances[neighbor] = distances[node] + 1;
                    reached.push(neighbor);
                }
            }
        }
        reached
    }

    fn components(&self) -> Vec<u32> {
        let mut components = vec![UNSEEN; self.0.len()];
        for source in 0..self.0.len() {
            if components[source] == UNSEEN {
                for node in self.search(source, &mut components) {
                    components[node] = source as u32;
                }
            }
        }
        components
    }

    fn mean_path(&self, sources: &[NodeId], steps: usize) -> f64 {
        let (mut hops, mut pairs) = (0, 0);
        let mut distances = vec![UNSEEN; self.0.len()];
        let edges: usize = self.0.iter().map(Vec::len).sum();
        for &source in sources.iter().take((steps / (edges + 1)).max(8)) {
            let reached = self.search(source, &mut distances);
            pairs += reached.len() as u64 - 1;
            for node in reached {
                hops += u64::from(std::mem::replace(&mut distances[node], UNSEEN));
            }
        }
        ratio(hops, pairs)
    }

    fn clustering(&self, sample: &[NodeId], mut steps: usize) -> f64 {
        let (mut sum, mut count) = (0.0, 0u32);
        let mut next_to = vec![NodeId::MAX; self.0.len()];
        for &node in sample {
            let degree = self.neighbors(node).len() as u64;
            if degree > 1 {
                self.neighbors(node).for_each(|neighbor| next_to[neighbor] = node);
                let second = self.neighbors(node).flat_map(|neighbor| self.neighbors(neighbor));
                let closed = second.inspect(|_| steps = steps.saturating_sub(1));
                let closed = closed.filter(|&second| next_to[second] == node).count();
                sum += ratio(closed as u64, degree * (degree - 1));
            }
            count += 1;
            if steps == 0 {
                break;
            }
        }
        sum / f64::from(count.max(1))
    }
}

/// The live nodes in a random order, so that the first few are a fair sample.
fn shuffled(cluster: &Cluster) -> Vec<NodeId> {
    let mut alive: Vec<NodeId> = cluster.alive().collect();
    alive.shuffle(&mut Rng::seed_from_u64(cluster.seed()));
    alive
}

/// `part` divided by `whole`, where 0 of 0 is 0.
pub(crate) fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_triangle_with_a_tail_and_a_stray_pair_is_measured_exactly() {
        let graph = Graph::new(6, &[(0, 1), (0, 2), (1, 2), (2, 3), (4, 5)]);
        assert_eq!(graph.components(), [0, 0, 0, 0, 4, 4]);
        assert_eq!(graph.clustering(&[0, 1, 2, 3], 1000), (1.0 + 1.0 + 1.0 / 3.0) / 4.0);
        assert_eq!(graph.mean_path(&[0, 1, 2, 3], 1000), 16.0 / 12.0);
    }
}
