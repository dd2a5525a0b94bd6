//! A running server, with its journal and checkpoints on.

use std::net::UdpSocket;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::memory::resident;
use crate::support::{Broker, ESPIAL, Folder, Server, pause, repository, until};
use crate::{fastest, output, report, timed, workload};

/// The broker runs on the same cores, for both readers.
pub fn kafka_to_kafka() {
    const EVENTS: u64 = 3_000_000;
    let (broker, files) = (Broker::start(), Folder::with(&[("rules.epl", &workload("sliding"))]));
    files.write(
        "events.jsonl",
        output(Command::new("python3").arg(repository("benches/generate.py")).arg(EVENTS.to_string())),
    );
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
    let read = |settings: &[&str]| {
        fastest(|| timed(|| kcat(&[&["-C", "-q", "-c", &EVENTS.to_string()], settings].concat()))).1
    };
    let reading =
        read(&[]).min(read(&["-X", "queued.min.messages=10000000", "-X", "queued.max.messages.kbytes=2000000"]));
    let mut round = 0;
    let (_, serving) = fastest(|| {
        round += 1;
        let (folder, topic) = (Folder::with(&[]), format!("alerts{round}"));
        let server = Server::start(&folder);
        broker.create_with(&topic, &[]);
        server.deploy("rules", &workload("sliding"));
        server.add_sink("bus", broker.sink(&topic, json!({"statements": ["out"]})));
        server.await_health("sinks/bus", "state", "up");
        let source = broker.source("events", "Event", json!({"start": "earliest", "time_field": "ts"}));
        timed(|| {
            server.expect(201, "PUT /v1/sources/events", source);
            server.await_health("sources/events", "received", EVENTS);
            let sent = || server.get("/v1/sinks/bus")["health"]["sent"].as_u64().unwrap();
            until("the alerts", || (sent() >= alerts.lines().count() as u64).then_some(()));
        })
    });
    let [own, kcat] = [serving, reading].map(|seconds| EVENTS as f64 / seconds / 1e6);
    report(
        "Kafka to Kafka, `sliding`",
        &format!("{own:.2} M events/s, against {kcat:.2} for `kcat` to read them: {:.2}", own / kcat),
    );
}

const ROUTERS: &str = "[sources.routers]\ntype = 'syslog'\nudp = '127.0.0.1:0'\n";

/// One line in a hundred is an alert, and carries the microsecond at which it was sent.
pub fn udp_to_subscriber() {
    const LINES: u64 = 1_000_000;
    const MICROS_APART: u64 = 20;
    let folder = Folder::with(&[("espial.toml", ROUTERS)]);
    let server = Server::start(&folder);
    server.deploy("ssh", &std::fs::read_to_string(repository("queries/ssh.epl")).unwrap());
    server.deploy("probe", "@name('probe') select message from Syslog(app = 'probe');");
    let (subscriber, address, began) =
        (server.subscribe("statement=probe", ""), server.syslog_address("routers", "udp"), Instant::now());
    let send = || {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(&address).unwrap();
        for number in 0..LINES {
            std::thread::sleep(Duration::from_micros(number * MICROS_APART).saturating_sub(began.elapsed()));
            let line = match number % 100 {
                0 => format!("<30>1 - web01 probe - - - {}", began.elapsed().as_micros()),
                _ => format!(
                    "<38>1 - web01 sshd 7 - - Connection closed by 192.0.2.{} port {} [preauth]",
                    number % 250,
                    number % 60_000
                ),
            };
            socket.send(line.as_bytes()).unwrap();
        }
        began.elapsed().as_secs_f64()
    };
    let (mut delays, seconds) = std::thread::scope(|scope| {
        let sender = scope.spawn(send);
        let delay = |alert: serde_json::Value| {
            began.elapsed().as_micros() - alert["event"]["message"].as_str().unwrap().parse::<u128>().unwrap()
        };
        (Vec::from_iter(subscriber.take(LINES as usize / 100).map(delay)), sender.join().unwrap())
    });
    pause(500);
    let dropped = LINES - server.get("/v1/sources/routers")["health"]["received"].as_u64().unwrap();
    delays.sort_unstable();
    let [median, tail] = [50, 99].map(|share| delays[delays.len() * share / 100] as f64 / 1e3);
    report(
        "UDP syslog to a subscriber",
        &format!("{:.0} lines/s, {dropped} dropped, p50 {median:.1} ms, p99 {tail:.1} ms", LINES as f64 / seconds),
    );
}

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
