//! What must hold for any bytes that come as a frame. The seeded tests and the fuzzer share it.

use prost::Message as _;
use rumorwire_core::wire::{Frame, Message};

/// Whatever decodes can be relayed unchanged, and its messages lie within its block. Returns
/// whether it did decode.
pub fn check(bytes: &[u8]) -> bool {
    let Ok(frame) = Frame::decode(bytes) else { return false };
    let mut relayed = Vec::new();
    let block = frame.encode_split(&mut relayed);
    relayed.extend(block);
    assert_eq!(relayed.len(), frame.encoded_len());
    assert_eq!(Frame::decode(&relayed[..]).unwrap().encode_to_vec(), frame.encode_to_vec());
    if let Some(batch) = frame.message.as_ref().and_then(Message::batch) {
        let bytes: usize = batch.messages().map(|(_, payload)| 1 + payload.len()).sum();
        assert!(bytes <= batch.block.len());
    }
    true
}
