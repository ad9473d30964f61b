//! What waits to be written to one link, and whose turn it is.
//!
//! Control packets go first. Then the channels take turns, a piece each. Pieces and writes are
//! sized by the link's speed, so that on a thin link too a small frame waits only for a moment.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use rumorwire_core::wire::{Frame, Head, Message};
use rumorwire_core::{Channel, PeerId, Time};

use super::codec::{
    self, CANCEL, LAST_PIECE, MAX_OPEN_BYTES, MAX_OPEN_FRAMES, PIECE, Receipt, SWITCH,
};
use super::uplink::Transfer;

/// A write holds about 50 ms of traffic, within these bounds. Each write wakes the peer.
const LEAST_WRITE_BYTES: usize = 16 << 10;
const MOST_WRITE_BYTES: usize = 224 << 10;
/// The link's speed is judged by what it took in about this long.
const MEMORY: Duration = Duration::from_millis(200);
const MOST_PIECE_BYTES: usize = 64 << 10;
/// The first release takes one frame in pieces at a time. Frames up to this size pass it whole.
const PASSING_BYTES: usize = 128 << 10;
/// Past these the link is dropped, since its peer evidently takes nothing.
const MAX_CONTROL_BYTES: usize = 16 << 20;
const MAX_BULK_BYTES: usize = 128 << 20;

/// What a writer takes from its link in one go.
#[derive(Default)]
pub(crate) struct Write {
    /// Encoded packets.
    pub control: Vec<u8>,
    pub bulk: Vec<Part>,
    /// How much may wait in the kernel.
    pub unsent_bytes: usize,
}

pub(crate) enum Part {
    Whole(Frame),
    /// The kind and the body of a packet.
    Packet(u8, Bytes),
}

/// Invariant: each channel's frames leave in order, and the peer has room for those that are open.
#[derive(Default)]
pub(super) struct Outgoing {
    control: Vec<u8>,
    /// The channels that have bulk frames. The first has the next turn.
    queues: VecDeque<Queue>,
    /// Whether the peer knows `SWITCH` and `CANCEL`.
    interleaves: bool,
    /// The channel to which the peer adds pieces.
    switched_to: u32,
    /// What was taken lately. It fades with time.
    recent_bytes: usize,
    taken_at: Time,
}

struct Queue {
    channel: u32,
    /// The frame that is being sent in pieces.
    open: Option<Open>,
    frames: VecDeque<Frame>,
    /// What is left of all of them.
    bytes: usize,
    wants_room: bool,
}

struct Open {
    head: Head,
    /// What is left of the encoding, and of the batch's block that ends it.
    rest: [Bytes; 2],
    total_bytes: usize,
    /// What the peer has said that it has.
    received_bytes: usize,
    began: Time,
    is_paused: bool,
}

impl Outgoing {
    pub fn set_interleaves(&mut self, interleaves: bool) {
        self.interleaves = interleaves;
    }

    /// Returns false, and queues nothing, if the packet is too large.
    pub fn push_control(&mut self, kind: u8, body: &impl prost::Message) -> bool {
        codec::put(&mut self.control, kind, body)
    }

    pub fn push_bulk(&mut self, frame: Frame) {
        let at = self.find(frame.channel).unwrap_or_else(|| {
            let (channel, frames) = (frame.channel, VecDeque::new());
            self.queues.push_back(Queue {
                channel,
                open: None,
                frames,
                bytes: 0,
                wants_room: false,
            });
            self.queues.len() - 1
        });
        self.queues[at].bytes += cost(&frame);
        self.queues[at].frames.push_back(frame);
    }

    pub fn is_empty(&self) -> bool {
        self.control.is_empty() && self.queues.iter().all(|queue| queue.bytes == 0)
    }

    pub fn is_overrun(&self) -> bool {
        let bulk_bytes: usize = self.queues.iter().map(|queue| queue.bytes).sum();
        self.control.len() > MAX_CONTROL_BYTES || bulk_bytes > MAX_BULK_BYTES
    }

