//! Asks the kernel what a client's host has yet to acknowledge.
//!
//! Writes to a host that has vanished go on succeeding for minutes, so only this shows what a client
//! can have got. The question goes over Linux's `sock_diag` netlink protocol, which unlike the
//! `SIOCOUTQ` ioctl needs no `unsafe`.

use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Protocol, Socket, Type};

const AF_NETLINK: i32 = 16;
const NETLINK_SOCK_DIAG: i32 = 4;
const SOCK_DIAG_BY_FAMILY: u16 = 20;
const NLM_F_REQUEST: u16 = 1;
const IPPROTO_TCP: u8 = 6;
const HEADER_BYTES: usize = 16;
/// Where the timer's kind, its count of attempts, and the queue's length lie in `inet_diag_msg`.
const TIMER: usize = HEADER_BYTES + 2;
const ATTEMPTS: usize = HEADER_BYTES + 3;
const WRITE_QUEUE: usize = HEADER_BYTES + 60;
/// The timer that runs while the peer's receive buffer is full.
const WINDOW_PROBE: u8 = 4;

/// The bytes that were written to a connection, and not acknowledged.
#[derive(Clone, Copy, Debug, Default)]
pub struct SendQueue {
    pub bytes: u64,
    /// Whether they wait only for the client to read. Its host answers.
    pub waits_for_reader: bool,
}

impl SendQueue {
    /// That of the TCP connection between these addresses. Fails if the connection is gone, or the
    /// kernel cannot say.
    pub fn of(local: SocketAddr, peer: SocketAddr) -> io::Result<Self> {
        let protocol = Some(Protocol::from(NETLINK_SOCK_DIAG));
        let mut kernel = Socket::new(Domain::from(AF_NETLINK), Type::DGRAM, protocol)?;
        // The answer is there by the time that `send` returns.
        kernel.set_nonblocking(true)?;
        kernel.send(&request(local, peer))?;
        let mut answer = [0; 512];
        let length = kernel.read(&mut answer)?;
        let is_found =
            length >= WRITE_QUEUE + 4 && answer[4..6] == SOCK_DIAG_BY_FAMILY.to_ne_bytes();
        // With no such connection, the kernel may describe the listener, which has no peer's port.
        let has_peer = answer[HEADER_BYTES + 6..][..2] == peer.port().to_be_bytes();
        let bytes = answer[WRITE_QUEUE..].first_chunk().filter(|_| is_found && has_peer);
        let bytes = u32::from_ne_bytes(*bytes.ok_or(io::ErrorKind::NotFound)?).into();
        Ok(Self { bytes, waits_for_reader: answer[TIMER] == WINDOW_PROBE && answer[ATTEMPTS] == 0 })
    }
}

/// An `nlmsghdr`, and an `inet_diag_req_v2` for one connection in any state.
fn request(local: SocketAddr, peer: SocketAddr) -> Vec<u8> {
    let family = i32::from(Domain::for_address(local)) as u8;
    let interface = if let SocketAddr::V6(peer) = peer { peer.scope_id() } else { 0 };
    let body = [
        &[family, IPPROTO_TCP, 0, 0][..],
        &u32::MAX.to_ne_bytes(),
        &local.port().to_be_bytes(),
        &peer.port().to_be_bytes(),
        &padded(local.ip()),
        &padded(peer.ip()),
        &interface.to_ne_bytes(),
        &u64::MAX.to_ne_bytes(),
    ]
    .concat();
    let length = ((HEADER_BYTES + body.len()) as u32).to_ne_bytes();
    [&length[..], &SOCK_DIAG_BY_FAMILY.to_ne_bytes(), &NLM_F_REQUEST.to_ne_bytes(), &[0; 8], &body]
        .concat()
}

fn padded(ip: IpAddr) -> [u8; 16] {
    match ip {
        IpAddr::V4(ip) => (u128::from(ip.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(ip) => ip.octets(),
    }
}
