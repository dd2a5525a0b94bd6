//! Receives syslog over UDP, TCP and TLS.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::ServerConfig;
use serde::Serialize;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::framing::{Frame, Framer};
use crate::network::{Datagrams, Drain, bind_udp};
use crate::source::{Outlet, Progress, Report};
use crate::time;

const MOST_CONNECTIONS: usize = 10_000;
const QUEUED_MESSAGES: usize = 4096;
const BATCH_BYTES: usize = 1 << 20;
const HANDSHAKE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Serialize)]
pub struct Addresses {
    pub udp: Option<SocketAddr>,
    pub tcp: Option<SocketAddr>,
    pub tls: Option<SocketAddr>,
}

/// Bound sockets, not yet read.
pub struct Listener {
    udp: Option<UdpSocket>,
    tcp: Option<TcpListener>,
    tls: Option<(TcpListener, TlsAcceptor)>,
}

struct Message {
    frame: Frame,
    peer: SocketAddr,
    received: i64,
}

async fn bind_tcp(address: SocketAddr) -> Result<TcpListener, String> {
    TcpListener::bind(address).await.map_err(|error| format!("cannot listen on TCP {address}: {error}"))
}

impl Listener {
    /// The TLS address is used if there is an `identity`.
    pub async fn bind(addresses: Addresses, identity: Option<Arc<ServerConfig>>) -> Result<Listener, String> {
        let mut listener = Listener { udp: None, tcp: None, tls: None };
        if let Some(address) = addresses.udp {
            listener.udp = Some(bind_udp(address).await?);
        }
        if let Some(address) = addresses.tcp {
            listener.tcp = Some(bind_tcp(address).await?);
        }
        if let Some((address, identity)) = addresses.tls.zip(identity) {
            // A sender never reads. One that closed with tickets unread would reset the connection, and lose lines.
            let mut identity = Arc::unwrap_or_clone(identity);
            identity.send_tls13_tickets = 0;
            listener.tls = Some((bind_tcp(address).await?, Arc::new(identity).into()));
        }
        Ok(listener)
    }

    /// With the ports that the system chose where 0 was asked for.
    pub fn addresses(&self) -> Addresses {
        Addresses {
            udp: self.udp.as_ref().and_then(|udp| udp.local_addr().ok()),
            tcp: self.tcp.as_ref().and_then(|tcp| tcp.local_addr().ok()),
            tls: self.tls.as_ref().and_then(|(tls, _)| tls.local_addr().ok()),
        }
    }

    /// Reports lines until the outlet is stopped and what has arrived is passed on.
    pub async fn run(self, outlet: Outlet) {
        outlet.send(Report::Up { lanes: Vec::new(), marks: Vec::new() }).await;
        let (sender, mut receiver) = mpsc::channel(QUEUED_MESSAGES);
        if let Some(socket) = self.udp {
            tokio::spawn(read_datagrams(socket, sender.clone(), outlet.clone()));
        }
        let (plain, secure) = (self.tcp.map(|tcp| (tcp, None)), self.tls.map(|(tcp, tls)| (tcp, Some(tls))));
        for (listener, tls) in plain.into_iter().chain(secure) {
            tokio::spawn(accept(listener, tls, sender.clone(), outlet.clone()));
        }
        drop(sender);
        while let Some(first) = receiver.recv().await {
            // A batch costs far more than a line, so let one gather.
            if receiver.len() < 256 {
                sleep(Duration::from_micros(1)).await;
            }
            let (mut decoder, mut bytes, mut name) = (outlet.decoder(), 0, (None, String::new()));
            let queued = std::iter::once(first).chain(std::iter::from_fn(|| receiver.try_recv().ok()));
            for (Message { frame, peer, received }, index) in queued.take(QUEUED_MESSAGES).zip(0..) {
                if name.0 != Some(peer) {
                    name = (Some(peer), peer.ip().to_canonical().to_string());
                }
                decoder.push_line(&frame.bytes, frame.truncated, index, received, Some(&name.1));
                bytes += frame.bytes.len();
                if bytes >= BATCH_BYTES {
                    break;
                }
            }
            let (lane, decoded) = (String::new(), decoder.finish());
            outlet.send(Report::Events { lane, decoded, offset: None, progress: Progress::AtEnd }).await;
        }
    }
}

async fn read_datagrams(socket: UdpSocket, sender: mpsc::Sender<Message>, outlet: Outlet) {
    let mut datagrams = Datagrams::new(&socket, &outlet);
    while let Some((bytes, peer)) = datagrams.next().await {
        if !bytes.trim_ascii().is_empty() {
            let frame = Frame { bytes: bytes.to_vec(), truncated: false };
            if sender.send(Message { frame, peer, received: time::now() }).await.is_err() {
                return;
            }
        }
    }
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, sender: mpsc::Sender<Message>, outlet: Outlet) {
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    let mut drain = Drain::new(&outlet);
    while let Some(outcome) = drain.read(listener.accept()).await {
        match (outcome, places.clone().try_acquire_owned()) {
            (Ok((stream, peer)), Ok(place)) => {
                let connection =
                    Connection { peer, sender: sender.clone(), outlet: outlet.clone() }.run(stream, tls.clone());
                tokio::spawn(async move {
                    connection.await;
                    drop(place);
                });
            }
            (Ok((_, peer)), Err(_)) => {
                outlet.send(Report::Refused(format!("{peer}: {MOST_CONNECTIONS} connections are open"))).await;
            }
            (Err(error), _) => {
                tracing::warn!("cannot accept a syslog connection: {error}");
                sleep(Duration::from_millis(500)).await;
            }
        }
    }
}

struct Connection {
    peer: SocketAddr,
    sender: mpsc::Sender<Message>,
    outlet: Outlet,
}

impl Connection {
    async fn run(self, stream: TcpStream, tls: Option<TlsAcceptor>) {
        // Frees the connections of devices that vanish. Without it they are only kept longer.
        SockRef::from(&stream).set_keepalive(true).ok();
        let mut drain = Drain::new(&self.outlet);
        let Some(tls) = tls else { return self.read(stream, drain).await };
        let cause = match timeout(HANDSHAKE, drain.read(tls.accept(stream))).await {
            Ok(Some(Ok(stream))) => return self.read(stream, drain).await,
            Ok(Some(Err(error))) => error.to_string(),
            Ok(None) => return,
            Err(_) => format!("it took over {} s", HANDSHAKE.as_secs()),
        };
        self.outlet.send(Report::Refused(format!("{}: the TLS handshake failed: {cause}", self.peer))).await;
    }

    async fn read(&self, mut stream: impl AsyncRead + Unpin, mut drain: Drain) {
        let (mut framer, mut frames, mut buffer) = (Framer::default(), Vec::new(), vec![0; 16 * 1024]);
        let mut open = true;
        while open {
            match drain.read(stream.read(&mut buffer)).await {
                Some(Ok(length @ 1..)) => framer.feed(&buffer[..length], &mut frames),
                _ => {
                    framer.finish(&mut frames);
                    open = false;
                }
            }
            let received = time::now();
            for frame in frames.drain(..) {
                open &= self.sender.send(Message { frame, peer: self.peer, received }).await.is_ok();
            }
        }
    }
}
