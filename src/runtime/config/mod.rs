//! The server's settings: the configuration file, and the sources and sinks that the API accepts in the same shape.

mod access;
mod api;
mod cluster;
mod files;
mod http;
mod kafka;
mod listeners;
mod sinks;
mod sources;
mod units;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

pub(crate) use access::{is_loopback, public_form};
pub(crate) use api::{Limits, Role, Token};
pub(crate) use cluster::ClusterSettings;
use espial_connectors::file::read_text;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
pub(crate) use sinks::{Pace, SinkSettings};
pub(crate) use sources::{EventTime, LateEvents, SourceSettings};
pub(crate) use units::{Address, Rate, Size, Span, parse_zone};

pub(crate) const DEFAULT_STATE_CAP: &str = "1GiB";

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Config {
    pub listen: Address,
    pub data_dir: PathBuf,
    pub queries: Vec<PathBuf>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub tokens: BTreeMap<String, Token>,
    /// The names by which clients may call the API, apart from `localhost`.
    pub server_names: Vec<String>,
    pub limits: Limits,
    /// Where the API may have the server connect, or listen apart from loopback.
    pub allowed_hosts: Vec<String>,
    pub state_cap: Size,
    pub outage_hold: Span,
    pub checkpoint_interval: Span,
    pub retention: Retention,
    pub cluster: Option<ClusterSettings>,
    pub sources: BTreeMap<String, SourceSettings>,
    pub sinks: BTreeMap<String, SinkSettings>,
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Retention {
    pub journal_age: Span,
    pub journal_size: Size,
    pub alerts_age: Span,
    pub alerts_size: Size,
}

impl Default for Config {
    fn default() -> Config {
        Config {
            listen: Address(SocketAddr::from(([127, 0, 0, 1], 7420))),
            data_dir: "espial-data".into(),
            queries: Vec::new(),
            tls_cert: None,
            tls_key: None,
            tokens: BTreeMap::new(),
            server_names: Vec::new(),
            limits: Limits::default(),
            allowed_hosts: access::LOOPBACK_HOSTS.map(String::from).into(),
            state_cap: DEFAULT_STATE_CAP.parse().expect("the default is a size"),
            outage_hold: Span::seconds(60),
            checkpoint_interval: Span::seconds(30),
            retention: Retention::default(),
            cluster: None,
            sources: BTreeMap::new(),
            sinks: BTreeMap::new(),
        }
    }
}

impl Default for Retention {
    fn default() -> Retention {
        let (day, gibibyte) = (24 * 3600, Size(1 << 30));
        Retention {
            journal_age: Span::seconds(day),
            journal_size: gibibyte,
            alerts_age: Span::seconds(7 * day),
            alerts_size: gibibyte,
        }
    }
}

impl Config {
    /// Paths in the file are relative to the file's folder.
    pub fn read(path: &Path) -> Result<Config, String> {
        let mut config = Config::parse(&read_text(path)?).map_err(|cause| format!("{}: {cause}", path.display()))?;
        let folder = path.parent().unwrap_or(Path::new(""));
        let mut written = std::collections::HashSet::new();
        for file in config.sinks.values_mut().flat_map(|sink| sink.locate(folder)) {
            if !written.insert(file.clone()) {
                return Err(format!("{}: two sinks write to {}", path.display(), file.display()));
            }
        }
        config.sources.values_mut().for_each(|source| source.locate(folder));
        config.cluster.iter_mut().for_each(|cluster| cluster.locate(folder));
        config.tls_cert.iter_mut().chain(&mut config.tls_key).for_each(|path| *path = folder.join(&path));
        config.queries.iter_mut().chain([&mut config.data_dir]).for_each(|path| *path = folder.join(&path));
        Ok(config)
    }

    /// The keys that differ in `new` and are read only at the start.
    pub fn changes_needing_restart(&self, new: &Config) -> impl Iterator<Item = &'static str> {
        let keys = [
            ("listen", self.listen != new.listen),
            ("data_dir", self.data_dir != new.data_dir),
            ("limits", self.limits != new.limits),
            ("allowed_hosts", self.allowed_hosts != new.allowed_hosts),
            ("outage_hold", self.outage_hold != new.outage_hold),
            ("checkpoint_interval", self.checkpoint_interval != new.checkpoint_interval),
            ("retention", self.retention != new.retention),
            ("cluster", self.cluster != new.cluster),
        ];
        keys.into_iter().filter_map(|(key, changed)| changed.then_some(key))
    }

    fn parse(text: &str) -> Result<Config, String> {
        // The parser's own rendering quotes the line, which may hold a secret.
        let mut value: Value = toml::from_str(text).map_err(|error: toml::de::Error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or("");
            format!("line {}: {}", before.matches('\n').count() + 1, error.message())
        })?;
        expand_environment(&mut value)?;
        let config: Config = from_value(value)?;
        config.sources.keys().chain(config.sinks.keys()).try_for_each(|name| check_name(name))?;
        config.allowed_hosts.iter().try_for_each(|entry| access::Allowed::parse(entry).map(drop))?;
        api::check_tokens(&config.tokens)?;
        config.limits.check()?;
        config.cluster.iter().try_for_each(ClusterSettings::check).map_err(|cause| format!("cluster: {cause}"))?;
        Ok(config)
    }
}

