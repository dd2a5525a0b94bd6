//! A real Apache Kafka broker in KRaft mode, written to and read with `kcat`.

use std::fs::File;
use std::process::{Command, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures::executor::block_on;
use rdkafka::ClientConfig;
use rdkafka::admin::{AdminClient, AdminOptions, NewPartitions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::config::FromClientConfig;
use rdkafka::producer::{BaseProducer, BaseRecord, DefaultProducerContext, Producer, ThreadedProducer};
use serde_json::{Value, json};

use super::{Folder, Outcome, Process, json_lines, merged, repository, spare_address, until};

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
        Broker::configured("", "", &[])
    }

    /// Has two more addresses, with the certificates in `keys`: one for TLS with a client's certificate, and one for
    /// SASL over TLS as `me` with the password `tiger`.
    pub fn secured(keys: &Folder) -> (Broker, [String; 2]) {
        let [mutual, sasl] = [(); 2].map(|()| spare_address());
        keys.write("both.pem", keys.read("key.pem") + &keys.read("cert.pem"));
        let (keys, module) = (keys.root().display(), "org.apache.kafka.common.security");
        let settings = format!(
            "listener.security.protocol.map=CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL
             ssl.keystore.type=PEM
             ssl.keystore.location={keys}/both.pem
             ssl.truststore.type=PEM
             ssl.truststore.location={keys}/ca.pem
             listener.name.ssl.ssl.client.auth=required
             sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-512
             listener.name.sasl_ssl.plain.sasl.jaas.config={module}.plain.PlainLoginModule required user_me=\"tiger\";
             listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config={module}.scram.ScramLoginModule required;"
        );
        let user = ["--add-scram", "SCRAM-SHA-512=[name=me,password=tiger]"];
        (Broker::configured(&format!(",SSL://{mutual},SASL_SSL://{sasl}"), &settings, &user), [mutual, sasl])
    }

    fn configured(more_listeners: &str, more_settings: &str, more_formatting: &[&str]) -> Broker {
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let [address, controller] = [(); 2].map(|()| spare_address());
        let settings = format!(
            "process.roles=broker,controller
             node.id=1
             controller.quorum.voters=1@{controller}
             listeners=PLAINTEXT://{address},CONTROLLER://{controller}{more_listeners}
             advertised.listeners=PLAINTEXT://{address}{more_listeners}
             controller.listener.names=CONTROLLER
             log.dirs=data
             num.partitions=3
             offsets.topic.num.partitions=1
             offsets.topic.replication.factor=1
             transaction.state.log.num.partitions=1
             transaction.state.log.replication.factor=1
             transaction.state.log.min.isr=1
             group.initial.rebalance.delay.ms=0
             group.min.session.timeout.ms=1000
             log.cleaner.dedupe.buffer.size=2097152
             {more_settings}"
        );
        let folder = Folder::with(&[("server.properties", &settings)]);
        let mut broker = Broker { address, process: None, folder, _turn: turn };
        let format = ["format", "--config", "server.properties", "--cluster-id", "ZXNwaWFsLXRlc3QtYnJvaw"];
        let formatted = Outcome::of(broker.java("kafka.tools.StorageTool").args(format).args(more_formatting), b"");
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

    pub fn kcat(&self, arguments: &str, input: &str) -> Outcome {
        Outcome::of(Command::new("kcat").args(["-b", &self.address]).args(arguments.split(' ')), input.as_bytes())
    }

    pub fn create(&self, topic: &str) {
        self.await_partitions(topic, 3, true);
    }

    fn await_partitions(&self, topic: &str, count: usize, create: bool) {
        let describe = || self.kcat(&format!("-L -t {topic} -X allow.auto.create.topics={create}"), "");
        until("a topic", || (describe().out.matches("leader 1,").count() == count).then_some(()));
    }

    fn client<T: FromClientConfig>(&self) -> T {
        ClientConfig::new().set("bootstrap.servers", &self.address).create().unwrap()
    }

    /// Makes a topic of one partition.
    pub fn create_with(&self, topic: &str, settings: &[(&str, &str)]) {
        let new = NewTopic { config: settings.to_vec(), ..NewTopic::new(topic, 1, TopicReplication::Fixed(1)) };
        let admin: AdminClient<DefaultClientContext> = self.client();
        block_on(admin.create_topics([&new], &AdminOptions::new())).unwrap().remove(0).unwrap();
        until("a topic", || self.segment(topic).exists().then_some(()));
    }

    pub fn create_divided(&self, topic: &str, partitions: usize) {
        self.create_with(topic, &[]);
        if partitions > 1 {
            self.add_partitions(topic, partitions);
        }
    }

    /// Puts each key in the partition that Java's producers would, and neither loses nor repeats a record.
    pub fn keyed_producer(&self) -> ThreadedProducer<DefaultProducerContext> {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &self.address).set("reconnect.backoff.max.ms", "500");
        config.set("enable.idempotence", "true").set("partitioner", "murmur2").create().unwrap()
    }

    /// Sends events keyed by one of their fields.
    pub fn produce_keyed(&self, topic: &str, field: &str, events: &[Value]) {
        let producer = self.keyed_producer();
        for event in events {
            let text = event.to_string();
            producer.send(BaseRecord::to(topic).key(event[field].as_str().unwrap()).payload(&text)).unwrap();
        }
        producer.flush(Duration::from_secs(120)).unwrap();
    }

    pub fn add_partitions(&self, topic: &str, total: usize) {
        let (admin, more): (AdminClient<DefaultClientContext>, _) = (self.client(), NewPartitions::new(topic, total));
        block_on(admin.create_partitions([&more], &AdminOptions::new())).unwrap().remove(0).unwrap();
        self.await_partitions(topic, total, false);
    }

    fn segment(&self, topic: &str) -> std::path::PathBuf {
        self.folder.path(&format!("data/{topic}-0/{:020}.log", 0))
    }

    /// From the batch's attributes on the broker's disk: 1 to 4 for gzip, snappy, lz4 and zstd.
    pub fn codec_of_first_batch(&self, topic: &str) -> u8 {
        std::fs::read(self.segment(topic)).unwrap()[22] & 7
    }

    pub fn send(&self, record: BaseRecord<'_, [u8], [u8]>) {
        let producer: BaseProducer = self.client();
        producer.send(record).map_err(|(error, _)| error).unwrap();
        producer.flush(Duration::from_secs(120)).unwrap();
    }

    pub fn source(&self, topic: &str, stream: &str, more: Value) -> String {
        merged(json!({"type": "kafka", "brokers": self.address, "topics": [topic], "stream": stream}), more).to_string()
    }

    pub fn sink(&self, topic: &str, more: Value) -> Value {
        merged(json!({"type": "kafka", "brokers": self.address, "topic": topic}), more)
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
