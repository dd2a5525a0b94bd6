//! `espial demo`: serves a simulated network, or sends its syslog elsewhere.

mod network;
mod outlet;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use espial_connectors::time;

use self::outlet::Outlet;
use super::client::{Connection, text};
use super::{fail, init, serve, tell};
use crate::runtime::config::Address;

/// The demo's own server begins with so many past minutes, for its charts and for backtests.
const MINUTES_OF_HISTORY: i64 = 10;

const FILES: [(&str, &str); 4] = [
    ("demo/espial.toml", include_str!("../../demo/espial.toml")),
    ("demo/demo.epl", include_str!("../../demo/demo.epl")),
    ("demo/parts.csv", include_str!("../../demo/parts.csv")),
    ("demo/part_links.csv", network::PART_LINKS),
];

#[derive(clap::Args)]
pub struct Args {
    /// The loopback address of the console and the API [default: 127.0.0.1:7420]
    #[arg(long, value_name = "ADDR", conflicts_with_all = ["syslog", "kafka"])]
    listen: Option<Address>,
    /// Serve nothing, and send the traffic to this syslog listener, over TCP
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "kafka", value_parser = host_and_port)]
    syslog: Option<String>,
    /// Serve nothing, and send the traffic to these Kafka brokers
    #[arg(long, value_name = "BROKERS")]
    kafka: Option<String>,
    /// The Kafka topic
    #[arg(long, requires = "kafka", default_value = "syslog")]
    topic: String,
}

fn host_and_port(text: &str) -> Result<String, &'static str> {
    let has_port = espial_connectors::address::split(text).is_ok_and(|(_, port)| port.is_some());
    has_port.then(|| text.to_owned()).ok_or("expected HOST:PORT")
}

pub fn run(args: Args) -> ExitCode {
    let outlet = match (args.syslog, args.kafka) {
        (Some(address), _) => Ok(Outlet::syslog(address)),
        (None, Some(brokers)) => Outlet::kafka(&brokers, args.topic),
        (None, None) => return serve_network(args.listen).unwrap_or_else(|error| fail([error])),
    };
    outlet.map_or_else(|error| fail([error]), |outlet| play(outlet, 0))
}

fn serve_network(listen: Option<Address>) -> Result<ExitCode, String> {
    let folder = tempfile::Builder::new().prefix("espial-demo-").tempdir();
    let folder = folder.map_err(|error| format!("cannot make a temporary folder: {error}"))?;
    for (name, content) in
        FILES.map(|(name, text)| (PathBuf::from(name), text.as_bytes())).into_iter().chain(init::packs())
    {
        init::write_new(&folder.path().join(name), content)?;
    }
    let rules = folder.path().to_owned();
    let args = serve::Args::with_config(folder.path().join(FILES[0].0), listen);
    Ok(serve::run_then(args, |address| drop(std::thread::spawn(move || feed(address, &rules)))))
}

fn feed(address: SocketAddr, folder: &Path) {
    let source = Connection::to(address.to_string()).client();
    match source.and_then(|client| client.get("/v1/sources/network").map_err(|fault| fault.message)) {
        Ok(source) => {
            tell(format_args!("\nThe console is at http://{address}/ until Ctrl-C."));
            tell(format_args!("The rules and the data are in {}, which is then removed.\n", folder.display()));
            play(Outlet::syslog(text(&source["health"]["listening"]["tcp"]).to_owned()), MINUTES_OF_HISTORY)
        }
        Err(error) => tracing::error!("the demo has no traffic: {error}"),
    }
}

/// Sends each line at its time, and those of the past at once.
fn play(mut outlet: Outlet, past_minutes: i64) -> ! {
    let mut minute = time::now() / network::MINUTE - past_minutes;
    loop {
        for line in network::lines(minute) {
            std::thread::sleep(Duration::from_millis((line.time - time::now()).max(0).unsigned_abs()));
            outlet.send(&line);
        }
        // After a long sleep of the machine, the time between is left out.
        minute = (minute + 1).max(time::now() / network::MINUTE - past_minutes);
    }
}
