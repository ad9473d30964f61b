//! A frame, and every kind of message that it can carry.

use bytes::Bytes;
use prost::Message as _;
use prost::encoding::{WireType, encode_key, encode_varint, uint32, uint64};

use super::batch::{Batch, Data, Lost};
use super::{
    epidemic, group, handover, membership, plumtree, queries, resume, roster, services, store,
    subscriptions,
};
use crate::PeerId;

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
        tags = "2, 3, 4, 16, 17, 18, 19, 20, 21, 22, 24, 25, 26, 27, 28, 29, 30, 31, \
                32, 33, 34, 35, 36, 37, 38, 39, 40, 41, 42, 43, 44, 45, 46, 47, 48, \
                64, 65, 66, 67, 68, 69, 70, 71, 72, 73, 74, 75, 76, 77, 78, 79, 80, 81, 82, 83, \
                84, 85, 86, 87, 88, 89, 96, 97, 98, 99, 100, 104, 105, 112, 113, 114, 115, 116, \
                117, 118, 119"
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
    Beat(membership::Beat),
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
    /// Says that the sender leaves some old streams unlisted, and where the latest of them ended.
    #[prost(message, tag = "21")]
    Forgotten(Box<plumtree::Floor>),
    /// Says that this stream's next batch is large, and that the sender waits for a graft.
    #[prost(fixed64, tag = "22")]
    Withheld(PeerId),

    #[prost(message, tag = "24")]
    Join(()),
    #[prost(message, tag = "25")]
    ForwardJoin(membership::ForwardJoin),
    #[prost(message, tag = "26")]
    Neighbor(membership::Neighbor),
    #[prost(message, tag = "27")]
    NeighborReply(membership::NeighborReply),
    #[prost(message, tag = "28")]
    Disconnect(membership::Disconnect),
    #[prost(message, tag = "29")]
    Shuffle(membership::Shuffle),
    #[prost(message, tag = "30")]
    ShuffleReply(membership::ShuffleReply),
    #[prost(message, tag = "31")]
    IslandToken(Box<membership::IslandToken>),

    #[prost(message, tag = "32")]
    Records(roster::Records),
    #[prost(message, tag = "33")]
    RosterDigest(roster::Digest),
    #[prost(message, tag = "34")]
    Claim(roster::Claim),
    #[prost(message, tag = "35")]
    Probe(roster::Probe),
    #[prost(message, tag = "36")]
    ProbeReply(roster::Record),
    #[prost(message, tag = "37")]
    Check(roster::Record),
    #[prost(message, tag = "38")]
    Witness(roster::Witness),
    #[prost(message, tag = "39")]
    Heartbeats(roster::Heartbeats),

    #[prost(message, tag = "40")]
    Ring(services::Ring),
    #[prost(message, tag = "41")]
    Question(services::Question),
    #[prost(message, tag = "42")]
    Answer(Box<services::Answer>),

    #[prost(message, tag = "43")]
    Handover(handover::Question),
    #[prost(message, tag = "44")]
    HandoverReply(handover::Reply),

    #[prost(message, tag = "45")]
    Hail(roster::Hail),
    #[prost(message, tag = "46")]
    DialBack(services::DialBack),
    #[prost(message, tag = "47")]
    DialledBack(services::DialBack),

    #[prost(message, tag = "48")]
    Exchange(Box<store::Exchange>),
    // Tags 48 to 63 are the store's, and 64 to 127 those of the other protocols.
    #[prost(message, tag = "64")]
    Swap(Box<membership::Entries>),
    #[prost(message, tag = "65")]
    SwapReply(Box<membership::Entries>),
    #[prost(message, tag = "66")]
    Introduce(membership::Introduce),
    #[prost(message, tag = "67")]
    Traded(Box<membership::Entries>),

    #[prost(message, tag = "68")]
    Subscribe(membership::Subscribe),
    #[prost(message, tag = "69")]
    Forward(membership::Forward),
    #[prost(message, tag = "70")]
    Welcome(()),
    #[prost(message, tag = "71")]
    Kept(()),
    #[prost(message, tag = "72")]
    Unsubscribe(membership::Unsubscribe),
    #[prost(message, tag = "73")]
    Pulse(()),

    /// Opens or keeps a link of a mesh. If false, the sender has no need of the link itself.
    #[prost(bool, tag = "74")]
    Tie(bool),
    /// Refuses a link of a mesh, or ends one.
    #[prost(message, tag = "75")]
    Untie(()),

    /// Asks for a symmetric link, urgently or not.
    #[prost(bool, tag = "76")]
    Link(bool),
    /// Asks for a symmetric link, in place of one that a third node has given to the receiver.
    #[prost(message, tag = "77")]
    Relink(()),
    #[prost(message, tag = "78")]
    Linked(()),
    #[prost(message, tag = "79")]
    Unlink(membership::Unlink),

    #[prost(message, tag = "80")]
    Poll(Box<epidemic::Digest>),
    #[prost(message, tag = "81")]
    Offer(Box<epidemic::Ids>),
    #[prost(message, tag = "82")]
    Want(Box<epidemic::Ids>),
    /// Asks for a digest. If true, it must be a whole digest and not a delta.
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
    Feedback(epidemic::Feedback),
    #[prost(message, tag = "89")]
    Mail(Data),

    #[prost(message, tag = "96")]
    Packet(Box<group::Packet>),
    #[prost(message, tag = "97")]
    Receipt(group::Receipt),
    #[prost(message, tag = "98")]
    Holdings(Box<group::Holdings>),
    /// The sender has declared the receiver crashed, and excluded it. It numbers these verdicts.
    #[prost(uint32, tag = "99")]
    ShutOut(u32),
    /// The sender has learned of the verdict with this number, and asks to rejoin.
    #[prost(uint32, tag = "100")]
    Rejoin(u32),

    #[prost(message, tag = "104")]
    Walk(Box<services::Walk>),
    #[prost(message, tag = "105")]
    Found(Box<services::Found>),

    /// A checksum of the sender's `Parts`. If the receiver's differs, the two swap their lists.
    #[prost(fixed64, tag = "112")]
    PartsDigest(u64),
    #[prost(message, tag = "113")]
    Parts(subscriptions::Parts),
    #[prost(message, tag = "114")]
    PageWanted(subscriptions::PageWanted),
    #[prost(message, tag = "115")]
    Page(Box<subscriptions::Page>),

    #[prost(message, tag = "116")]
    Clock(resume::Clock),
    #[prost(message, tag = "117")]
    Recall(Box<resume::Recall>),
    #[prost(message, tag = "118")]
    Recalled(Box<resume::Recalled>),

    #[prost(message, tag = "119")]
    Letter(Box<queries::Letter>),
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

    /// Whether it goes in its channel's queue of batches, which all other messages overtake.
    pub fn is_bulk(&self) -> bool {
        // A floor and a `Withheld` mark a place among the batches, so they must stay behind them.
        self.batch().is_some()
            || matches!(self, Self::Floor(_) | Self::Withheld(_) | Self::Packet(_) | Self::Page(_))
            || matches!(self, Self::Recalled(_))
            || matches!(self, Self::Letter(it) if it.body.as_ref().is_some_and(|it| it.is_bulk()))
            || matches!(self, Self::Exchange(exchange) if exchange.is_bulk())
    }

    /// The peers that it names. The driver sends their names and addresses ahead of it.
    pub fn mentions(&self) -> Vec<PeerId> {
        match self {
            Self::IHave(have) => (have.marks.iter())
                .flat_map(|mark| [mark.slowest, mark.exemption.as_ref().and_then(|it| it.slowest)])
                .flatten()
                .collect(),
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
        // Ahead of its turn, since the block must come last.
        if data.toll != 0 {
            uint32::encode(4, &data.toll, head);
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