    /// Whether a channel has less than a write waiting. If not, `take_room` will say when it has.
    pub fn has_room(&mut self, channel: Channel) -> bool {
        let room_bytes = self.room_bytes();
        self.queues.iter_mut().find(|queue| queue.channel == channel.0).is_none_or(|queue| {
            queue.wants_room |= queue.bytes >= room_bytes;
            queue.bytes < room_bytes
        })
    }

    /// Whether a channel that was refused room has some again.
    pub fn take_room(&mut self) -> bool {
        let (room_bytes, mut has_room) = (self.room_bytes(), false);
        for queue in self.queues.iter_mut().filter(|queue| queue.bytes < room_bytes) {
            has_room |= std::mem::take(&mut queue.wants_room);
        }
        has_room
    }

    /// Moves the next write's worth into `write`, which is empty.
    pub fn take(&mut self, write: &mut Write, now: Time) {
        self.fade(now);
        std::mem::swap(&mut self.control, &mut write.control);
        let write_bytes = self.write_bytes();
        let (mut taken, mut idle_turns) = (0, 0);
        while taken < write_bytes && idle_turns < self.queues.len() {
            let bytes = self.take_turn(write_bytes.min(MOST_PIECE_BYTES), &mut write.bulk);
            self.queues.rotate_left(1);
            (taken, idle_turns) = (taken + bytes, if bytes == 0 { idle_turns + 1 } else { 0 });
        }
        self.recent_bytes += taken;
        write.unsent_bytes = write_bytes;
    }

    /// Drops the batches of an origin that wait on a channel. One that is open is cancelled, unless
    /// the peer does not know how.
    pub fn withdraw(&mut self, channel: Channel, origin: PeerId) {
        let Some(queue) = self.find(channel.0).map(|at| &mut self.queues[at]) else { return };
        let is_unwanted = |head: Head| head.batch.is_some_and(|(of, _)| of == origin);
        queue.frames.retain(|frame| {
            let stays = !is_unwanted(Head::of(frame));
            queue.bytes -= if stays { 0 } else { cost(frame) };
            stays
        });
        if let Some(open) = queue.open.take_if(|open| self.interleaves && is_unwanted(open.head)) {
            queue.bytes -= open.rest_bytes();
            self.signal(channel.0, CANCEL);
        }
    }

    pub fn on_receipt(&mut self, Receipt { channel, bytes }: Receipt) {
        let open = self.find(channel).and_then(|at| self.queues[at].open.as_mut());
        // One for more than was sent is about the frame before.
        if let Some(open) = open.filter(|it| bytes as usize <= it.total_bytes - it.rest_bytes()) {
            open.received_bytes = bytes as usize;
        }
    }

    /// Each batch that is being sent in pieces, and how far it has come.
    pub fn open_batches(&self) -> impl Iterator<Item = (Head, Transfer)> {
        let open = self.queues.iter().filter_map(|queue| queue.open.as_ref());
        open.filter(|it| self.interleaves && it.head.batch.is_some()).map(|it| {
            (
                it.head,
                Transfer { began: it.began, received: it.received_bytes, total: it.total_bytes },
            )
        })
    }

    /// Pauses this open frame, and lets any other go on. The peer is sent an empty piece, which
    /// tells it that the frame is not forgotten.
    pub fn pause(&mut self, head: Option<Head>) {
        let mut is_open = false;
        for open in self.queues.iter_mut().filter_map(|queue| queue.open.as_mut()) {
            open.is_paused = Some(open.head) == head;
            is_open |= open.is_paused;
        }
        head.filter(|_| is_open).inspect(|head| self.signal(head.channel, PIECE));
    }

