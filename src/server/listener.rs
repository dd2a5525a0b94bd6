//! Accepts the API's connections, and bounds their number and how long each may stall.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::{Access, Problem};
use crate::runtime::config::Limits;
use crate::runtime::service::Service;

const LARGEST_HEAD: usize = 64 << 10;
/// Connections over the limit that are told so. Any more are only closed.
const MOST_TURNED_AWAY: usize = 64;
/// How long a client that is turned away, or whose connection is ending, is listened to.
const MOMENT: Duration = Duration::from_secs(2);

/// The API while it is served.
pub(crate) struct Api {
    access: watch::Sender<Access>,
    /// Each connection holds a receiver.
    closing: watch::Sender<bool>,
}

#[derive(Clone)]
struct Door {
    router: Router,
    places: Arc<Semaphore>,
    patience: Duration,
    keeps_alive: bool,
    closing: watch::Receiver<bool>,
}

impl Api {
    pub fn start(listener: TcpListener, runtime: Service, access: Access, limits: Limits) -> Api {
        let api = Api { access: watch::Sender::new(access), closing: watch::Sender::new(false) };
        let door = |router, places, patience, keeps_alive| {
            let (places, closing) = (Semaphore::new(places).into(), api.closing.subscribe());
            Door { router, places, patience, keeps_alive, closing }
        };
        let (router, most) = (super::router(runtime, api.access.subscribe(), limits), limits.connections.get());
        let full = async move || {
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, format!("all {most} connections are in use; try again"))
        };
        let doors = [
            door(router, most.into(), limits.timeout.duration(), true),
            door(Router::new().fallback(full), MOST_TURNED_AWAY, MOMENT, false),
        ];
        tokio::spawn(accept(listener, doors, api.access.subscribe(), api.closing.subscribe()));
        api
    }

    pub fn set_access(&self, access: Access) {
        self.access.send_replace(access);
    }

    /// Takes no more requests.
    pub fn close(&self) {
        self.closing.send_replace(true);
    }

    pub async fn closed(&self) {
        self.closing.closed().await;
    }
}

async fn accept(
    listener: TcpListener,
    doors: [Door; 2],
    access: watch::Receiver<Access>,
    mut closing: watch::Receiver<bool>,
) {
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            _ = closing.changed() => return,
        };
        match accepted {
            Ok((stream, _)) => {
                let open = doors.iter().find_map(|door| Some((door.places.clone().try_acquire_owned().ok()?, door)));
                if let Some((place, door)) = open {
                    let visit = door.clone().admit(stream, access.borrow().tls.clone().map(TlsAcceptor::from));
                    tokio::spawn(async { (visit.await, place).0 });
                }
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!("the API cannot accept a connection: {error}");
                sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

impl Door {
    async fn admit(self, stream: TcpStream, tls: Option<TlsAcceptor>) {
        stream.set_nodelay(true).ok();
        let stream = Impatient { stream, patience: self.patience, stalled: None };
        let Some(tls) = tls else { return self.serve(stream).await };
        match timeout(self.patience, tls.accept(stream)).await.map_err(io::Error::from).flatten() {
            Ok(stream) => self.serve(stream).await,
            Err(error) => tracing::debug!("a TLS handshake with the API failed: {error}"),
        }
    }

    async fn serve(mut self, mut stream: impl AsyncRead + AsyncWrite + Unpin) {
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(self.patience);
        http.max_buf_size(LARGEST_HEAD).keep_alive(self.keeps_alive);
        {
            let service = TowerToHyperService::new(self.router);
            let mut connection = pin!(http.serve_connection(TokioIo::new(&mut stream), service));
            tokio::select! {
                _ = &mut connection => {}
                _ = self.closing.changed() => {
                    connection.as_mut().graceful_shutdown();
                    return drop(connection.await);
                }
            }
        }
        // Closing with a refused body unread would reset the connection, and the client could lose the refusal.
        let linger = async { stream.shutdown().await.and(tokio::io::copy(&mut stream, &mut tokio::io::sink()).await) };
        tokio::select! {
            _ = timeout(MOMENT, linger) => {}
            _ = self.closing.changed() => {}
        }
    }
}

/// Fails a write of which the client takes nothing for too long.
struct Impatient {
    stream: TcpStream,
    patience: Duration,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl AsyncRead for Impatient {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Impatient {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let Impatient { stream, patience, stalled } = self.get_mut();
        if let Poll::Ready(written) = Pin::new(stream).poll_write(cx, bytes) {
            *stalled = None;
            return Poll::Ready(written);
        }
        ready!(stalled.get_or_insert_with(|| Box::pin(sleep(*patience))).as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
