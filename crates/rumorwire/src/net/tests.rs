//! What only a peer that speaks the protocol by hand can show.

use std::time::Duration;

use bytes::BufMut;
use prost::Message as _;
use rumorwire_core::wire::batch::Draft;
use rumorwire_core::wire::roster::{Claim, Profile};
use rumorwire_core::wire::{Data, Frame, Message, Shared};
use rumorwire_core::{Channel, Host};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::codec::{self, Decoder, Packet};
use super::connection::Connection;
use super::hello::Hello;
use super::socket::socket;
use super::trust::Trust;
use crate::{ClusterKey, Event, Node};

const DEADLINE: Duration = Duration::from_secs(90);

/// A peer of a later release, with the highest id, so that it decides.
fn later_hello(oldest_version: u32) -> Hello {
    let profile = Shared(Profile { name: "later".into(), ..Profile::default() }.into());
    Hello { version: 9, oldest_version, features: 0xff, id: u64::MAX, profile, ..Hello::default() }
}

async fn greet(node: &Node, hello: &Hello) -> Connection {
    let trust = Trust::new(&[ClusterKey::PUBLIC]).unwrap();
    let credentials = &trust.credentials()[0];
    let stream = socket(TcpStream::connect(node.local_addr()).await.unwrap());
    let connector = TlsConnector::from(credentials.client.clone());
    let mut connection = connector.connect(credentials.name.clone(), stream).await.unwrap();
    let mut packets = Vec::new();
    codec::put(&mut packets, codec::HELLO, hello);
    if hello.id == u64::MAX {
        codec::put(&mut packets, codec::USE, &());
    }
    connection.write_all(&packets).await.unwrap();
    connection.into()
}

/// The packets up to the end of the connection.
async fn rest(connection: &mut Connection) -> Vec<Packet> {
    let (mut decoder, mut packets) = (Decoder::default(), Vec::new());
    while let Ok(Some((packet, _))) = timeout(DEADLINE, decoder.read(connection)).await.unwrap() {
        packets.push(packet);
    }
    packets
}

async fn until(round: u64, condition: impl Fn() -> bool) {
    let reached = async {
        while !condition() {
            tokio::task::yield_now().await;
        }
    };
    timeout(DEADLINE, reached).await.unwrap_or_else(|_| panic!("stuck in round {round}"));
}

#[tokio::test]
async fn when_both_ends_dial_at_once_one_link_survives_and_no_frame_is_lost() {
    let builder = Node::builder().roster(false);
    let nodes = [builder.clone().start().await.unwrap(), builder.start().await.unwrap()];
    let cards = nodes.each_ref().map(|node| {
        node.shared().with(|state| (state.engine().id(), state.engine().profile().clone()))
    });
    let frame = Frame { channel: Channel::SEARCH.0, message: None };
    // Beside the listener, every task is a dial, a handshake or a link.
    let connections = |node: &Node| node.shared().running_tasks() - 1;
    for round in 1..=1000 {
        for (node, (peer, profile)) in nodes.iter().zip(cards.iter().rev()) {
            node.shared().with(|state| {
                state.io().meet(*peer, profile.clone());
                state.io().send(*peer, frame.clone());
            });
        }
        let arrived = |node: &Node| {
            node.status().counters.bytes_received == round * frame.wire_bytes() as u64
        };
        until(round, || nodes.iter().all(|node| arrived(node) && connections(node) == 1)).await;
        let hang_up = rumorwire_core::Event::HangUp(cards[1].0);
        nodes[0].shared().with(|state| state.io().emit(Channel::KEEPALIVE, hang_up));
        until(round, || nodes.iter().all(|node| connections(node) == 0)).await;
    }
}

#[tokio::test]
async fn the_packets_kinds_and_fields_of_a_later_release_are_skipped() {
    let node = Node::builder().start().await.unwrap();
    let mut events = node.subscribe("t").await.unwrap();
    let mut connection = greet(&node, &later_hello(1)).await;

    let mut draft = Draft::default();
    draft.push(b"t", b"from the future");
    let batch = Shared(draft.seal(u64::MAX, "later", false).unwrap().into());
    let data =
        Frame { channel: 0, message: Some(Message::Data(Data { batch, ..Data::default() })) };
    let unknown_field = [0xfa, 0x7f, 3, b'n', b'e', b'w'];
    let mut packets = Vec::new();
    let join = Frame { channel: Channel::MEMBERSHIP.0, message: Some(Message::Join(())) };
    codec::put(&mut packets, codec::FRAME, &join);
    codec::put(&mut packets, codec::FRAME, &Frame { channel: 99, ..data.clone() });
    for (kind, body) in [
        (200, b"an unknown kind of packet".to_vec()),
        (0, unknown_field.to_vec()),
        (0, [&data.encode_to_vec()[..], &unknown_field].concat()),
    ] {
        codec::put_header(&mut packets, kind, body.len());
        packets.put_slice(&body);
    }
    connection.write_all(&packets).await.unwrap();

    let Ok(Some(Event::Message(message))) = timeout(DEADLINE, events.next()).await else {
        panic!("nothing was delivered");
    };
    assert_eq!(message.payload(), b"from the future");
}

