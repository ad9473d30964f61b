//! What a WebSocket service asks of one server: many connections, each with many quiet channels.
//!
//! Every room is a channel with three subscribers, and the publishers pick rooms at random. A
//! subscriber checks that each message is whole, is for one of its rooms, and comes in its
//! publisher's order.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::sleep,
    time::Instant,
};

use anyhow::{Context, Result};
use harness::{Header, Load, Payloads, broadcast::drain, report};
use tokio::{io::AsyncWriteExt, net::TcpStream, runtime::Runtime, sync::Semaphore};

use crate::{
    connection::{connect, read_messages, sender},
    dialect::{Dialect, Exchange},
};

const CONNECTIONS: usize = 1000;
const ROOMS: usize = 100_000;
const SUBSCRIBERS: usize = 3;
/// How many messages a publisher sends in one write.
const PIPELINE: usize = 64;
/// Every channel's name is `room:` and so many digits, which gives all messages one size.
const DIGITS: usize = 5;

struct Board {
    payloads: Payloads,
    /// The deliveries that may still be put under way.
    window: Semaphore,
    owed: AtomicU64,
    delivered: AtomicU64,
    faults: AtomicU64,
    stopped: AtomicBool,
}

pub fn measure(load: &Load) -> Result<()> {
    let server: SocketAddr = load.setting("servers")?.context("servers= is missing")?;
    let runtime = Runtime::new()?;
    let board = Arc::new(Board {
        payloads: Payloads::new(load.payload_bytes),
        window: Semaphore::new(load.window as usize * SUBSCRIBERS),
        owed: AtomicU64::new(0),
        delivered: AtomicU64::new(0),
        faults: AtomicU64::new(0),
        stopped: AtomicBool::new(false),
    });
    for (index, rooms) in rooms_of_connections().into_iter().enumerate() {
        let socket = runtime.block_on(subscribe(server, &rooms))?;
        runtime.spawn(receive(socket, index, load.clone(), board.clone()));
    }
    let publishers: Vec<_> = (0..load.publishers)
        .map(|index| runtime.spawn(publish(server, index, load.payload_bytes, board.clone())))
        .collect();

    sleep(load.warmup);
    let (began, before) = (Instant::now(), board.delivered.load(Relaxed));
    sleep(load.duration);
    let rate = (board.delivered.load(Relaxed) - before) as f64 / began.elapsed().as_secs_f64();
    board.stopped.store(true, Relaxed);
    let missing = || board.owed.load(Relaxed).saturating_sub(board.delivered.load(Relaxed));
    drain(missing, || publishers.iter().all(|task| task.is_finished()));
    for task in publishers.into_iter().filter(|task| task.is_finished()) {
        runtime.block_on(task)??;
    }
    report("rate", rate);
    report("lost", missing() as f64);
    report("faults", board.faults.load(Relaxed) as f64);
    Ok(())
}

/// The connections that subscribe to a room: one from each third of them.
fn members(room: usize) -> [usize; SUBSCRIBERS] {
    std::array::from_fn(|part| {
        let [start, end] = [part, part + 1].map(|part| part * CONNECTIONS / SUBSCRIBERS);
        start + scatter((room * SUBSCRIBERS + part) as u64) % (end - start)
    })
}

fn rooms_of_connections() -> Vec<Vec<usize>> {
    let mut rooms = vec![Vec::new(); CONNECTIONS];
    (0..ROOMS).for_each(|room| members(room).into_iter().for_each(|it| rooms[it].push(room)));
    rooms
}

fn room_of(header: Header) -> usize {
    scatter(header.sequence ^ (header.publisher as u64) << 48) % ROOMS
}

/// A number that looks random: the mixing step of Vigna's SplitMix64.
fn scatter(number: u64) -> usize {
    let number = (number ^ number >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let number = (number ^ number >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    (number ^ number >> 31) as usize
}

fn channel(room: usize) -> String {
    format!("room:{room:0DIGITS$}")
}

async fn subscribe(server: SocketAddr, rooms: &[usize]) -> Result<TcpStream> {
    let channels: Vec<String> = rooms.iter().copied().map(channel).collect();
    let request = format!("SUBSCRIBE {}\r\n", channels.join(" "));
    connect(server, &Exchange { request, reply_end: format!(":{}\r\n", rooms.len()) }).await
}

async fn publish(
    server: SocketAddr,
    publisher: usize,
    payload_bytes: usize,
    board: Arc<Board>,
) -> Result<()> {
    let mut socket = sender(server, &Dialect::redis("", payload_bytes).hello).await?;
    let prefixes: Vec<Vec<u8>> =
        (0..ROOMS).map(|room| Dialect::redis(&channel(room), payload_bytes).publish).collect();
    let mut header = Header { publisher, sequence: 0, sent_ns: 0 };
    let (mut pipeline, mut payload) = (Vec::new(), Vec::new());
    while !board.stopped.load(Relaxed) {
        board.window.acquire_many((PIPELINE * SUBSCRIBERS) as u32).await?.forget();
        board.owed.fetch_add((PIPELINE * SUBSCRIBERS) as u64, Relaxed);
        pipeline.clear();
        for _ in 0..PIPELINE {
            board.payloads.write(header, &mut payload);
            pipeline.extend_from_slice(&prefixes[room_of(header)]);
            pipeline.extend_from_slice(&payload);
            pipeline.extend_from_slice(b"\r\n");
            header.sequence += 1;
        }
        socket.write_all(&pipeline).await?;
    }
    // Closing with replies unread would reset the connection, and drop the last commands.
    socket.forget();
    Ok(())
}

async fn receive(socket: TcpStream, connection: usize, load: Load, board: Arc<Board>) {
    let prefix_bytes = Dialect::redis(&channel(0), load.payload_bytes).message.len();
    let frame_bytes = prefix_bytes + load.payload_bytes + 2;
    let mut next = vec![0; load.publishers];
    let mut is_right = |frame: &[u8]| {
        let header = board.payloads.check(&frame[prefix_bytes..frame_bytes - 2])?;
        let expected = std::mem::replace(next.get_mut(header.publisher)?, header.sequence + 1);
        Some(header.sequence >= expected && members(room_of(header)).contains(&connection))
    };
    read_messages(socket, |bytes| {
        let frames = bytes.chunks_exact(frame_bytes);
        let count = frames.len();
        let right = frames.filter(|frame| is_right(frame) == Some(true)).count();
        board.delivered.fetch_add(right as u64, Relaxed);
        if right < count {
            board.faults.fetch_add((count - right) as u64, Relaxed);
        }
        board.window.add_permits(count);
        count * frame_bytes
    })
    .await;
}
