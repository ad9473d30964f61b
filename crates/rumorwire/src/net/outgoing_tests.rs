//! What one end of a link queues, and what the other end then reads.

use rumorwire_core::wire::batch::Draft;
use rumorwire_core::wire::{Data, Frame, Head, Message, Shared};
use rumorwire_core::{Channel, PeerId, Time};

use super::codec::{self, Decoder, Packet};
use super::outgoing::{Outgoing, Part, Write};

#[derive(Default)]
struct Ends {
    outgoing: Outgoing,
    decoder: Decoder,
    read_bytes: usize,
    /// Each frame that came, and how many bytes the link had carried by then.
    arrivals: Vec<(Frame, usize)>,
    pauses: usize,
}

fn frame(channel: u32, origin: PeerId, bytes: usize) -> Frame {
    let mut draft = Draft::default();
    draft.push(b"t", &Vec::from_iter((0..bytes).map(|at| at as u8 ^ channel as u8)));
    let batch = Shared(draft.seal(origin, "name", false).unwrap().into());
    Frame { channel, message: Some(Message::Data(Data { batch, ..Data::default() })) }
}

impl Ends {
    fn new(interleaves: bool, frames: &[Frame]) -> Self {
        let mut ends = Self::default();
        ends.outgoing.set_interleaves(interleaves);
        frames.iter().for_each(|frame| ends.outgoing.push_bulk(frame.clone()));
        ends
    }

    /// Carries up to so many writes, at 1 Mbit/s.
    async fn carry(&mut self, writes: usize) {
        for _ in 0..writes {
            let mut write = Write::default();
            self.outgoing.take(&mut write, Time::from_micros(8 * self.read_bytes as u64));
            for part in write.bulk {
                match part {
                    Part::Whole(frame) => {
                        assert!(codec::put(&mut write.control, codec::FRAME, &frame))
                    }
                    Part::Packet(kind, body) => {
                        codec::put_header(&mut write.control, kind, body.len());
                        write.control.extend(body);
                    }
                }
            }
            let mut rest = &write.control[..];
            while let Some((packet, bytes)) = self.decoder.read(&mut rest).await.unwrap() {
                self.read_bytes += bytes;
                match packet {
                    Packet::Frame(frame) => self.arrivals.push((frame, self.read_bytes)),
                    Packet::Piece(piece, _) => self.pauses += usize::from(piece.is_paused),
                    _ => panic!("a packet of another kind"),
                }
            }
        }
    }

    fn frames(&self) -> Vec<Frame> {
        self.arrivals.iter().map(|(frame, _)| frame.clone()).collect()
    }
}

#[tokio::test]
async fn channels_take_turns_whatever_the_size_of_their_frames() {
    let frames = [frame(0, 1, 4_000_000), frame(0, 1, 10), frame(7, 1, 300_000), frame(200, 1, 10)];
    let mut ends = Ends::new(true, &frames);
    ends.carry(1000).await;
    assert!(ends.frames() == [3, 2, 0, 1].map(|at| frames[at].clone()));
    assert!(ends.arrivals[0].1 < 40_000 && ends.arrivals[1].1 < 650_000);
    assert!(ends.outgoing.is_empty());
}

#[tokio::test]
async fn the_first_release_gets_one_frame_in_pieces_at_a_time_and_small_ones_between() {
    let frames = [frame(0, 1, 1_000_000), frame(7, 1, 300_000), frame(200, 1, 100_000)];
    let mut ends = Ends::new(false, &frames);
    ends.carry(5).await;
    ends.outgoing.withdraw(Channel(0), 1);
    ends.carry(1000).await;
    // It has a single buffer, as this decoder does if it is sent no switch.
    assert!(ends.frames() == [2, 0, 1].map(|at| frames[at].clone()));
}

#[tokio::test]
async fn more_large_frames_than_the_peer_has_room_for_wait_their_turn() {
    let frames = Vec::from_iter((0..50).map(|channel| frame(channel, 1, 140_000)));
    let mut ends = Ends::new(true, &frames);
    ends.carry(1000).await;
    assert!(frames.iter().all(|frame| ends.frames().contains(frame)));
}

#[tokio::test]
async fn a_batch_can_be_paused_and_withdrawn_halfway() {
    let frames =
        [frame(0, 1, 1_000_000), frame(0, 1, 10), frame(0, 2, 200_000), frame(7, 1, 500_000)];
    let mut ends = Ends::new(true, &frames);
    ends.carry(6).await;
    ends.outgoing.pause(Some(Head::of(&frames[0])));
    ends.carry(1000).await;
    assert!(ends.pauses == 1 && ends.frames() == frames[3..]);
    assert!(!ends.outgoing.has_room(Channel(0)) && ends.outgoing.has_room(Channel(7)));

    ends.outgoing.withdraw(Channel(0), 1);
    ends.carry(1000).await;
    assert!(ends.frames() == [3, 2].map(|at| frames[at].clone()));
    assert!(ends.outgoing.take_room() && ends.read_bytes < 800_000);
}

#[tokio::test]
async fn a_peer_cannot_leave_any_number_of_frames_unfinished() {
    let (mut decoder, mut packets) = (Decoder::default(), Vec::new());
    for channel in 0..=codec::MAX_OPEN_FRAMES as u32 {
        codec::put_header(&mut packets, codec::SWITCH, 4);
        packets.extend(channel.to_be_bytes());
        codec::put_header(&mut packets, codec::PIECE, 0);
    }
    let mut rest = &packets[..];
    while let Ok(packet) = decoder.read(&mut rest).await {
        assert!(packet.is_some(), "all were taken");
    }
    assert!(rest.is_empty());
}
