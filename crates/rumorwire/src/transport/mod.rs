//! TCP under mutual TLS 1.3: one connection for each pair of nodes that talk.

pub(crate) mod codec;

mod address;
mod dial;
mod handshake;
mod link;
mod listen;
mod seeds;
#[cfg(test)]
mod tests;
mod trust;

use std::io;

use tokio::io::BufReader;
use tokio::net::TcpStream;

pub(crate) use address::{DEFAULT_PORT, with_port};
pub(crate) use dial::{dial, redial};
pub(crate) use listen::{bind, listen};
pub(crate) use seeds::{Seeds, dial_seeds, redial_seed};
pub(crate) use trust::Trust;

/// Left alone, rustls asks the socket for 4 KiB at a time.
const READ_BYTES: usize = 128 << 10;

type Socket = BufReader<TcpStream>;
type Connection = tokio_rustls::TlsStream<Socket>;

fn socket(stream: TcpStream) -> io::Result<Socket> {
    stream.set_nodelay(true)?;
    #[cfg(any(target_os = "linux", target_os = "android"))]
    {
        let options = socket2::SockRef::from(&stream);
        // What waits in the kernel cannot be overtaken by a control frame.
        options.set_tcp_notsent_lowat(256 << 10)?;
        // Only neighbours beat. After a long cut, any other link would stay up but stalled.
        options.set_tcp_user_timeout(Some(std::time::Duration::from_secs(10)))?;
    }
    Ok(BufReader::with_capacity(READ_BYTES, stream))
}
