//! `/metrics`, in Prometheus's text format. The figures are read when they are asked for.

use std::fmt::{Display, Write};

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use serde_json::Value;

use super::{App, Problem};
use crate::engine::{Deployment, StatementReport};
use crate::runtime::cluster::Partition;
use crate::runtime::service::Service;

/// A key of a source's or sink's health, its metric's name, and what that means. A name in `_total` is a counter's.
type FromHealth = (&'static str, &'static str, &'static str);

const OF_SOURCES: [FromHealth; 12] = [
    ("received", "received_total", "Events read."),
    ("sent", "sent_total", "Events passed on to the rules."),
    ("failed", "failed_total", "Records that could not be read as events."),
    ("dropped", "dropped_total", "Events left out for being late."),
    ("late", "late_total", "Events that came later than the lateness allows."),
    ("ahead", "ahead_total", "Events dated too far ahead to be believed."),
    ("kernel_drops", "kernel_drops_total", "Datagrams that the kernel dropped before they were read."),
    ("unparsed", "unparsed_total", "Lines passed on without being understood."),
    ("truncated", "truncated_total", "Lines cut for their length."),
    ("not_utf8", "not_utf8_total", "Lines that were not UTF-8."),
    ("refused_connections", "refused_connections_total", "Connections refused."),
    ("behind", "behind", "Records that wait at the source."),
];

const OF_SINKS: [FromHealth; 10] = [
    ("received", "received_total", "Alerts taken from the alert log."),
    ("sent", "sent_total", "Alerts delivered."),
    ("failed", "failed_total", "Attempts that failed."),
    ("dropped", "dropped_total", "Alerts given up, or removed by retention first."),
    ("behind", "behind", "Alerts, of any statement, that the sink has yet to go through."),
    ("lag_seconds", "lag_seconds", "The age of the oldest alert that is not yet delivered."),
    ("held_bytes", "state_bytes", "The size of the alerts that the sink holds in memory."),
    ("firing", "firing", "Alerts that are being repeated to Alertmanager."),
    ("replies", "replies_total", "Events that the program printed."),
    ("rejected_replies", "rejected_replies_total", "Records from the program that could not be read."),
];

type OfStatement = (&'static str, &'static str, fn(&StatementReport) -> u64);

const OF_STATEMENTS: [OfStatement; 4] = [
    ("events_total", "Events that reached the statement.", |it| it.events_in),
    ("rows_total", "Rows that the statement gave.", |it| it.rows_out),
    ("state_bytes", "An estimate of the statement's state.", |it| it.state_bytes as u64),
    ("suspended", "1 if the statement has been stopped.", |it| it.suspended.is_some().into()),
];

#[derive(Default)]
struct Exposition(String);

impl Exposition {
    fn family<V: Display>(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, V)>) {
        let mut samples = samples.into_iter().peekable();
        if samples.peek().is_some() {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            writeln!(self.0, "# HELP espial_{name} {help}\n# TYPE espial_{name} {kind}").ok();
        }
        for (labels, value) in samples {
            writeln!(self.0, "espial_{name}{labels} {value}").ok();
        }
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [(String::new(), value)]);
    }

    fn connectors(&mut self, what: &str, all: &[Value], figures: &[FromHealth]) {
        let healths = || all.iter().map(|it| (labels(&[(what, it["name"].as_str().unwrap_or(""))]), &it["health"]));
        // A sink that another node of the cluster runs is not down, and that node says whether it is up.
        let running = healths().filter(|(_, health)| health["state"] != "standby");
        let up = running.map(|(labels, health)| (labels, u8::from(health["state"] == "up")));
        self.family(&format!("{what}_up"), "1 if it is working.", up);
        for (key, name, help) in figures {
            let samples = healths().filter_map(|(labels, health)| Some((labels, health[key].as_number()?)));
            self.family(&format!("{what}_{name}"), help, samples);
        }
    }

    fn partitions(&mut self, all: &[Partition], node: &str) {
        let each = || all.iter().map(|it| (labels(&[("partition", &it.partition.to_string())]), it));
        let up = each().map(|(labels, it)| (labels, u8::from(it.fault.is_none())));
        self.family("partition_up", "1 if some node is committing it, with no fault.", up);
        let owned = each().map(|(labels, it)| (labels, u8::from(it.owner.as_deref() == Some(node))));
        self.family("partition_owned", "1 if this node runs it.", owned);
        let behind = each().filter_map(|(labels, it)| Some((labels, it.lag?)));
        self.family("partition_behind", "Offsets of the sources' topics that it has yet to read.", behind);
    }

    /// A statement without a name goes by its place in its module.
    fn statements(&mut self, modules: &[Deployment]) {
        let all = modules.iter().flat_map(|module| {
            module.statements.iter().zip(1..).map(|(statement, number)| {
                let name = statement.name.clone().unwrap_or_else(|| format!("#{number}"));
                (labels(&[("module", &module.name), ("statement", &name)]), statement)
            })
        });
        let all = Vec::from_iter(all);
        for (name, help, read) in OF_STATEMENTS {
            self.family(&format!("statement_{name}"), help, all.iter().map(|(labels, it)| (labels.clone(), read(it))));
        }
    }
}

fn labels(pairs: &[(&str, &str)]) -> String {
    let escape = |value: &str| value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    format!(
        "{{{}}}",
        Vec::from_iter(pairs.iter().map(|(name, value)| format!("{name}=\"{}\"", escape(value)))).join(",")
    )
}

/// Gives the metrics, for Prometheus.
#[utoipa::path(get, path = "/metrics", tag = "probes", operation_id = "metrics", responses((status = 200, description = "The metrics.", body = String)))]
pub(super) async fn show(State(runtime): App) -> Result<impl IntoResponse, Problem> {
    let (delays, mut out) = (runtime.delays().await?, Exposition::default());
    let seconds = |millis: i64| millis as f64 / 1000.0;
    out.family("build_info", "The release.", [(labels(&[("version", env!("CARGO_PKG_VERSION"))]), 1)]);
    out.single("alerts_total", "Alerts written to the alert log.", runtime.feed().head());
    out.single("clock_lag_seconds", "How far the clock of all statements is behind the wall.", seconds(delays.clock));
    out.single(
        "waiting_bytes",
        "The size of the events, of all sources, that wait for the clock.",
        delays.waiting_bytes,
    );
    out.statements(&runtime.modules().await?);
    out.connectors("source", &runtime.describe_sources().await?, &OF_SOURCES);
    let lags = delays.sources.iter().map(|(name, lag)| (labels(&[("source", name)]), seconds(*lag)));
    out.family("source_lag_seconds", "How far the watermark of a source with a time field is behind the wall.", lags);
    out.connectors("sink", &runtime.describe_sinks().await, &OF_SINKS);
    if let Service::Clustered(node) = &runtime {
        out.partitions(&node.partitions().await, &node.names().1);
    }
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], out.0))
}
