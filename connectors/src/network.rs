//! What the sources that listen have in common: a stop that loses nothing, and UDP sockets that count their drops.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::time::{Instant, sleep, timeout};

use crate::source::{Outlet, Report};

/// How long a stopping listener goes on reading from senders that do not pause.
const DRAIN: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(20);
const DROPS_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_DATAGRAM: usize = 64 * 1024;

/// Lets a socket be read until the source has been stopped and the socket has nothing more.
pub(crate) struct Drain {
    outlet: Outlet,
    until: Option<Instant>,
}

impl Drain {
    pub fn new(outlet: &Outlet) -> Drain {
        Drain { outlet: outlet.clone(), until: None }
    }

    pub async fn read<T>(&mut self, read: impl Future<Output = io::Result<T>>) -> Option<io::Result<T>> {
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

pub(crate) async fn bind_udp(address: SocketAddr) -> Result<UdpSocket, String> {
    let socket = UdpSocket::bind(address).await.map_err(|error| format!("cannot listen on UDP {address}: {error}"))?;
    // Bursts wait here while the disk is busy. The kernel grants no more than net.core.rmem_max.
    if let Err(error) = SockRef::from(&socket).set_recv_buffer_size(8 << 20) {
        tracing::warn!("cannot enlarge the receive buffer of UDP {address}: {error}");
    }
    Ok(socket)
}

/// Reads a UDP socket, and meanwhile reports the datagrams that the kernel had no room for.
pub(crate) struct Datagrams<'s> {
    socket: &'s UdpSocket,
    drain: Drain,
    buffer: Vec<u8>,
}

impl<'s> Datagrams<'s> {
    pub fn new(socket: &'s UdpSocket, outlet: &Outlet) -> Datagrams<'s> {
        if let Ok(file) = std::fs::metadata(format!("/proc/self/fd/{}", socket.as_raw_fd())) {
            let is_v6 = socket.local_addr().is_ok_and(|address| address.is_ipv6());
            tokio::spawn(report_drops(
                if is_v6 { "/proc/net/udp6" } else { "/proc/net/udp" },
                file.ino(),
                outlet.clone(),
            ));
        }
        Datagrams { socket, drain: Drain::new(outlet), buffer: vec![0; LONGEST_DATAGRAM] }
    }

    /// `None` once the source has been stopped.
    pub async fn next(&mut self) -> Option<(&[u8], SocketAddr)> {
        loop {
            match self.drain.read(self.socket.recv_from(&mut self.buffer)).await? {
                Ok((length, peer)) => return Some((&self.buffer[..length], peer)),
                Err(error) => {
                    tracing::warn!("cannot receive over UDP: {error}");
                    sleep(PAUSE).await;
                }
            }
        }
    }
}

async fn report_drops(table: &str, inode: u64, mut outlet: Outlet) {
    let mut reported = 0;
    while timeout(DROPS_INTERVAL, outlet.stopped()).await.is_err() {
        let sockets = tokio::fs::read_to_string(table).await.unwrap_or_default();
        if let Some(drops) = drops_of(&sockets, inode).filter(|drops| *drops != reported) {
            outlet.send(Report::KernelDrops(drops.wrapping_sub(reported).into())).await;
            reported = drops;
        }
    }
}

/// In Linux's table of sockets the tenth column is the inode, and the last the drops, as 32 bits.
fn drops_of(sockets: &str, inode: u64) -> Option<u32> {
    sockets.lines().find_map(|socket| {
        let mut columns = socket.split_ascii_whitespace();
        columns.nth(9).filter(|column| column.parse() == Ok(inode))?;
        columns.last()?.parse::<i64>().ok().map(|drops| drops as u32)
    })
}
