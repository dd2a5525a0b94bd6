//! A real Apache Kafka broker in KRaft mode, written to and read with `kcat`.

use std::fs::File;
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde_json::Value;

use super::{Folder, Outcome, Process, json_lines, repository, until};

/// One broker at a time is all that a small machine can start promptly.
static TURN: Mutex<()> = Mutex::new(());

pub struct Broker {
    pub address: String,
    process: Option<Process>,
    folder: Folder,
    _turn: MutexGuard<'static, ()>,
}

impl Broker {
    /// Topics are made on first use, with three partitions.
    pub fn start() -> Broker {
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        // Below the range from which the system hands out ports, so that none is taken during a restart.
        let first = 20_000 + (std::process::id() % 5000) as u16 * 2;
        let mut free = (first..).filter(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok());
        let [address, controller] = [(); 2].map(|()| format!("127.0.0.1:{}", free.next().unwrap()));
        let settings = format!(
            "process.roles=broker,controller
             node.id=1
             controller.quorum.voters=1@{controller}
             listeners=PLAINTEXT://{address},CONTROLLER://{controller}
             advertised.listeners=PLAINTEXT://{address}
             controller.listener.names=CONTROLLER
             log.dirs=data
             num.partitions=3
             offsets.topic.num.partitions=1
             offsets.topic.replication.factor=1
             transaction.state.log.num.partitions=1
             transaction.state.log.replication.factor=1
             transaction.state.log.min.isr=1
             log.cleaner.dedupe.buffer.size=2097152"
        );
        let folder = Folder::with(&[("server.properties", &settings)]);
        let mut broker = Broker { address, process: None, folder, _turn: turn };
        let format = ["format", "--config", "server.properties", "--cluster-id", "ZXNwaWFsLXRlc3QtYnJvaw"];
        let formatted = Outcome::of(broker.java("kafka.tools.StorageTool").args(format), b"");
        assert_eq!(formatted.status, 0, "scripts/test fetches the broker:\n{}{}", formatted.out, formatted.err);
        broker.restart();
        broker
    }

    fn java(&self, class: &str) -> Command {
        let mut command = Command::new("java");
        command.args([
            "-Xmx512m",
            "-XX:TieredStopAtLevel=1",
            "-XX:+UseSerialGC",
            "-cp",
            &repository("target/kafka/*"),
            class,
        ]);
        command.current_dir(self.folder.root());
        command
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn signal(&self, name: &str) {
        self.process.as_ref().unwrap().signal(name);
    }

    pub fn restart(&mut self) {
        self.kill();
        let log = File::create(self.folder.path("log")).unwrap();
        let mut java = self.java("kafka.Kafka");
        java.arg("server.properties").stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        let mut process = Process::spawn(&mut java);
        until("the broker", || {
            assert!(process.0.try_wait().unwrap().is_none(), "the broker ended:\n{}", self.folder.read("log"));
            std::net::TcpStream::connect(&self.address).ok()
        });
        self.process = Some(process);
        self.create("ready");
    }

    fn kcat(&self, arguments: &str, input: &str) -> Outcome {
        Outcome::of(Command::new("kcat").args(["-b", &self.address]).args(arguments.split(' ')), input.as_bytes())
    }

    pub fn create(&self, topic: &str) {
        let describe = || self.kcat(&format!("-L -t {topic} -X allow.auto.create.topics=true"), "");
        until("a topic", || (describe().out.matches("leader 1,").count() == 3).then_some(()));
    }

    /// One record for each line.
    pub fn produce(&self, topic: &str, partition: usize, lines: &str) {
        let outcome = self.kcat(&format!("-P -t {topic} -p {partition} -X enable.idempotence=false"), lines);
        assert_eq!(outcome.status, 0, "{}", outcome.err);
    }

    /// The committed alerts, in the order of their ids.
    pub fn await_alerts(&self, topic: &str, count: usize) -> Vec<Value> {
        let read = || self.kcat(&format!("-C -e -q -t {topic} -X isolation.level=read_committed"), "").out;
        let mut alerts = until("alerts in Kafka", || Some(json_lines(&read())).filter(|alerts| alerts.len() >= count));
        alerts.sort_by_key(|alert| alert["id"].as_str().map(|id| (id.len(), id.to_owned())));
        alerts
    }
}