    /// Gives the first channel its turn, and returns how many bytes it took.
    fn take_turn(&mut self, piece_bytes: usize, parts: &mut Vec<Part>) -> usize {
        let mut taken = 0;
        while taken < piece_bytes && self.queues[0].open.is_none() {
            let Some(bytes) = self.queues[0].frames.front().map(Frame::wire_bytes) else { break };
            let may_open = bytes > 2 * piece_bytes && self.may_open(bytes);
            if !may_open && bytes > PASSING_BYTES {
                break;
            }
            let queue = &mut self.queues[0];
            let Some(frame) = queue.frames.pop_front() else { break };
            queue.bytes -= bytes + size_of::<Frame>();
            if may_open {
                queue.bytes += queue.open.insert(Open::new(&frame, self.taken_at)).total_bytes;
            } else {
                taken += bytes;
                parts.push(Part::Whole(frame));
            }
        }
        taken + self.take_piece(piece_bytes, parts)
    }

    fn take_piece(&mut self, piece_bytes: usize, parts: &mut Vec<Part>) -> usize {
        let queue = &mut self.queues[0];
        let Some(open) = queue.open.as_mut().filter(|open| !open.is_paused) else { return 0 };
        if self.interleaves
            && std::mem::replace(&mut self.switched_to, queue.channel) != queue.channel
        {
            parts.push(Part::Packet(SWITCH, Bytes::copy_from_slice(&queue.channel.to_be_bytes())));
        }
        let [encoded, block] = &mut open.rest;
        let source = if encoded.is_empty() { block } else { encoded };
        let piece = source.split_to(source.len().min(piece_bytes));
        let (bytes, is_last) = (piece.len(), open.rest_bytes() == 0);
        parts.push(Part::Packet(if is_last { LAST_PIECE } else { PIECE }, piece));
        queue.bytes -= bytes;
        queue.open.take_if(|_| is_last);
        bytes
    }

    /// Whether the peer can put together one more frame of this size.
    fn may_open(&self, bytes: usize) -> bool {
        let open = self.queues.iter().filter_map(|queue| queue.open.as_ref());
        let (count, total) =
            open.fold((0, bytes), |(n, total), it| (n + 1, total + it.total_bytes));
        count == 0 || (self.interleaves && count < MAX_OPEN_FRAMES && total <= MAX_OPEN_BYTES)
    }

    /// Queues an empty packet about a channel's open frame, behind the pieces that were taken.
    fn signal(&mut self, channel: u32, kind: u8) {
        codec::put_header(&mut self.control, SWITCH, size_of::<u32>());
        self.control.extend(channel.to_be_bytes());
        self.switched_to = channel;
        codec::put_header(&mut self.control, kind, 0);
    }

    fn find(&self, channel: u32) -> Option<usize> {
        self.queues.iter().position(|queue| queue.channel == channel)
    }

    fn fade(&mut self, now: Time) {
        let elapsed = now - std::mem::replace(&mut self.taken_at, now);
        self.recent_bytes =
            (self.recent_bytes as f32 * (-elapsed.div_duration_f32(MEMORY)).exp()) as usize;
    }

    fn write_bytes(&self) -> usize {
        (self.recent_bytes / 4).clamp(LEAST_WRITE_BYTES, MOST_WRITE_BYTES)
    }

    /// Enough to keep the writer busy, and little enough that a channel's streams share it fairly.
    fn room_bytes(&self) -> usize {
        self.write_bytes() + 2 * LEAST_WRITE_BYTES
    }
}

impl Open {
    fn new(frame: &Frame, began: Time) -> Self {
        let mut encoded = Vec::new();
        let block = frame.encode_split(&mut encoded);
        let total_bytes = encoded.len() + block.len();
        Self {
            head: Head::of(frame),
            rest: [encoded.into(), block],
            total_bytes,
            received_bytes: 0,
            began,
            is_paused: false,
        }
    }

    fn rest_bytes(&self) -> usize {
        self.rest.iter().map(Bytes::len).sum()
    }
}

/// The memory that a queued frame takes.
fn cost(frame: &Frame) -> usize {
    debug_assert!(frame.message.as_ref().is_some_and(Message::is_bulk));
    frame.wire_bytes() + size_of::<Frame>()
}
