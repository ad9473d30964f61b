//! The TCP socket below a connection.

use std::io;
use std::time::Duration;

use tokio::io::BufReader;
use tokio::net::TcpStream;

/// Left alone, rustls asks the socket for 4 KiB at a time.
const READ_BYTES: usize = 128 << 10;

pub(crate) type Socket = BufReader<TcpStream>;

pub(super) fn socket(stream: TcpStream) -> io::Result<Socket> {
    stream.set_nodelay(true)?;
    #[cfg(any(target_os = "linux", target_os = "android"))]
    {
        let options = socket2::SockRef::from(&stream);
        // Keep the kernel's queue short, because a control frame cannot overtake what is in it.
        options.set_tcp_notsent_lowat(256 << 10)?;
        // Links to non-neighbours have no heartbeats, and would stall for ever after a long outage.
        options.set_tcp_user_timeout(Some(Duration::from_secs(10)))?;
    }
    Ok(BufReader::with_capacity(READ_BYTES, stream))
}
