//! Runs a program for each alert, which it gets on standard input and never in its arguments.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::{Alert, Failure, Sink};

const LONGEST_OUTPUT: usize = 1 << 20;
const LONGEST_COMPLAINT: usize = 1000;
/// A daemon that the program leaves behind may keep its pipes open.
const LAST_WORDS: Duration = Duration::from_millis(200);
/// The rest of the server's environment is kept back, since it holds the secrets that the settings name.
const INHERITED: [&str; 4] = ["PATH", "HOME", "LANG", "TZ"];

/// Takes a program's output as events.
pub trait Replies: Send {
    /// Fails if events could not be taken now.
    fn check(&mut self) -> Result<(), String>;
    /// Returns when they are stored. `output` is an error if it cannot be read at all.
    fn take(&mut self, output: Result<&[u8], String>) -> Result<(), String>;
    fn figures(&self) -> Vec<(&'static str, u64)>;
}

pub struct ProgramSink {
    pub program: PathBuf,
    pub arguments: Vec<String>,
    pub folder: PathBuf,
    pub environment: BTreeMap<String, String>,
    pub timeout: Duration,
    pub bare: bool,
    pub replies: Option<Box<dyn Replies>>,
    pub executor: Handle,
}

#[derive(Default)]
struct Output {
    out: Vec<u8>,
    err: Vec<u8>,
}

/// Reads to the end, so that the program is never blocked, and keeps the beginning.
async fn gather(pipe: Option<impl AsyncRead + Unpin>, most: usize, kept: &mut Vec<u8>) {
    let Some(mut pipe) = pipe else { return };
    (&mut pipe).take(most as u64).read_to_end(kept).await.ok();
    tokio::io::copy(&mut pipe, &mut tokio::io::sink()).await.ok();
}

async fn converse(child: &mut Child, input: &[u8], output: &mut Output) -> std::io::Result<ExitStatus> {
    let (stdin, stdout, stderr) = (child.stdin.take(), child.stdout.take(), child.stderr.take());
    // A program need not read its input.
    let write = async move { stdin?.write_all(input).await.ok() };
    let (out, err) =
        (gather(stdout, LONGEST_OUTPUT + 1, &mut output.out), gather(stderr, LONGEST_COMPLAINT, &mut output.err));
    let mut talk = std::pin::pin!(async { tokio::join!(write, out, err) });
    tokio::select! {
        _ = &mut talk => child.wait().await,
        status = child.wait() => {
            timeout(LAST_WORDS, talk).await.ok();
            status
        }
    }
}

impl ProgramSink {
    async fn run(&self, input: &[u8]) -> Result<Vec<u8>, Failure> {
        let name = self.program.display();
        let inherited = INHERITED.iter().filter_map(|key| Some((key, std::env::var_os(key)?)));
        let mut command = Command::new(&self.program);
        command.args(&self.arguments).current_dir(&self.folder).env_clear().envs(inherited).envs(&self.environment);
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().map_err(|error| Failure::not_ready(format!("cannot run {name}: {error}")))?;
        let mut output = Output::default();
        let reason = match timeout(self.timeout, converse(&mut child, input, &mut output)).await {
            Ok(Ok(status)) if status.success() => return Ok(output.out),
            Ok(Ok(status)) => format!("{name} ended with {status}"),
            Ok(Err(error)) => format!("cannot wait for {name}: {error}"),
            Err(_) => {
                // A child has an id only until it is waited for, so the group is still its own.
                if let Some(group) = child.id().and_then(|id| Pid::from_raw(id as i32)) {
                    kill_process_group(group, Signal::KILL).ok();
                }
                timeout(LAST_WORDS, child.kill()).await.ok();
                format!("{name} was killed after {:?}", self.timeout)
            }
        };
        Err(Failure { answer: String::from_utf8_lossy(&output.err).into_owned(), ..reason.into() })
    }
}

impl Sink for ProgramSink {
    fn deliver(&mut self, alerts: &[Alert<'_>]) -> Result<(), Failure> {
        for alert in alerts {
            self.replies.as_mut().map_or(Ok(()), |replies| replies.check()).map_err(Failure::not_ready)?;
            let output = self.executor.block_on(self.run(format!("{}\n", alert.payload(self.bare)).as_bytes()))?;
            if let Some(replies) = &mut self.replies {
                let whole = Some(&output[..]).filter(|output| output.len() <= LONGEST_OUTPUT);
                let whole = whole.ok_or_else(|| format!("the output is over {} MiB", LONGEST_OUTPUT >> 20));
                replies.take(whole).map_err(Failure::not_ready)?;
            }
        }
        Ok(())
    }

    fn figures(&self) -> Vec<(&'static str, u64)> {
        self.replies.as_ref().map(|replies| replies.figures()).unwrap_or_default()
    }
}
