//! The TCP socket below a connection.

use std::io::{self, IoSlice};
use std::ops::Deref;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, BufReader, ReadBuf};
use tokio::net::TcpStream;

/// Left alone, rustls asks the socket for 4 KiB at a time.
const READ_BYTES: usize = 128 << 10;

pub(crate) type Socket = BufReader<Tcp>;

/// Invariant: before each write, the kernel's limit on unsent bytes is the one that was asked for.
pub(crate) struct Tcp {
    stream: TcpStream,
    tap: Arc<Tap>,
    unsent_bytes: usize,
}

/// Lets a link see and steer its socket, although TLS lies between them.
#[derive(Default)]
pub(super) struct Tap {
    has_received: AtomicBool,
    unsent_bytes: AtomicUsize,
}

/// The options only make a link better, and some sandboxed kernels lack them, so errors are ignored.
pub(super) fn socket(stream: TcpStream) -> Socket {
    _ = stream.set_nodelay(true);
    // Links to non-neighbours have no heartbeats, and would stall for ever after a long outage.
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let _ = socket2::SockRef::from(&stream)
        .set_tcp_user_timeout(Some(std::time::Duration::from_secs(10)));
    BufReader::with_capacity(READ_BYTES, Tcp { stream, tap: Arc::default(), unsent_bytes: 0 })
}

impl Tap {
    /// Whether any bytes have come since the last call.
    pub fn take_received(&self) -> bool {
        self.has_received.swap(false, Relaxed)
    }

    /// Keeps the kernel's queue about this short, because no frame can overtake what is in it.
    pub fn limit_unsent(&self, bytes: usize) {
        self.unsent_bytes.store(bytes.next_power_of_two(), Relaxed);
    }
}

impl Tcp {
    pub(super) fn tap(&self) -> Arc<Tap> {
        self.tap.clone()
    }

    fn for_writing(&mut self) -> Pin<&mut TcpStream> {
        let wanted = self.tap.unsent_bytes.load(Relaxed);
        if std::mem::replace(&mut self.unsent_bytes, wanted) != wanted {
            #[cfg(any(target_os = "linux", target_os = "android"))]
            let _ = socket2::SockRef::from(&self.stream).set_tcp_notsent_lowat(wanted as u32);
        }
        Pin::new(&mut self.stream)
    }
}

impl Deref for Tcp {
    type Target = TcpStream;

    fn deref(&self) -> &TcpStream {
        &self.stream
    }
}

impl AsyncRead for Tcp {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if read.is_ready() {
            self.tap.has_received.store(true, Relaxed);
        }
        read
    }
}

impl AsyncWrite for Tcp {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.for_writing().poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.for_writing().poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(all(test, unix))]
mod tests {
    use std::os::fd::OwnedFd;
    use std::os::unix::net::UnixStream;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn a_socket_that_refuses_every_option_still_carries_bytes() {
        // A Unix socket takes no TCP option.
        let (one, other) = UnixStream::pair().unwrap();
        let [mut one, mut other] = [one, other].map(|end| {
            end.set_nonblocking(true).unwrap();
            socket(TcpStream::from_std(OwnedFd::from(end).into()).unwrap())
        });
        assert!(one.get_ref().set_nodelay(true).is_err());
        one.get_ref().tap().limit_unsent(1000);
        one.write_u8(7).await.unwrap();
        assert_eq!(other.read_u8().await.unwrap(), 7);
        assert!(other.get_ref().tap().take_received());
    }
}
