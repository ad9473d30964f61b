//! Frames of protocol version 1, which every later release must still read whole.
//!
//! Each line of `frames.txt` is a frame in hex, and what it means. The hex never changes. A new
//! kind of message adds a line: the last test prints it.

use std::collections::BTreeMap;

use prost::Message as _;
use prost::encoding::{WireType, encode_key};
use rumorwire_core::wire::{Frame, Head, Message, frame_bytes};
use rumorwire_core::{Channel, hash_bytes};

use crate::rig::Rig;

pub fn recorded() -> impl Iterator<Item = (Vec<u8>, &'static str)> {
    include_str!("frames.txt").lines().map(|line| {
        let (hex, meaning) = line.split_once(' ').unwrap();
        let byte = |at: usize| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        ((0..hex.len()).step_by(2).map(byte).collect(), meaning)
    })
}

/// The name of a message's variant. For an `Exchange`, the name of its step follows.
fn kind(message: &Message) -> String {
    let variant = |text: String| text.split('(').next().unwrap().to_owned();
    match message {
        Message::Exchange(exchange) => exchange
            .step
            .iter()
            .map(|step| format!("Exchange/{}", variant(format!("{step:?}"))))
            .collect(),
        other => variant(format!("{other:?}")),
    }
}

#[test]
fn recorded_frames_are_read_whole_and_mean_the_same() {
    for (bytes, meaning) in recorded() {
        let frame = Frame::decode(&bytes[..]).unwrap();
        assert_eq!(format!("{frame:?}"), meaning);
        assert_eq!(frame.encode_to_vec(), bytes, "{meaning}");

        let mut head = Vec::new();
        let block = frame.encode_split(&mut head);
        assert_eq!([&head[..], &block].concat(), bytes, "{meaning}");
        assert_eq!(Head::read(&head), Head::of(&frame), "{meaning}");
        assert!(frame_bytes(&head).is_none_or(|length| length == bytes.len()), "{meaning}");
    }
}

#[test]
fn the_checksums_that_peers_compare_never_change() {
    assert_eq!(hash_bytes(b"rumorwire, version 1"), 7383572258856766472);
    assert_eq!(Channel::of_rule(b"orders.*"), Channel(1527604517));
}

#[test]
fn every_kind_of_message_is_recorded() {
    let frames = recorded().map(|(bytes, _)| Frame::decode(&bytes[..]).unwrap());
    let known: Vec<String> = frames.filter_map(|frame| frame.message.as_ref().map(kind)).collect();
    let empty = (2..256).flat_map(|tag| {
        [(WireType::LengthDelimited, 1), (WireType::Varint, 1), (WireType::SixtyFourBit, 8)].map(
            |(wire_type, zeros)| {
                let mut bytes = Vec::new();
                encode_key(tag, wire_type, &mut bytes);
                bytes.resize(bytes.len() + zeros, 0);
                Frame::decode(&bytes[..]).unwrap_or_default()
            },
        )
    });
    let heard = (0..288).flat_map(|seed| Rig::run(&crate::script(seed), false).heard);

    // Of each missing kind, the fullest frame that fits on a line.
    let mut missing: BTreeMap<String, Frame> = BTreeMap::new();
    for frame in empty.chain(heard).filter(|frame| frame.encoded_len() < 160) {
        let Some(kind) = frame.message.as_ref().map(kind) else { continue };
        let is_fuller = missing.get(&kind).is_none_or(|it| it.encoded_len() < frame.encoded_len());
        if is_fuller && !kind.is_empty() && !known.contains(&kind) {
            missing.insert(kind, frame);
        }
    }
    for frame in missing.values() {
        let hex: String = frame.encode_to_vec().iter().map(|byte| format!("{byte:02x}")).collect();
        println!("{hex} {frame:?}");
    }
    assert!(missing.is_empty(), "add the lines above to frames.txt");
}
