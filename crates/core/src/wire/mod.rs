//! Everything that peers say to each other, encoded as Protocol Buffers.
//!
//! A tag is never reused or renumbered. A node skips the fields and the kinds of message that it
//! does not know, so releases can add both.

mod shared;

use bytes::Bytes;
use prost::Message as _;
use prost::encoding::{WireType, encode_key, encode_varint, uint32, uint64};

pub use shared::Shared;

use crate::batch::Batch;
use crate::broadcast::{Lost, epidemic, gossip, group, plumtree, rumor};
use crate::detector::{heartbeat, neighbors};
use crate::membership::{cyclon, hyparview, scamp, symmetric};
use crate::{PeerId, handover, keyring, replica, roster, search, survey};

/// The bytes that the transport puts before each frame.
pub const HEADER_BYTES: usize = 4;

/// One message, and the protocol that it is for.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Frame {
    /// A [`Channel`](crate::Channel).
    #[prost(uint32, tag = "1")]
    pub channel: u32,
    /// `None` is a kind from a later release. Every tag of [`Message`] must be listed here.
    #[prost(
        oneof = "Message",
        tags = "2, 3, 4, 16, 17, 18, 19, 20, 21, 24, 25, 26, 27, 28, 29, 30, 31, \
                32, 33, 34, 35, 36, 37, 38, 39, 40, 41, 42, 43, 44, 48, \
                64, 65, 66, 67, 68, 69, 70, 71, 72, 73, 76, 77, 78, 79, 80, 81, 82, 83, 84, 85, \
                86, 87, 88, 89, 96, 97, 98, 99, 100, 104, 105"
    )]
    pub message: Option<Message>,
}

/// Every kind of message. Its content is documented where it is defined.
#[allow(missing_docs)]
#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Message {
    // Tags below 16 take one byte, and go to the frequent kinds.
    #[prost(message, tag = "2")]
    Data(Data),
    #[prost(message, tag = "3")]
    Beat(()),
    #[prost(message, tag = "4")]
    IHave(plumtree::IHave),

    #[prost(message, tag = "16")]
    Open(Box<plumtree::Open>),
    #[prost(message, tag = "17")]
    Graft(plumtree::Graft),
    #[prost(fixed64, tag = "18")]
    Prune(PeerId),
    #[prost(message, tag = "19")]
    Floor(Box<plumtree::Floor>),
    #[prost(message, tag = "20")]
    Confirm(Box<plumtree::Confirm>),
    /// The end of the latest of some streams that the sender cannot or will not list.
    #[prost(message, tag = "21")]
    Forgotten(Box<plumtree::Floor>),

    #[prost(message, tag = "24")]
    Join(()),
    #[prost(message, tag = "25")]
    ForwardJoin(hyparview::ForwardJoin),
    #[prost(message, tag = "26")]
    Neighbor(hyparview::Neighbor),
    #[prost(message, tag = "27")]
    NeighborReply(hyparview::NeighborReply),
    #[prost(message, tag = "28")]
    Disconnect(hyparview::Disconnect),
    #[prost(message, tag = "29")]
    Shuffle(hyparview::Shuffle),
    #[prost(message, tag = "30")]
    ShuffleReply(hyparview::ShuffleReply),
    #[prost(message, tag = "31")]
    Census(Box<hyparview::Census>),

    #[prost(message, tag = "32")]
    Records(roster::Records),
    #[prost(message, tag = "33")]
    RosterDigest(roster::Digest),
    #[prost(message, tag = "34")]
    Claim(roster::Claim),
    #[prost(message, tag = "35")]
    Probe(neighbors::Probe),
    #[prost(message, tag = "36")]
    ProbeReply(roster::Record),
    #[prost(message, tag = "37")]
    Check(roster::Record),
    #[prost(message, tag = "38")]
    Witness(neighbors::Witness),
    #[prost(message, tag = "39")]
    Heartbeats(heartbeat::Heartbeats),

    #[prost(message, tag = "40")]
    Ring(keyring::Ring),
    #[prost(message, tag = "41")]
    Question(survey::Question),
    #[prost(message, tag = "42")]
    Answer(Box<survey::Answer>),

    #[prost(message, tag = "43")]
    Handover(handover::Question),
    #[prost(message, tag = "44")]
    HandoverReply(handover::Reply),

    #[prost(message, tag = "48")]
    Exchange(Box<replica::Exchange>),
    // Tags 48 to 63 are the store's, and 64 to 127 those of the other protocols.
    #[prost(message, tag = "64")]
    Swap(Box<cyclon::Entries>),
    #[prost(message, tag = "65")]
    SwapReply(Box<cyclon::Entries>),
    #[prost(message, tag = "66")]
    Introduce(cyclon::Introduce),
    #[prost(message, tag = "67")]
    Traded(Box<cyclon::Entries>),

    #[prost(message, tag = "68")]
    Subscribe(scamp::Subscribe),
    #[prost(message, tag = "69")]
    Forward(scamp::Forward),
    #[prost(message, tag = "70")]
    Welcome(()),
    #[prost(message, tag = "71")]
    Kept(()),
    #[prost(message, tag = "72")]
    Unsubscribe(scamp::Unsubscribe),
    #[prost(message, tag = "73")]
    Pulse(()),

    /// Asks for a symmetric link, urgently or not.
    #[prost(bool, tag = "76")]
    Link(bool),
    /// Asks for one in place of a link that the receiver has taken over.
    #[prost(message, tag = "77")]
    Relink(()),
    #[prost(message, tag = "78")]
    Linked(()),
    #[prost(message, tag = "79")]
    Unlink(symmetric::Unlink),

    #[prost(message, tag = "80")]
    Poll(Box<epidemic::Digest>),
    #[prost(message, tag = "81")]
    Offer(Box<gossip::Ids>),
    #[prost(message, tag = "82")]
    Want(Box<gossip::Ids>),
    /// Asks for a digest, and whether it must be a whole one.
    #[prost(bool, tag = "83")]
    Invite(bool),
    #[prost(message, tag = "84")]
    Digest(Box<epidemic::Digest>),
    #[prost(message, tag = "85")]
    Repair(Data),
    #[prost(message, tag = "86")]
    Lost(Box<Lost>),
    #[prost(message, tag = "87")]
    Pull(()),
    #[prost(message, tag = "88")]
    Feedback(rumor::Feedback),
    #[prost(message, tag = "89")]
    Mail(Data),

    #[prost(message, tag = "96")]
    Packet(Box<group::Packet>),
    #[prost(message, tag = "97")]
    Receipt(group::Receipt),
    #[prost(message, tag = "98")]
    Holdings(Box<group::Holdings>),
    /// The sender has declared the receiver crashed, by its verdict of this number.
    #[prost(uint32, tag = "99")]
    ShutOut(u32),
    /// The sender has taken that verdict, and is a new incarnation.
    #[prost(uint32, tag = "100")]
    Rejoin(u32),

    #[prost(message, tag = "104")]
    Walk(Box<search::Walk>),
    #[prost(message, tag = "105")]
    Found(Box<search::Found>),
}

