//! `espial tail`: prints a server's alerts as they come, and loses none when the connection does.

use std::io::BufRead;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use super::client::{Client, Connection, Fault, escaped, text};
use super::tell;
use super::terminal::{Style, harmless, harmless_json, line_of, print};

/// A connection that has died silently looks like a quiet one, so each is replaced after this long.
const LONGEST_CONNECTION: Duration = Duration::from_secs(60);
const BETWEEN_ATTEMPTS: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Args {
    /// Names, or patterns with `*` and `?` [default: all]
    #[arg(value_name = "STATEMENT")]
    statements: Vec<String>,
    /// Begin after the alert with this id
    #[arg(long, value_name = "ID")]
    after: Option<String>,
    /// Begin with the oldest alert that the server has
    #[arg(long, conflicts_with = "after")]
    all: bool,
    /// Begin so many alerts, of any statement, before the newest
    #[arg(long, value_name = "N", default_value_t = 0, conflicts_with_all = ["after", "all"])]
    last: u64,
    /// Stop after so many alerts
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// How to print alerts [default: text on a terminal, else json]
    #[arg(long)]
    output: Option<Style>,
    #[command(flatten)]
    connection: Connection,
}

struct Tail<'a> {
    client: &'a Client,
    statements: String,
    after: String,
    left: u64,
    style: Style,
    width: usize,
}

pub fn run(args: Args) -> ExitCode {
    args.connection.run(|client| {
        let after = match args.after {
            Some(id) => id,
            None => position(client, (!args.all).then_some(args.last))?,
        };
        let (statements, left) = (escaped(&args.statements.join(",")), args.count.unwrap_or(u64::MAX));
        Tail { client, statements, after, left, style: Style::or_usual(args.output), width: 0 }.follow()
    })
}

/// The id before the `last` alerts, or before all. A connection may be lost before it has given any.
fn position(client: &Client, last: Option<u64>) -> Result<String, Fault> {
    let last = last.map(|last| format!("&last={last}")).unwrap_or_default();
    client.get(&format!("/v1/alerts?limit=0{last}")).map(|page| text(&page["next"]).to_owned())
}

impl Tail<'_> {
    fn follow(mut self) -> Result<ExitCode, Fault> {
        let (mut has_connected, mut is_down) = (false, false);
        while self.left > 0 {
            let (started, after) = (Instant::now(), escaped(&self.after));
            let path = format!("/v1/alerts/stream?statement={}&after={after}", self.statements);
            match self.client.open("GET", &path, &[], Some(LONGEST_CONNECTION)) {
                Ok(stream) => {
                    if !std::mem::replace(&mut has_connected, true) | std::mem::take(&mut is_down) {
                        tell(format_args!("following {}", self.client.origin));
                    }
                    self.print_all(stream)?;
                }
                Err(fault) if !has_connected => return Err(fault),
                Err(Fault { status: Some(400), .. }) => {
                    tell("warning: the server has another data directory now; going on from its oldest alert");
                    self.after = position(self.client, None)?;
                }
                Err(Fault { status: None | Some(429 | 500..), message, .. }) => {
                    if !std::mem::replace(&mut is_down, true) {
                        tell(format_args!("warning: reconnecting, after: {}", harmless(&message)));
                    }
                }
                Err(fault) => return Err(fault),
            }
            if self.left > 0 {
                std::thread::sleep(BETWEEN_ATTEMPTS.saturating_sub(started.elapsed()));
            }
        }
        Ok(ExitCode::SUCCESS)
    }

    /// An event counts only once the empty line after it has come.
    fn print_all(&mut self, stream: impl BufRead) -> Result<(), String> {
        let (mut id, mut data, mut is_gap) = (None, String::new(), false);
        for line in stream.lines().map_while(Result::ok) {
            match line.split_once(": ") {
                Some(("id", value)) => id = Some(value.to_owned()),
                Some(("data", value)) => data = value.to_owned(),
                Some(("event", value)) => is_gap = value == "missed",
                _ if !line.is_empty() => {}
                _ if std::mem::take(&mut is_gap) => {
                    tell(format_args!("warning: retention has removed {} alerts before these", harmless(&data)));
                }
                _ => {
                    let Some(id) = id.take() else { continue };
                    (self.after, self.left) = (id, if print(&self.line(&data))? { self.left - 1 } else { 0 });
                    if self.left == 0 {
                        break;
                    }
                }
            }
        }
        Ok(())
    }

    fn line(&mut self, json: &str) -> String {
        match (self.style == Style::Text).then(|| serde_json::from_str::<serde_json::Value>(json)) {
            Some(Ok(alert)) => {
                self.width = self.width.max(text(&alert["statement"]).chars().count().min(40));
                line_of(&alert, self.width)
            }
            _ => harmless_json(json),
        }
    }
}
