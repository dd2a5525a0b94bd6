//! Starts the program and the services that it talks to.

mod broker;
mod cluster;
mod mock;
mod server;
mod tools;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

pub use broker::Broker;
pub use cluster::{Cluster, assert_same_alerts, await_owners};
pub use mock::{Heard, Mock, answer};
use serde_json::Value;
pub use server::{Server, Subscriber};
pub use tools::{spare_address, tool, write_certificates};

pub const ESPIAL: &str = env!("CARGO_BIN_EXE_espial");

pub const LINKS: &str = "
    create schema Link(ts long, host string, state string);
    @name('down') select a.host as host from pattern [
      every a=Link(state = 'down') -> (timer:interval(15 sec) and not Link(host = a.host, state = 'up'))];";

pub const ECHO: &str = "create schema E(ts long, n int); @name('echo') select n from E;";

pub fn repository(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

/// Waits for a condition. The limit only keeps a failure from hanging.
#[track_caller]
pub fn until<T>(what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = found() {
            return value;
        }
        assert!(started.elapsed() < Duration::from_secs(120), "gave up waiting for {what}");
        pause(15);
    }
}

pub fn pause(millis: u64) {
    std::thread::sleep(Duration::from_millis(millis));
}

pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}: {line}"))).collect()
}

/// Events for `ECHO`, as JSON Lines.
pub fn numbered(numbers: std::ops::RangeInclusive<u32>) -> String {
    numbers.map(|n| format!("{{\"n\":{n}}}\n")).collect()
}

/// One object with the keys of another laid over it.
pub fn merged(mut object: Value, more: Value) -> Value {
    object.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    object
}

/// One field of each alert's event.
pub fn field(alerts: &[Value], name: &str) -> Value {
    alerts.iter().map(|alert| alert["event"][name].clone()).collect()
}

pub fn millis(alert: &Value) -> i64 {
    chrono::DateTime::parse_from_rfc3339(alert["time"].as_str().unwrap()).unwrap().timestamp_millis()
}

pub fn without_ids(alerts: &[Value]) -> Vec<String> {
    alerts.iter().map(|it| format!("{} {} {} {}", it["time"], it["statement"], it["kind"], it["event"])).collect()
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

/// A child that ends with the test.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Process {
        Process(command.spawn().unwrap_or_else(|error| panic!("cannot start {command:?}: {error}; use scripts/test")))
    }

    pub fn signal(&self, name: &str) {
        assert!(Command::new("sh").arg("-c").arg(format!("kill -{name} {}", self.0.id())).status().unwrap().success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

pub struct Outcome {
    pub status: i32,
    pub out: String,
    pub err: String,
}

impl Outcome {
    pub fn of(command: &mut Command, input: &[u8]) -> Outcome {
        let command = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap_or_else(|e| panic!("cannot start {command:?}: {e}; use scripts/test"));
        let mut stdin = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        });
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Outcome { status: output.status.code().unwrap_or(-1), out: text(output.stdout), err: text(output.stderr) }
    }

    #[track_caller]
    pub fn alerts(&self) -> Vec<Value> {
        assert_eq!(self.status, 0, "{}", self.err);
        json_lines(&self.out)
    }

    #[track_caller]
    pub fn assert_fails(&self, status: i32, message: &str) {
        assert_contains(&self.err, message);
        assert_eq!(self.status, status, "{}", self.err);
    }
}

/// A temporary folder, in which the program is run.
pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn with(files: &[(&str, &str)]) -> Folder {
        let folder = Folder(tempfile::tempdir().unwrap());
        files.iter().for_each(|(name, text)| folder.write(name, text));
        folder
    }

    pub fn root(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    pub fn files(&self, folder: &str) -> Vec<PathBuf> {
        let mut files = Vec::from_iter(self.path(folder).read_dir().unwrap().map(|entry| entry.unwrap().path()));
        files.retain(|path| path.extension().is_none_or(|extension| extension != "tmp"));
        files.sort();
        files
    }

    /// Runs the program with arguments that are separated by spaces.
    pub fn espial(&self, arguments: &str, input: impl AsRef<[u8]>) -> Outcome {
        Outcome::of(Command::new(ESPIAL).args(arguments.split(' ')).current_dir(self.root()), input.as_ref())
    }
}

/// SplitMix64, so that a seed means the same in every release.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ (mixed >> 31)) % bound
    }
}