/// Names become parts of file names, URLs and Kafka ids.
pub(crate) fn check_name(name: &str) -> Result<(), String> {
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.'));
    if plain && (1..=100).contains(&name.len()) && !name.starts_with('.') {
        return Ok(());
    }
    Err(format!("{name:?} is not a valid name: use up to 100 letters, digits, `_`, `-` and `.`, and no leading `.`"))
}

/// Splits off `type`, so that an error in the other keys can still name its key.
fn split_type<T: DeserializeOwned>(mut table: Map<String, Value>) -> Result<(T, Value), String> {
    let kind = table.shift_remove("type").ok_or("missing key `type`")?;
    Ok((from_value(kind).map_err(|cause| format!("type: {cause}"))?, table.into()))
}

/// Replaces each `${NAME}` in each string.
fn expand_environment(value: &mut Value) -> Result<(), String> {
    match value {
        Value::Array(items) => items.iter_mut().try_for_each(expand_environment),
        Value::Object(members) => members.values_mut().try_for_each(expand_environment),
        Value::String(text) => {
            let (mut expanded, mut rest) = (String::new(), text.as_str());
            while let Some((before, (name, after))) =
                rest.split_once("${").and_then(|(a, b)| Some((a, b.split_once('}')?)))
            {
                expanded += before;
                expanded +=
                    &std::env::var(name).map_err(|_| format!("the environment variable `{name}` is not set"))?;
                rest = after;
            }
            *text = expanded + rest;
            Ok(())
        }
        _ => Ok(()),
    }
}

/// An error names the key, and for an unknown one the nearest that is known.
pub(crate) fn from_value<T: DeserializeOwned>(value: Value) -> Result<T, String> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let (path, cause) = (error.path().to_string(), error.inner().to_string());
        let mut quoted = cause.split('`').skip(1).step_by(2);
        let cause = match quoted.next() {
            Some(given) if cause.starts_with("unknown field") => unknown("key", given, quoted),
            Some(given) if cause.starts_with("unknown variant") => unknown("value", given, quoted),
            // What was found is left out, since it may be a secret.
            _ if cause.starts_with("invalid type: ")
                && let Some((_, wanted)) = cause.rsplit_once(", expected ") =>
            {
                format!("expected {}", if wanted.starts_with("struct ") { "a table" } else { wanted })
            }
            _ => cause.replace("missing field", "missing key"),
        };
        if path == "." { cause } else { format!("{path}: {cause}") }
    })
}

fn unknown<'a>(what: &str, given: &str, known: impl Iterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.collect();
    let likeness = |candidate: &str| strsim::jaro_winkler(&given.to_lowercase(), candidate);
    let nearest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).filter(|it| likeness(it) >= 0.7);
    let guess = nearest.map(|nearest| format!("; did you mean `{nearest}`?")).unwrap_or_default();
    format!("unknown {what} `{given}`{guess} (known: {})", known.join(", "))
}
