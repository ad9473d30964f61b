//! The task of one link. It feeds the link's packets to the engine, and writes the link's queue.

use std::io;
use std::sync::Arc;

use rumorwire_core::Loss;

use crate::net::codec::Packet;
use crate::net::connection::Connection;
use crate::net::link;
use crate::net::links::LinkId;
use crate::runtime::shared::Shared;
use crate::runtime::state::State;

pub(super) async fn run_link(
    shared: Arc<Shared>,
    id: LinkId,
    connection: Connection,
    decides: bool,
) {
    let outcome = link::run(
        connection,
        decides,
        |packet, bytes| shared.with(|state| on_packet(state, id, packet, bytes)),
        |write, waker| {
            shared.with(|state| {
                let now = state.now();
                state.io().links().poll_outgoing(id, write, waker, now)
            })
        },
    )
    .await;
    shared.with(|state| {
        let (now, is_neighbor) = (state.now(), state.engine().is_linked_to(id.peer));
        match outcome {
            // The peer has closed the link because it was idle, so nothing was lost.
            Ok(()) if !is_neighbor && state.io().links().was_idle(id, now) => {
                return state.io().links().remove(id.peer);
            }
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                let name = state.name_of(id.peer);
                let text = format!("dropped the link to {}: {error}", name.escape_debug());
                state.io().complain(text);
            }
            _ => {}
        }
        state.on_link_lost(id, Loss::Broken);
    });
}

/// Passes on what a link has read, unless the link was dropped meanwhile.
fn on_packet(state: &mut State, id: LinkId, packet: Packet, bytes: usize) {
    let now = state.now();
    if !state.life().is_member() || !state.io().links().touch(id, now) {
        return;
    }
    let (engine, io) = state.engine_io();
    io.counters().bytes_received += bytes as u64;
    match packet {
        Packet::Frame(frame) => engine.on_frame(id.peer, frame, io),
        Packet::Piece(piece, receipt) => {
            receipt.into_iter().for_each(|receipt| io.send_receipt(id, receipt));
            engine.on_piece(id.peer, &piece, io);
        }
        Packet::Receipt(receipt) => io.links().on_receipt(id, receipt),
        Packet::Contacts(contacts) => io.directory().hear_of(contacts, now),
        Packet::Hello(_) | Packet::Use | Packet::Unknown => {}
    }
}