#[tokio::test]
async fn a_neighbour_whose_one_packet_takes_longer_than_the_silence_limit_stays_linked() {
    let node = Node::builder().roster(false).start().await.unwrap();
    let mut connection = greet(&node, &later_hello(1)).await;
    let join = Frame { channel: Channel::MEMBERSHIP.0, message: Some(Message::Join(())) };
    let mut packets = Vec::new();
    codec::put(&mut packets, codec::FRAME, &join);
    codec::put_header(&mut packets, 200, 1000);
    connection.write_all(&packets).await.unwrap();
    until(0, || node.status().neighbors == ["later"]).await;
    // A slow network: a byte now and then, for five seconds.
    for _ in 0..25 {
        connection.write_all(&[0]).await.unwrap();
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    assert_eq!(node.status().neighbors, ["later"]);
}

#[tokio::test]
async fn a_spare_connection_is_not_taken_over_in_the_middle_of_a_packet() {
    let node = Node::builder().start().await.unwrap();
    let hello = Hello { id: 0, ..later_hello(1) };
    let _first = greet(&node, &hello).await;
    until(0, || node.shared().with(|state| state.io().links().is_up(0))).await;
    let mut spare = greet(&node, &hello).await;
    // A slow network: the packet's end comes after the time that a spare is given.
    spare.write_all(&[200, 0, 0, 4]).await.unwrap();
    tokio::time::sleep(Duration::from_millis(1500)).await;
    spare.write_all(&[0xff; 4]).await.unwrap();

    let mut decoder = Decoder::default();
    while !matches!(decoder.read(&mut spare).await.unwrap().unwrap().0, Packet::Use) {}
    spare.write_all(&[0; 4]).await.unwrap();
    until(1, || node.status().counters.bytes_received > 0).await;
}

#[tokio::test]
async fn a_node_that_has_told_its_namesake_to_stop_does_not_stop_too() {
    let node = Node::builder().name("later").start().await.unwrap();
    let mut connection = greet(&node, &later_hello(1)).await;
    let mut decoder = Decoder::default();
    // The first claim was long on its way, and so understates its sender's age.
    for uptime_us in [0, 3_600_000_000] {
        let claim = Claim { uptime_us, is_verdict: false, name: "later".into() };
        let frame = Frame { channel: Channel::ROSTER.0, message: Some(Message::Claim(claim)) };
        let mut packet = Vec::new();
        codec::put(&mut packet, codec::FRAME, &frame);
        connection.write_all(&packet).await.unwrap();
        loop {
            let (packet, _) = decoder.read(&mut connection).await.unwrap().expect("it stopped");
            if let Packet::Frame(Frame { message: Some(Message::Claim(answer)), .. }) = packet {
                break assert!(answer.is_verdict);
            }
        }
    }
}

#[tokio::test]
async fn an_incompatible_release_is_refused_with_the_cause() {
    let cause = later_hello(8).check().unwrap_err();
    assert_eq!(cause, "it speaks protocol versions 8 to 9, and this node 1 to 1");

    // It still hears this node's versions, and so can say the same.
    let node = Node::builder().start().await.unwrap();
    let packets = rest(&mut greet(&node, &later_hello(8)).await).await;
    assert!(matches!(&packets[..], [Packet::Hello(hello)] if hello.version == 1));
}

#[tokio::test]
async fn a_malformed_frame_ends_its_link_and_not_the_node() {
    let node = Node::builder().start().await.unwrap();
    let mut connection = greet(&node, &later_hello(1)).await;
    connection.write_all(&[0, 0, 0, 3, 0xff, 0xff, 0xff]).await.unwrap();
    assert!(matches!(rest(&mut connection).await[..], [Packet::Hello(_)]));

    let other = Node::builder().join(node.local_addr()).start().await.unwrap();
    timeout(DEADLINE, other.joined()).await.unwrap().unwrap();
}

#[tokio::test]
async fn pieces_cannot_add_up_to_more_than_the_ceiling() {
    let mut piece = Vec::new();
    codec::put_header(&mut piece, codec::PIECE, 15 << 20);
    piece.resize(piece.len() + (15 << 20), 0);
    let mut decoder = Decoder::default();
    for _ in 0..4 {
        assert!(matches!(decoder.read(&mut &piece[..]).await, Ok(Some((Packet::Piece(..), _)))));
    }
    assert!(decoder.read(&mut &piece[..]).await.is_err());
}

/// What a node of protocol version 1 sends first: its hello, `Use`, and a contact.
#[tokio::test]
async fn the_recorded_opening_of_version_1_is_read_whole() {
    let mut recorded: &[u8] = b"\x04\0\0\x2d\x08\x01\x10\x01\x21\x07\0\0\0\0\0\0\0\
        \x2a\x10\x0a\x03web\x12\x09host:7460\x32\x0a\x12\x08plumtree\x18\0\
        \x05\0\0\0\
        \x03\0\0\x13\x0a\x11\x09\x08\0\0\0\0\0\0\0\x12\x01b\x1a\x03b:1";
    let mut next = async || Decoder::default().read(&mut recorded).await.unwrap().map(|it| it.0);
    let Some(Packet::Hello(hello)) = next().await else { panic!("no hello") };
    hello.check().unwrap();
    assert_eq!((hello.id, &*hello.profile.name, &*hello.profile.addr), (7, "web", "host:7460"));
    assert_eq!(hello.protocols[""], "plumtree");
    assert!(matches!(next().await, Some(Packet::Use)));
    let Some(Packet::Contacts(contacts)) = next().await else { panic!("no contacts") };
    assert_eq!((contacts[0].id, &*contacts[0].name, &*contacts[0].addr), (8, "b", "b:1"));
    assert!(next().await.is_none());
}
