//! A client's connection, with or without TLS.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::budget::{Budget, PATIENCE};
use super::outflow::Outflow;

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const KEEPALIVE_TIME: Duration = Duration::from_secs(60);

/// The most unsent bytes that the kernel may buffer. With megabytes there, writes to a client that
/// reads slowly but steadily would block for seconds, and it would count as stuck.
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 32 * 1024;

/// A byte stream in both directions.
trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {
    fn tcp(&self) -> &TcpStream;
}

impl Duplex for TcpStream {
    fn tcp(&self) -> &TcpStream {
        self
    }
}

impl Duplex for TlsStream<TcpStream> {
    fn tcp(&self) -> &TcpStream {
        self.get_ref().0
    }
}

/// Invariant: while others need buffer space, a write that stays blocked for [`PATIENCE`] fails.
pub struct Socket {
    stream: Box<dyn Duplex>,
    is_tls: bool,
    /// Set by the [`Outflow`], to lift the limit on the kernel's unsent bytes.
    is_unthrottled: Option<Arc<AtomicBool>>,
    budget: Arc<Budget>,
    blocked: Option<Pin<Box<Sleep>>>,
}

impl Socket {
    pub async fn accept(
        tcp: TcpStream,
        tls: Option<TlsAcceptor>,
        budget: Arc<Budget>,
    ) -> io::Result<Self> {
        // Some sandboxed kernels lack these options, and a client can be served without them.
        let _ = tcp.set_nodelay(true);
        let _ =
            SockRef::from(&tcp).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_TIME));
        #[cfg(target_os = "linux")]
        let _ = SockRef::from(&tcp).set_tcp_notsent_lowat(UNSENT_BYTES);
        let is_tls = tls.is_some();
        let stream: Box<dyn Duplex> = match tls {
            Some(tls) => Box::new(timeout(HANDSHAKE_TIME, tls.accept(tcp)).await??),
            None => Box::new(tcp),
        };
        Ok(Self { stream, is_tls, is_unthrottled: None, budget, blocked: None })
    }

    /// Starts to follow how far the writes come. The writer must tell it of each.
    pub fn outflow(&mut self) -> Outflow {
        let tcp = self.stream.tcp();
        let addresses = tcp.local_addr().ok().zip(tcp.peer_addr().ok());
        Outflow::new(addresses, self.is_tls, self.is_unthrottled.get_or_insert_default().clone())
    }

    fn unthrottle_if_asked(&mut self) {
        if self.is_unthrottled.take_if(|is_asked| is_asked.load(Relaxed)).is_some() {
            #[cfg(target_os = "linux")]
            let _ = SockRef::from(self.stream.tcp()).set_tcp_notsent_lowat(i32::MAX as u32);
        }
    }

    fn watch<T>(&mut self, cx: &mut Context, write: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        if write.is_ready() {
            self.blocked = None;
            return write;
        }
        loop {
            ready!(self.blocked.get_or_insert_with(|| Box::pin(sleep(PATIENCE))).as_mut().poll(cx));
            self.blocked = None;
            self.budget.evict_if_tight()?;
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        // Treats a TLS close without `close_notify` as a clean end, so that the client still gets
        // its last answer. RESP and HTTP mark where a request ends, so truncation is still noticed.
        Poll::Ready(match ready!(Pin::new(&mut self.stream).poll_read(cx, buffer)) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            read => read,
        })
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.unthrottle_if_asked();
        let write = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.watch(cx, write)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.unthrottle_if_asked();
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
