//! Publishes for a while, and measures what arrives.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::Result;
use tokio::{
    runtime::{Handle, Runtime},
    time,
};

use crate::{
    Load, Tally, machine,
    payload::Header,
    report,
    tally::{Arrival, Board},
};

/// After publishing ends, missing messages count as lost once none has arrived for this long.
/// Zenoh can leave the end of a burst in its TLS buffer until a keepalive, for up to 5 s.
const DRAIN_PATIENCE: Duration = Duration::from_secs(6);
/// A window that has not moved for this long has stalled. That is counted, and the publisher goes on.
const WINDOW_PATIENCE: Duration = Duration::from_millis(500);
/// The share of a run, at its start and at its end, whose figures are compared: 15 s of 120.
const END_SHARE: f64 = 1.0 / 8.0;

/// The sending side of a node.
pub trait Publisher: Send + 'static {
    /// Whether `publish` blocks its thread. Each such publisher gets a thread of its own.
    const BLOCKS: bool = false;

    fn publish(&mut self, payload: &[u8]) -> impl Future<Output = Result<()>> + Send;

    /// Sends what `publish` has buffered. Called before every pause.
    fn flush(&mut self) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }
}

/// Runs the load of the command line, and prints its figures.
///
/// `start` gets a tally for each node. It returns when the cluster is ready, with a publisher for
/// each node, or at least for those that publish.
pub fn measure<P: Publisher>(
    start: impl AsyncFnOnce(&Load, Vec<Tally>) -> Result<Vec<P>>,
) -> Result<()> {
    let load = Load::from_args()?;
    let runtime = Runtime::new()?;
    let (board, tallies) = Board::new(&load);
    let mut nodes = runtime.block_on(start(&load, tallies))?;
    let publishers: Vec<_> = (nodes.drain(..load.publishers).enumerate())
        .map(|(index, node)| {
            let task = publish(node, index, load.clone(), board.clone());
            if P::BLOCKS {
                runtime.spawn_blocking(|| Handle::current().block_on(task))
            } else {
                runtime.spawn(task)
            }
        })
        .collect();

    // This thread keeps the time, so that a saturated runtime cannot stretch it.
    warm_up(&load, &board);
    let first = Sample::take(&board)?;
    let early = Sample::after(load.duration.mul_f64(END_SHARE), &board)?;
    let late = Sample::after(load.duration.mul_f64(1.0 - 2.0 * END_SHARE), &board)?;
    let last = Sample::after(load.duration.mul_f64(END_SHARE), &board)?;
    board.stopped.store(true, Relaxed);
    drain(|| board.missing(), || publishers.iter().all(|task| task.is_finished()));
    for task in publishers.into_iter().filter(|task| task.is_finished()) {
        nodes.push(runtime.block_on(task)??);
    }

    let payload_bytes = (last.deliveries - first.deliveries) * load.payload_bytes as f64;
    report("rate", last.rate_since(&first));
    report("drift", last.rate_since(&late) / early.rate_since(&first));
    report("own_drift", early.cpu_ns_since(&first) / last.cpu_ns_since(&late));
    report("wire", (last.wire_bytes - first.wire_bytes) / payload_bytes);
    report("cpu_ns", last.cpu_ns_since(&first));
    report("memory_mib", machine::peak_memory_mib()? / load.nodes as f64);
    report("lost", board.missing() as f64);
    report("stalls", board.stalls.load(Relaxed) as f64);
    report("reordered", board.total(|score| &score.reordered) as f64);
    report("faults", board.total(|score| &score.faults) as f64);
    report("excused", (load.nodes - board.scores().count()) as f64);
    report_times(&board, first.at_ns);
    // How fast a contender shuts down is not measured, and some never do.
    std::process::exit(0)
}

fn warm_up(load: &Load, board: &Board) {
    sleep(load.warmup);
    let deliveries = load.warmup_bytes / load.payload_bytes as u64 * (load.nodes as u64 - 1);
    while board.total(|score| &score.delivered) < deliveries {
        sleep(Duration::from_millis(10));
    }
}

