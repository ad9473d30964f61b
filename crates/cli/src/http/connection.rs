//! One HTTP client, from its first byte to its last.
//!
//! A client may close its sending half after a request, and is still answered. So hyper is told
//! not to read while it answers. An event stream has no end of its own, so during one this module
//! reads instead, and ends the connection when the client closes.

use std::io;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};

use axum::Router;
use axum::http::{Method, Request, header};
use futures_util::TryFutureExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf, ReadHalf};
use tokio::sync::Notify;

use super::{BUFFER_BYTES, IDLE_TIME, events};
use crate::agent::socket::Socket;

/// Serves a client until it leaves, or until the answer under way at `stopped` is complete.
pub async fn serve(
    router: Router,
    socket: Socket,
    stopped: impl Future<Output = ()>,
) -> io::Result<()> {
    let (router, streaming) = (TowerToHyperService::new(router), &Notify::new());
    let service = service_fn(move |request: Request<Incoming>| {
        let wants_body = request.method() != Method::HEAD;
        router.call(request).inspect_ok(move |response| {
            let media_type = response.headers().get(header::CONTENT_TYPE);
            if wants_body && media_type.is_some_and(|it| it == events::MEDIA_TYPE) {
                streaming.notify_one();
            }
        })
    });
    let (reader, writer) = tokio::io::split(socket);
    let mut reader = SharedReader(Arc::new(Mutex::new(reader)));
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE_TIME)
            .max_buf_size(BUFFER_BYTES)
            .half_close(true)
            .serve_connection(TokioIo::new(tokio::io::join(reader.clone(), writer)), service)
    );
    let closed_during_stream = async {
        streaming.notified().await;
        while reader.read(&mut [0; 64]).await? > 0 {}
        Ok(())
    };
    tokio::select! {
        biased;
        () = stopped => connection.as_mut().graceful_shutdown(),
        served = connection.as_mut() => return served.map_err(io::Error::other),
        closed = closed_during_stream => return closed,
    }
    connection.await.map_err(io::Error::other)
}

/// A socket's reading half, for two readers in one task.
#[derive(Clone)]
struct SharedReader(Arc<Mutex<ReadHalf<Socket>>>);

impl AsyncRead for SharedReader {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock().unwrap_or_else(PoisonError::into_inner)).poll_read(cx, buffer)
    }
}
