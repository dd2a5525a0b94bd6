//! Where the demo's lines go. It waits for a destination that is not there yet, or has gone.

use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use rdkafka::ClientConfig;
use rdkafka::producer::{BaseRecord, DefaultProducerContext, ThreadedProducer};

use super::network::Line;

const BETWEEN_ATTEMPTS: Duration = Duration::from_secs(1);

pub(super) enum Outlet {
    Syslog { address: String, connection: Option<TcpStream> },
    Kafka { topic: String, producer: ThreadedProducer<DefaultProducerContext> },
}

impl Outlet {
    pub fn syslog(address: String) -> Outlet {
        Outlet::Syslog { address, connection: None }
    }

    pub fn kafka(brokers: &str, topic: String) -> Result<Outlet, String> {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", brokers).set("client.id", "espial-demo").set("enable.idempotence", "true");
        let producer = config.create().map_err(|error| format!("cannot use the brokers {brokers}: {error}"))?;
        Ok(Outlet::Kafka { topic, producer })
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
            Outlet::Kafka { topic, producer } => {
                let sent = producer.send(BaseRecord::to(topic).key(host).payload(text));
                sent.map_err(|(error, _)| format!("the topic `{topic}`: {error}"))
            }
        }
    }
}