/// Returns the node, as dropping it could stop its relaying.
async fn publish<P: Publisher>(
    mut node: P,
    publisher: usize,
    load: Load,
    board: Arc<Board>,
) -> Result<P> {
    let mut pace = (load.rate > 0).then(|| time::interval(Duration::from_secs(1) / load.rate));
    let mut window_end = if load.window == 0 { u64::MAX } else { load.window };
    let mut header = Header { publisher, sequence: 0, sent_ns: 0 };
    let mut payload = Vec::new();
    while !board.stopped.load(Relaxed) {
        if header.sequence == window_end {
            node.flush().await?;
            window_end = await_room(&board, header, load.window).await;
        }
        if let Some(pace) = &mut pace {
            node.flush().await?;
            pace.tick().await;
            header.sent_ns = board.now_ns();
        }
        board.payloads.write(header, &mut payload);
        node.publish(&payload).await?;
        board.count_published(publisher);
        header.sequence += 1;
    }
    node.flush().await?;
    Ok(node)
}

/// Waits until `next` fits in the window, and returns the window's new end.
async fn await_room(board: &Board, next: Header, window: u64) -> u64 {
    loop {
        let end = board.slowest(next.publisher) + window;
        if end > next.sequence {
            return end;
        }
        let progress = board.progress[next.publisher].notified();
        if time::timeout(WINDOW_PATIENCE, progress).await.is_err() {
            board.stalls.fetch_add(1, Relaxed);
            return next.sequence + window.div_ceil(4);
        }
    }
}

/// Waits for the deliveries that are still `missing`, for as long as some arrive.
pub fn drain(missing: impl Fn() -> u64, all_published: impl Fn() -> bool) {
    let (mut before, mut moved) = (missing(), Instant::now());
    while !(all_published() && missing() == 0) && moved.elapsed() < DRAIN_PATIENCE {
        sleep(Duration::from_millis(10));
        if missing() != before {
            (before, moved) = (missing(), Instant::now());
        }
    }
}

/// Latency, and the longest that any node went without a delivery. Only paced loads have them.
fn report_times(board: &Board, from_ns: u64) {
    let (mut latencies_ns, mut pause_ns) = (Vec::new(), 0);
    for (_, score) in board.scores() {
        let mut arrivals: Vec<Arrival> = score.arrivals.lock().expect("no holder panics").clone();
        arrivals.retain(|arrival| arrival.sent_ns >= from_ns);
        latencies_ns.extend(arrivals.iter().map(|arrival| arrival.received_ns - arrival.sent_ns));
        let pauses_ns = arrivals.windows(2).map(|pair| pair[1].received_ns - pair[0].received_ns);
        pause_ns = pauses_ns.fold(pause_ns, u64::max);
    }
    if latencies_ns.is_empty() {
        return;
    }
    latencies_ns.sort_unstable();
    report("p50_ms", latencies_ns[latencies_ns.len() / 2] as f64 / 1e6);
    report("p99_ms", latencies_ns[latencies_ns.len() * 99 / 100] as f64 / 1e6);
    report("pause_ms", pause_ns as f64 / 1e6);
}

/// The counters at one moment.
struct Sample {
    at_ns: u64,
    deliveries: f64,
    wire_bytes: f64,
    cpu_seconds: f64,
}

impl Sample {
    fn take(board: &Board) -> Result<Self> {
        Ok(Self {
            at_ns: board.now_ns(),
            deliveries: board.total(|score| &score.delivered) as f64,
            wire_bytes: machine::loopback_bytes()?,
            cpu_seconds: machine::cpu_seconds()?,
        })
    }

    fn after(wait: Duration, board: &Board) -> Result<Self> {
        sleep(wait);
        Self::take(board)
    }

    /// This process's CPU time for each delivery.
    fn cpu_ns_since(&self, earlier: &Self) -> f64 {
        (self.cpu_seconds - earlier.cpu_seconds) * 1e9 / (self.deliveries - earlier.deliveries)
    }

    fn rate_since(&self, earlier: &Self) -> f64 {
        (self.deliveries - earlier.deliveries) * 1e9 / (self.at_ns - earlier.at_ns) as f64
    }
}
