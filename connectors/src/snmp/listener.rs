//! Receives notifications over UDP, and acknowledges an inform once it is on disk.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::net::UdpSocket;
use tokio::sync::{mpsc, oneshot};

use super::{Names, Notification};
use crate::network::{Datagrams, bind_udp};
use crate::source::{Outlet, Progress, Report};
use crate::time;

const QUEUED_DATAGRAMS: usize = 256;
/// An inform that is sent again within these limits is acknowledged again, and makes no second event.
const REMEMBERED_INFORMS: usize = 4096;
const MEMORY: Duration = Duration::from_secs(300);

pub struct Listener {
    socket: UdpSocket,
    /// With `None`, any is accepted.
    communities: Option<Vec<String>>,
    names: Names,
}

/// The sender and the checksum of each recent inform, whose request id is among its bytes.
#[derive(Default)]
struct Informs(VecDeque<((SocketAddr, u32), Instant)>);

impl Informs {
    fn is_new(&mut self, peer: SocketAddr, datagram: &[u8]) -> bool {
        while self.0.len() >= REMEMBERED_INFORMS || self.0.front().is_some_and(|(_, came)| came.elapsed() > MEMORY) {
            self.0.pop_front();
        }
        let inform = (peer, crc32fast::hash(datagram));
        let is_new = self.0.iter().all(|(known, _)| *known != inform);
        self.0.extend(is_new.then(|| (inform, Instant::now())));
        is_new
    }
}

impl Listener {
    pub async fn bind(address: SocketAddr, communities: Option<Vec<String>>, names: Names) -> Result<Listener, String> {
        Ok(Listener { socket: bind_udp(address).await?, communities, names })
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.socket.local_addr().ok()
    }

    /// Reports notifications until the outlet is stopped and what has arrived is passed on.
    pub async fn run(self, outlet: Outlet) {
        outlet.send(Report::Up { lanes: Vec::new(), marks: Vec::new() }).await;
        let (sender, mut receiver) = mpsc::channel(QUEUED_DATAGRAMS);
        let mut datagrams = Datagrams::new(&self.socket, &outlet);
        let reading = async move {
            while let Some((bytes, peer)) = datagrams.next().await
                && sender.send((bytes.to_vec(), peer, time::now())).await.is_ok()
            {}
        };
        let reporting = async {
            let (mut arrived, mut informs) = (Vec::new(), Informs::default());
            while receiver.recv_many(&mut arrived, QUEUED_DATAGRAMS).await > 0 {
                self.report(std::mem::take(&mut arrived), &mut informs, &outlet).await;
            }
        };
        tokio::join!(reading, reporting);
    }

    fn read(&self, datagram: &[u8]) -> Result<Notification, &'static str> {
        let notification = Notification::read(datagram)?;
        let is_known = |known: &Vec<String>| known.iter().any(|known| known.as_bytes() == notification.community);
        if self.communities.as_ref().is_none_or(is_known) {
            Ok(notification)
        } else {
            Err("the community is not known")
        }
    }

    async fn report(&self, arrived: Vec<(Vec<u8>, SocketAddr, i64)>, informs: &mut Informs, outlet: &Outlet) {
        let (mut decoder, mut responses) = (outlet.decoder(), Vec::new());
        for (datagram, peer, received) in arrived {
            match self.read(&datagram) {
                Ok(it) => {
                    if it.response.is_none() || informs.is_new(peer, &datagram) {
                        decoder.push(it.to_json(&self.names, peer.ip(), received).as_bytes(), 0, received, None);
                    }
                    responses.extend(it.response.map(|response| (response, peer)));
                }
                Err(cause) => decoder.reject(0, format!("from {}: {cause}", peer.ip().to_canonical())),
            }
        }
        let (lane, decoded) = (String::new(), decoder.finish());
        outlet.send(Report::Events { lane, decoded, offset: None, progress: Progress::AtEnd }).await;
        if responses.is_empty() {
            return;
        }
        let (receipt, stored) = oneshot::channel();
        outlet.send(Report::Receipt(receipt)).await;
        if stored.await.is_ok() {
            for (response, peer) in responses {
                // The sender asks again if this is lost.
                self.socket.send_to(&response, peer).await.ok();
            }
        }
    }
}
