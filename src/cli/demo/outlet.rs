//! Where the demo's lines go. It waits for a destination that is not there yet, or has gone.

use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use espial_connectors::kafka::{Cluster, Writer};

use super::network::Line;

const BETWEEN_ATTEMPTS: Duration = Duration::from_secs(1);

pub(super) enum Outlet {
    Syslog { address: String, connection: Option<TcpStream> },
    Kafka(Writer),
}

impl Outlet {
    pub fn syslog(address: String) -> Outlet {
        Outlet::Syslog { address, connection: None }
    }

    pub fn kafka(brokers: &str, topic: String) -> Result<Outlet, String> {
        let properties = [("client.id".to_owned(), "espial-demo".to_owned())].into();
        let writer = Cluster::new(brokers, &properties).and_then(|cluster| Writer::new(&cluster, topic));
        writer.map(Outlet::Kafka).map_err(|cause| format!("cannot use the brokers {brokers}: {cause}"))
    }

    pub fn send(&mut self, line: &Line) {
        let mut has_warned = false;
        while let Err(cause) = self.try_send(line) {
            if !std::mem::replace(&mut has_warned, true) {
                tracing::warn!("the demo's traffic waits: {cause}");
            }
            std::thread::sleep(BETWEEN_ATTEMPTS);
        }
    }

    fn try_send(&mut self, Line { host, text, .. }: &Line) -> Result<(), String> {
        match self {
            Outlet::Syslog { address, connection } => {
                let failed = |error| format!("{address}: {error}");
                let mut stream = connection.take().map_or_else(|| TcpStream::connect(&*address), Ok).map_err(failed)?;
                stream.write_all(format!("{text}\n").as_bytes()).map_err(failed)?;
                *connection = Some(stream);
                Ok(())
            }
            Outlet::Kafka(writer) => writer.send(host, text),
        }
    }
}
