//! Receives syslog over UDP and TCP.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::SockRef;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep, timeout};

use super::framing::{Framer, LONGEST_MESSAGE};
use crate::source::{Outlet, Progress, Report};
use crate::time;

const MOST_CONNECTIONS: usize = 10_000;
const QUEUED_MESSAGES: usize = 4096;
/// How long a stopping listener goes on reading from senders that do not pause.
const DRAIN: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(20);

/// Bound sockets, not yet read.
pub struct Listener {
    udp: Option<UdpSocket>,
    tcp: Option<TcpListener>,
}

struct Message {
    bytes: Vec<u8>,
    peer: SocketAddr,
    received: i64,
}

impl Listener {
    pub async fn bind(udp: Option<SocketAddr>, tcp: Option<SocketAddr>) -> Result<Listener, String> {
        let mut listener = Listener { udp: None, tcp: None };
        if let Some(address) = udp {
            let socket = UdpSocket::bind(address).await.map_err(|e| format!("cannot listen on UDP {address}: {e}"))?;
            // Bursts wait here while the disk is busy. The kernel grants no more than net.core.rmem_max.
            if let Err(error) = SockRef::from(&socket).set_recv_buffer_size(8 << 20) {
                tracing::warn!("cannot enlarge the receive buffer of UDP {address}: {error}");
            }
            listener.udp = Some(socket);
        }
        if let Some(address) = tcp {
            let bound = TcpListener::bind(address).await;
            listener.tcp = Some(bound.map_err(|error| format!("cannot listen on TCP {address}: {error}"))?);
        }
        Ok(listener)
    }

    /// The UDP and TCP addresses, with the ports that the system chose where 0 was asked for.
    pub fn addresses(&self) -> (Option<SocketAddr>, Option<SocketAddr>) {
        (
            self.udp.as_ref().and_then(|udp| udp.local_addr().ok()),
            self.tcp.as_ref().and_then(|tcp| tcp.local_addr().ok()),
        )
    }

    /// Reports lines until the outlet is stopped and what has arrived is passed on.
    pub async fn run(self, outlet: Outlet) {
        outlet.send(Report::Up { lanes: Vec::new(), marks: Vec::new() }).await;
        let (sender, mut receiver) = mpsc::channel(QUEUED_MESSAGES);
        if let Some(socket) = self.udp {
            tokio::spawn(read_datagrams(socket, sender.clone(), outlet.clone()));
        }
        if let Some(listener) = self.tcp {
            tokio::spawn(accept(listener, sender.clone(), outlet.clone()));
        }
        drop(sender);
        let mut messages = Vec::new();
        while let Some(first) = receiver.recv().await {
            // A batch costs far more than a line, so let one gather.
            if receiver.len() < 256 {
                sleep(Duration::from_micros(1)).await;
            }
            messages.push(first);
            while let Some(message) = (messages.len() < QUEUED_MESSAGES).then(|| receiver.try_recv().ok()).flatten() {
                messages.push(message);
            }
            let mut decoder = outlet.decoder();
            let mut peer = (None, String::new());
            for (index, message) in messages.drain(..).enumerate() {
                if peer.0 != Some(message.peer) {
                    peer = (Some(message.peer), message.peer.ip().to_canonical().to_string());
                }
                decoder.push(&message.bytes, index as u64, message.received, Some(&peer.1));
            }
            let (lane, decoded) = (String::new(), decoder.finish());
            outlet.send(Report::Events { lane, decoded, offset: None, progress: Progress::AtEnd }).await;
        }
    }
}

/// Lets a socket be read until the source has been stopped and the socket has nothing more.
struct Drain {
    outlet: Outlet,
    until: Option<Instant>,
}

impl Drain {
    async fn read<T>(&mut self, read: impl Future<Output = io::Result<T>>) -> Option<io::Result<T>> {
        tokio::pin!(read);
        if self.until.is_none() {
            tokio::select! {
                biased;
                () = self.outlet.stopped() => self.until = Some(Instant::now() + DRAIN),
                outcome = &mut read => return Some(outcome),
            }
        }
        self.until.filter(|until| Instant::now() < *until)?;
        timeout(PAUSE, read).await.ok()
    }
}

async fn read_datagrams(socket: UdpSocket, sender: mpsc::Sender<Message>, outlet: Outlet) {
    let mut buffer = vec![0; LONGEST_MESSAGE];
    let mut drain = Drain { outlet, until: None };
    while let Some(outcome) = drain.read(socket.recv_from(&mut buffer)).await {
        match outcome {
            Ok((length, _)) if buffer[..length].trim_ascii().is_empty() => {}
            Ok((length, peer)) => {
                if sender.send(Message { bytes: buffer[..length].to_vec(), peer, received: time::now() }).await.is_err()
                {
                    return;
                }
            }
            Err(error) => {
                tracing::warn!("cannot receive syslog over UDP: {error}");
                sleep(PAUSE).await;
            }
        }
    }
}

async fn accept(listener: TcpListener, sender: mpsc::Sender<Message>, outlet: Outlet) {
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    let mut drain = Drain { outlet: outlet.clone(), until: None };
    while let Some(outcome) = drain.read(listener.accept()).await {
        match (outcome, places.clone().try_acquire_owned()) {
            (Ok((stream, peer)), Ok(place)) => {
                let connection = read_stream(stream, peer, sender.clone(), outlet.clone());
                tokio::spawn(async move {
                    connection.await;
                    drop(place);
                });
            }
            (Ok((_, peer)), Err(_)) => {
                tracing::warn!("refused syslog from {peer}: {MOST_CONNECTIONS} connections are open")
            }
            (Err(error), _) => {
                tracing::warn!("cannot accept a syslog connection: {error}");
                sleep(Duration::from_millis(500)).await;
            }
        }
    }
}

async fn read_stream(mut stream: TcpStream, peer: SocketAddr, sender: mpsc::Sender<Message>, outlet: Outlet) {
    // Frees the connections of devices that vanish. Without it they are only kept longer.
    SockRef::from(&stream).set_keepalive(true).ok();
    let (mut framer, mut messages, mut buffer) = (Framer::default(), Vec::new(), vec![0; 16 * 1024]);
    let mut drain = Drain { outlet, until: None };
    let mut open = true;
    while open {
        match drain.read(stream.read(&mut buffer)).await {
            Some(Ok(length @ 1..)) => framer.feed(&buffer[..length], &mut messages),
            _ => {
                framer.finish(&mut messages);
                open = false;
            }
        }
        let received = time::now();
        for bytes in messages.drain(..) {
            open &= sender.send(Message { bytes, peer, received }).await.is_ok();
        }
    }
}
