//! A running server, with its journal and checkpoints on.

use std::process::{Command, Stdio};

use serde_json::json;

use crate::memory::resident;
use crate::support::{Broker, ESPIAL, Folder, Server, pause, repository, until};
use crate::{fastest_in_turns, generated, output, report, timed, workload};

/// The broker runs on the same cores, for both readers.
pub fn kafka_to_kafka() {
    const EVENTS: u64 = 3_000_000;
    let (broker, files) = (Broker::start(), Folder::with(&[("rules.epl", &workload("sliding"))]));
    files.write("events.jsonl", generated(EVENTS));
    let alerts =
        output(Command::new(ESPIAL).args(["run", "rules.epl", "--input", "events.jsonl"]).current_dir(files.root()));
    let kcat = |arguments: &[&str]| {
        let mut kcat = Command::new("kcat");
        kcat.args(["-b", &broker.address, "-t", "events"]).args(arguments).current_dir(files.root());
        assert!(kcat.stdout(Stdio::null()).status().unwrap().success());
    };
    broker.create_with("events", &[]);
    kcat(&["-P", "-l", "events.jsonl"]);
    // By default kcat rests for a second whenever its queue is full.
    let read = |settings: &[&str]| timed(|| kcat(&[&["-C", "-q", "-c", &EVENTS.to_string()], settings].concat())).1;
    let deep_queue = ["-X", "queued.min.messages=10000000", "-X", "queued.max.messages.kbytes=2000000"];
    let mut round = 0;
    let mut serve = || {
        round += 1;
        let (folder, topic) = (Folder::with(&[]), format!("alerts{round}"));
        let server = Server::start(&folder);
        broker.create_with(&topic, &[]);
        server.deploy("rules", &workload("sliding"));
        server.add_sink("bus", broker.sink(&topic, json!({"statements": ["out"]})));
        server.await_health("sinks/bus", "state", "up");
        let source = broker.source("events", "Event", json!({"start": "earliest", "time_field": "ts"}));
        let ((), seconds) = timed(|| {
            server.expect(201, "PUT /v1/sources/events", source);
            server.await_health("sources/events", "received", EVENTS);
            let sent = || server.get("/v1/sinks/bus")["health"]["sent"].as_u64().unwrap();
            until("the alerts", || (sent() >= alerts.lines().count() as u64).then_some(()));
        });
        seconds
    };
    let times = fastest_in_turns(|| [serve(), read(&[]).min(read(&deep_queue))]);
    let [own, kcat] = times.map(|seconds| EVENTS as f64 / seconds / 1e6);
    report(
        "Kafka to Kafka, `sliding`",
        &format!("{own:.2} M events/s, against {kcat:.2} for `kcat` to read them: {:.2}", own / kcat),
    );
}

pub const ROUTERS: &str = "[sources.routers]\ntype = 'syslog'\nudp = '127.0.0.1:0'\n";

pub fn idle() {
    const SECONDS: u64 = 20;
    let folder = Folder::with(&[("espial.toml", ROUTERS)]);
    let server = Server::start(&folder);
    server.deploy("ssh", &std::fs::read_to_string(repository("queries/ssh.epl")).unwrap());
    let process = server.process.0.id().to_string();
    let busy = || -> f64 {
        let threads = std::fs::read_dir(format!("/proc/{process}/task")).unwrap();
        let times = threads.filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
        times.map(|times| times.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum()
    };
    let before = busy();
    pause(SECONDS * 1000);
    let share = (busy() - before) / SECONDS as f64 * 100.0;
    report(
        "An idle server with a listener and the ssh rules",
        &format!("{:.0} MB resident, {share:.2}% of a core", resident(&process) / 1e6),
    );
}
