//! A running `espial serve`, and clients of its API.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::Value;

use super::{ESPIAL, Folder, Process, until};

pub struct Server<'a> {
    pub folder: &'a Folder,
    pub process: Process,
    pub address: String,
}

pub struct Reply {
    pub status: u16,
    pub head: String,
    pub body: Value,
}

impl<'a> Server<'a> {
    /// Serves in `folder`, with its `espial.toml` if it has one, and waits until the API answers.
    pub fn start(folder: &'a Folder) -> Server<'a> {
        Server::launch(folder, "").ready()
    }

    /// Runs shell commands first, and does not wait.
    pub fn launch(folder: &'a Folder, prelude: &str) -> Server<'a> {
        let mut command = Command::new("sh");
        command.arg("-c").arg(format!("{prelude}\nexec \"$@\"")).args([
            "sh",
            ESPIAL,
            "serve",
            "--listen",
            "127.0.0.1:0",
        ]);
        if folder.path("espial.toml").exists() {
            command.args(["--config", "espial.toml"]);
        }
        let file = |name| File::create(folder.path(name)).unwrap();
        command.current_dir(folder.root()).stdin(Stdio::null()).stdout(file("stdout")).stderr(file("stderr"));
        Server { folder, process: Process::spawn(&mut command), address: String::new() }
    }

    pub fn ready(mut self) -> Server<'a> {
        self.address = until("the server to listen", || {
            assert!(self.process.0.try_wait().unwrap().is_none(), "the server ended");
            Some(self.log().split_once("listening on http")?.1.split_once("://")?.1.split_once('\n')?.0.to_owned())
        });
        self
    }

    pub fn log(&self) -> String {
        self.folder.read("stderr")
    }

    pub fn await_log(&self, text: &str) {
        until(text, || self.log().contains(text).then_some(()));
    }

    pub fn exit_status(&mut self) -> Option<i32> {
        until("the server to end", || self.process.0.try_wait().unwrap()).code()
    }

    pub fn terminate(mut self) {
        self.process.signal("TERM");
        assert_eq!(self.exit_status(), Some(0));
    }

    /// Sends a request such as `GET /healthz`. HTTP/1.0 keeps the reply plain.
    pub fn open(&self, request: &str, headers: &str, body: &[u8]) -> io::Result<TcpStream> {
        let mut stream = TcpStream::connect(&self.address)?;
        stream.set_read_timeout(Some(Duration::from_secs(120)))?;
        let host = if headers.contains("Host:") { String::new() } else { format!("Host: {}\r\n", self.address) };
        let head = format!("{request} HTTP/1.0\r\n{host}{headers}Content-Length: {}\r\n\r\n", body.len());
        stream.write_all(&[head.as_bytes(), body].concat()).map(|()| stream)
    }

    pub fn try_request(&self, request: &str, headers: &str, body: &[u8]) -> io::Result<Reply> {
        let mut text = String::new();
        self.open(request, headers, body)?.read_to_string(&mut text)?;
        let (head, body) = text.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        let body = serde_json::from_str(body).unwrap_or_else(|_| body.into());
        Ok(Reply { status: head[9..12].parse().unwrap(), head: head.to_owned(), body })
    }

    #[track_caller]
    pub fn expect(&self, status: u16, request: &str, body: impl AsRef<[u8]>) -> Value {
        let reply = self.try_request(request, "", body.as_ref()).unwrap();
        assert_eq!(reply.status, status, "{request}: {}", reply.body);
        assert_eq!(reply.head.contains("application/problem+json"), status >= 400, "{}", reply.head);
        reply.body
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.expect(200, &format!("GET {path}"), "")
    }

    #[track_caller]
    pub fn deploy(&self, name: &str, epl: &str) -> Value {
        self.expect(201, &format!("PUT /v1/queries/{name}"), epl)
    }

    #[track_caller]
    pub fn send(&self, stream: &str, events: impl AsRef<[u8]>) -> Value {
        self.expect(200, &format!("POST /v1/events/{stream}"), events)
    }

    #[track_caller]
    pub fn add_sink(&self, name: &str, settings: Value) {
        self.expect(201, &format!("PUT /v1/sinks/{name}"), settings.to_string());
    }

    pub fn alerts(&self, statement: &str) -> Vec<Value> {
        let (mut all, mut after) = (Vec::new(), String::new());
        loop {
            let page = self.get(&format!("/v1/alerts?statement={statement}&after={after}"));
            match &page["alerts"].as_array().unwrap()[..] {
                [] => return all,
                alerts => all.extend_from_slice(alerts),
            }
            after = page["next"].as_str().unwrap().to_owned();
        }
    }

    #[track_caller]
    pub fn await_alerts(&self, statement: &str, count: usize) -> Vec<Value> {
        until(&format!("{count} alerts of {statement}"), || Some(self.alerts(statement)).filter(|it| it.len() >= count))
    }

    /// Waits until a key in the health of `sources/NAME` or `sinks/NAME` has a value, and returns all of it.
    #[track_caller]
    pub fn await_health(&self, connector: &str, key: &str, value: impl Into<Value>) -> Value {
        let value = value.into();
        let health = || self.get(&format!("/v1/{connector}"))["health"].take();
        until(&format!("{connector} to have {key} {value}"), || Some(health()).filter(|health| health[key] == value))
    }

    /// Where a syslog source listens for `udp` or `tcp`.
    pub fn syslog_address(&self, source: &str, protocol: &str) -> String {
        self.get(&format!("/v1/sources/{source}"))["health"]["listening"][protocol].as_str().unwrap().to_owned()
    }

    pub fn send_syslog(&self, source: &str, lines: &str) {
        TcpStream::connect(self.syslog_address(source, "tcp")).unwrap().write_all(lines.as_bytes()).unwrap();
    }

    pub fn subscribe(&self, query: &str, headers: &str) -> Subscriber {
        let mut subscriber =
            Subscriber::of(self.open(&format!("GET /v1/alerts/stream?{query}"), headers, b"").unwrap());
        subscriber.await_greeting();
        subscriber
    }
}

impl Drop for Server<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the server's log:\n{}", self.log());
        }
    }
}

/// Reads server-sent events.
pub struct Subscriber(io::Lines<io::BufReader<Box<dyn Read>>>);

impl Subscriber {
    pub fn of(stream: impl Read + 'static) -> Subscriber {
        Subscriber(io::BufRead::lines(io::BufReader::new(Box::new(stream))))
    }

    pub fn await_greeting(&mut self) {
        assert_eq!(self.line(": ").as_deref(), Some("subscribed"));
    }

    fn line(&mut self, start: &str) -> Option<String> {
        let started = std::time::Instant::now();
        let mut lines = self.0.by_ref().map(Result::unwrap).take_while(|_| started.elapsed().as_secs() < 120);
        lines.find_map(|line| line.strip_prefix(start).map(str::to_owned))
    }
}

impl Iterator for Subscriber {
    type Item = Value;

    fn next(&mut self) -> Option<Value> {
        let id = self.line("id: ")?;
        let alert: Value = serde_json::from_str(&self.line("data: ")?).unwrap();
        assert_eq!(alert["id"], id);
        Some(alert)
    }
}
