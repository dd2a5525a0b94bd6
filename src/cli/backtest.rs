//! `espial backtest`: asks a server what a module would have done.

use std::io::BufRead;
use std::path::PathBuf;
use std::process::ExitCode;

use espial_connectors::file::read_rules;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::Value;

use super::client::{Client, Connection, Fault, escaped, items, text};
use super::terminal::{Style, harmless, harmless_json, line_of, print};
use super::{counted, tell};
use crate::runtime::backtest::Moment;
use crate::runtime::rules::RuleFile;

#[derive(clap::Args)]
pub struct Args {
    /// An `.epl` file
    file: PathBuf,
    /// The module that it would replace or add [default: the file's name]
    #[arg(long)]
    name: Option<String>,
    /// RFC 3339, epoch milliseconds, or a duration before now such as 1h [default: the journal's beginning]
    #[arg(long, value_name = "TIME", value_parser = moment)]
    from: Option<String>,
    /// In the same forms [default: now]
    #[arg(long, value_name = "TIME", value_parser = moment)]
    to: Option<String>,
    /// The most alerts to list, of each sort [default: 1000]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// How to print the result [default: text on a terminal, else json]
    #[arg(long)]
    output: Option<Style>,
    #[command(flatten)]
    connection: Connection,
}

fn moment(text: &str) -> Result<String, String> {
    text.parse::<Moment>().map(|_| text.to_owned())
}

pub fn run(args: Args) -> ExitCode {
    args.connection.run(|client| {
        let file = RuleFile { text: read_rules(&args.file)?, path: args.file };
        let name = args.name.unwrap_or_else(|| file.module());
        let mut path = format!("/v1/backtest?progress=true&name={}", escaped(&name));
        for (key, value) in [("from", args.from), ("to", args.to), ("limit", args.limit.map(|it| it.to_string()))] {
            path.extend(value.map(|value| format!("&{key}={}", escaped(&value))));
        }
        let bar = ProgressBar::new(100);
        bar.set_style(ProgressStyle::with_template("{pos:>3}% {wide_bar} {msg}").expect("the template is valid"));
        let outcome = await_report(client, &path, &file.text, &bar);
        bar.finish_and_clear();
        let (json, report) = outcome.map_err(|fault| file.locate_text(&fault.message, &name))?;
        print(&if Style::or_usual(args.output) == Style::Json { harmless_json(&json) } else { describe(&report) })?;
        items(&report["warnings"])
            .iter()
            .for_each(|warning| tell(format_args!("warning: {}", harmless(text(warning)))));
        Ok(ExitCode::SUCCESS)
    })
}

/// An interrupt ends the process, which closes the connection, and so cancels the backtest.
fn await_report(client: &Client, path: &str, epl: &str, bar: &ProgressBar) -> Result<(String, Value), Fault> {
    for line in client.open("POST", path, epl.as_bytes(), None)?.lines() {
        let line = line.map_err(|error| client.unanswered(&error))?;
        let value: Value = serde_json::from_str(&line).unwrap_or_default();
        if let Some(progress) = value.get("progress") {
            bar.set_position((100.0 * progress["fraction"].as_f64().unwrap_or(0.0)) as u64);
            bar.set_message(counted(progress["events"].as_u64().unwrap_or(0), "event"));
        } else if let Some(error) = value["error"].as_str() {
            return Err(error.to_owned().into());
        } else if value.get("counts").is_some() {
            return Ok((line, value));
        }
    }
    Err(format!("{} ended its answer before the result", client.origin).into())
}

fn describe(report: &Value) -> String {
    let count = |key: &str| report["counts"][key].as_u64().unwrap_or(0);
    let all = ["alerts", "added", "missing"].into_iter().flat_map(|key| items(&report[key]));
    let width = all.map(|alert| text(&alert["statement"]).chars().count()).max().unwrap_or(0).min(40);
    let mut lines = Vec::new();
    for (key, title) in [("alerts", "It would have raised"), ("added", "Added"), ("missing", "Missing")] {
        // Where all are added, one list says so.
        if count(key) > 0 && (key != "added" || count("added") < count("alerts")) {
            let (shown, more) = (items(&report[key]), count(key).saturating_sub(items(&report[key]).len() as u64));
            lines.push(format!("{title}:"));
            lines.extend(shown.iter().map(|alert| format!("  {}", line_of(alert, width))));
            lines.extend((more > 0).then(|| format!("  and {more} more")));
            lines.push(String::new());
        }
    }
    let (events, alerts) =
        (counted(report["events"].as_u64().unwrap_or(0), "event"), counted(count("alerts"), "alert"));
    let [name, from, to] = ["name", "from", "to"].map(|key| harmless(text(&report[key])));
    let difference = match (count("added"), count("missing")) {
        (0, 0) => "no difference".to_owned(),
        (added, missing) => format!("{added} added, {missing} missing"),
    };
    lines.push(format!("{events} from {from} to {to}"));
    lines.push(format!("{alerts}, where `{name}` raised {}: {difference}", count("deployed")));
    lines.join("\n")
}
