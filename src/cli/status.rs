//! `espial status`: what a running server has, and how it is doing.

use std::process::ExitCode;

use serde_json::{Value, json};

use super::client::{Connection, items};
use super::terminal::{Style, harmless, harmless_json, print};
use crate::runtime::config::Size;

#[derive(clap::Args)]
pub struct Args {
    /// How to print it [default: text on a terminal, else json]
    #[arg(long)]
    output: Option<Style>,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> ExitCode {
    args.connection.run(|client| {
        let mut status = json!({});
        for part in ["queries", "sources", "sinks"] {
            status[part] = client.get(&format!("/v1/{part}"))?.get(part).cloned().unwrap_or_default();
        }
        if let Some(cluster) = client.get("/v1/cluster").ok().filter(|cluster| cluster["name"].is_string()) {
            status["cluster"] = cluster;
        }
        let is_json = Style::or_usual(args.output) == Style::Json;
        print(&if is_json { harmless_json(&status.to_string()) } else { describe(&status) })?;
        Ok(ExitCode::SUCCESS)
    })
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => harmless(text),
        other => harmless(&other.to_string()),
    }
}

fn describe(status: &Value) -> String {
    let modules = items(&status["queries"]).iter().map(module_row).collect();
    let mut parts = vec![table(["MODULE", "STATEMENTS", "ALERTS", "STATE", "NOTES"], modules, "no modules")];
    for (key, title) in [("sources", "SOURCE"), ("sinks", "SINK")] {
        let rows = items(&status[key]).iter().map(|it| {
            let health = ["state", "received", "failed", "dropped", "behind", "reason"].map(|key| &it["health"][key]);
            let [state, received, failed, dropped, behind, reason] = health;
            [&it["name"], &it["type"], state, received, failed, dropped, behind, reason].map(cell)
        });
        let head = [title, "TYPE", "STATE", "RECEIVED", "FAILED", "DROPPED", "BEHIND", "REASON"];
        parts.push(table(head, rows.collect(), &format!("no {key}")));
    }
    if let Some(cluster) = status.get("cluster") {
        let rows = items(&cluster["partitions"])
            .iter()
            .map(|it| ["partition", "owner", "lag", "clock", "fault"].map(|key| cell(&it[key])));
        let partitions = table(["PARTITION", "OWNER", "LAG", "CLOCK", "FAULT"], rows.collect(), "no partitions");
        parts.push(format!("cluster {}, node {}\n{partitions}", cell(&cluster["name"]), cell(&cluster["node"])));
    }
    parts.join("\n\n")
}

fn module_row(module: &Value) -> [String; 5] {
    let statements = items(&module["statements"]);
    let named = statements.iter().filter(|statement| statement["name"].is_string());
    let alerts: u64 = named.filter_map(|statement| statement["rows_out"].as_u64()).sum();
    let state = Size(statements.iter().filter_map(|statement| statement["state_bytes"].as_u64()).sum());
    let notes = statements.iter().filter_map(|it| {
        let name = if it["name"].is_string() { cell(&it["name"]) } else { format!("line {}", it["line"]) };
        let suspended = it["suspended"].as_str().map(|reason| format!("{name} is suspended: {}", harmless(reason)));
        suspended.or_else(|| (it["off"] == true).then(|| format!("{name} is off")))
    });
    let notes = Some(Vec::from_iter(notes).join("; ")).filter(|notes| !notes.is_empty());
    [cell(&module["name"]), statements.len().to_string(), alerts.to_string(), state.to_string(), cell(&notes.into())]
}

fn table<const N: usize>(head: [&str; N], mut rows: Vec<[String; N]>, if_empty: &str) -> String {
    if rows.is_empty() {
        return if_empty.to_owned();
    }
    rows.insert(0, head.map(str::to_owned));
    let widths: [_; N] = std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:0$}  ", width.min(60)));
        String::from_iter(cells).trim_end().to_owned()
    };
    Vec::from_iter(rows.iter().map(line)).join("\n")
}