/// A batch on its way over one link.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Data {
    /// How long ago it was published, not counting its time on the wire.
    #[prost(uint64, tag = "1")]
    pub age_us: u64,
    /// How many links it has crossed, this one included.
    #[prost(uint32, tag = "2")]
    pub hops: u32,
    /// The messages.
    #[prost(message, required, tag = "3")]
    pub batch: Shared<Batch>,
}

impl Message {
    /// The users' messages that it carries.
    pub fn batch(&self) -> Option<&Batch> {
        match self {
            Self::Data(data) | Self::Repair(data) | Self::Mail(data) => Some(&data.batch),
            Self::Packet(packet) => packet.data.as_ref().map(|data| &*data.batch),
            _ => None,
        }
    }

    /// Whether it queues with the payloads, which all other messages overtake.
    pub fn is_bulk(&self) -> bool {
        // A floor marks a place among the batches, so it must stay behind them.
        self.batch().is_some()
            || matches!(self, Self::Floor(_) | Self::Packet(_))
            || matches!(self, Self::Exchange(exchange) if exchange.is_bulk())
    }

    /// The peers that it names. The driver sends their names and addresses ahead of it.
    pub fn mentions(&self) -> Vec<PeerId> {
        match self {
            Self::IHave(have) => have.marks.iter().filter_map(|mark| mark.slowest).collect(),
            Self::ForwardJoin(walk) => vec![walk.joiner],
            Self::Shuffle(shuffle) => [&shuffle.peers[..], &[shuffle.origin]].concat(),
            Self::ShuffleReply(reply) => reply.peers.clone(),
            Self::Swap(it) | Self::SwapReply(it) | Self::Traded(it) => it.peers.clone(),
            Self::Introduce(walk) => vec![walk.joiner],
            Self::Subscribe(subscribe) => vec![subscribe.subscriber],
            Self::Forward(copy) => vec![copy.subscriber],
            Self::Unsubscribe(notice) => notice.instead.into_iter().collect(),
            Self::Unlink(notice) => notice.instead.into_iter().collect(),
            Self::Walk(walk) => vec![walk.seeker],
            _ => Vec::new(),
        }
    }
}

impl Frame {
    /// The bytes that it takes on a link, before encryption.
    pub fn wire_bytes(&self) -> usize {
        HEADER_BYTES + self.encoded_len()
    }

    /// Appends the frame's encoding to `head`, except for a batch's block, which ends it. That is
    /// returned instead, so that it need not be copied.
    pub fn encode_split(&self, head: &mut Vec<u8>) -> Bytes {
        let Some(Message::Data(data)) = &self.message else {
            self.encode_raw(head);
            return Bytes::new();
        };
        let nest = |tag: u32, length: usize, head: &mut Vec<u8>| {
            encode_key(tag, WireType::LengthDelimited, head);
            encode_varint(length as u64, head);
        };
        Self { channel: self.channel, message: None }.encode_raw(head);
        nest(2, data.encoded_len(), head);
        if data.age_us != 0 {
            uint64::encode(1, &data.age_us, head);
        }
        if data.hops != 0 {
            uint32::encode(2, &data.hops, head);
        }
        nest(3, data.batch.encoded_len(), head);
        Batch { block: Bytes::new(), name: data.batch.name.clone(), ..*data.batch }
            .encode_raw(head);
        if !data.batch.block.is_empty() {
            nest(15, data.batch.block.len(), head);
        }
        data.batch.block.clone()
    }
}
