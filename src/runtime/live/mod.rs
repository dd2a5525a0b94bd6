//! A running server: sources feed one thread that owns the store, and sinks read the alert log behind it.

mod core;
mod counts;
mod couriers;
mod delivery;
mod front;
mod intake;
mod models;
mod pacer;
mod queries;
mod replays;
mod replies;
mod sink_files;
mod sinks;
mod sources;
mod tables;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::{Mutex, mpsc, oneshot, watch};

use self::core::{Call, Core};
pub(super) use self::counts::Counts;
pub(super) use self::couriers::Couriers;
pub(crate) use self::queries::Delays;
pub(crate) use self::replays::Warmth;
pub(super) use self::sink_files::{Lease, Shelf};
pub(super) use self::tables::Tables;
use super::config::Config;
use super::entry::{Change, Origin};
use super::rules::RuleFile;
use super::store::{Feed, Store};
pub(crate) use super::store::{Page, Selection, Subscription};
use crate::engine;

/// Why a request was not carried out.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("{}", super::rules::explain(.0))]
    Engine(#[from] engine::Error),
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Conflict(String),
    #[error("{0}")]
    Unavailable(String),
    #[error("the server is stopping, and the request may not have been stored")]
    Stopped,
}

/// Whether a source or sink is working.
#[derive(Clone, Default, serde::Serialize)]
#[serde(tag = "state", rename_all = "lowercase")]
enum Link {
    #[default]
    Connecting,
    Up,
    Down {
        reason: String,
    },
}

/// The way to the engine's thread.
#[derive(Clone)]
pub(crate) struct Caller(mpsc::Sender<Call>);

pub(crate) struct Runtime {
    pub caller: Caller,
    /// The named statements that can give removes.
    with_removes: watch::Sender<BTreeSet<String>>,
    feed: Feed,
    config: Config,
    sources: Mutex<BTreeMap<String, sources::Source>>,
    sinks: Mutex<Couriers>,
    tables: watch::Receiver<Tables>,
    ready: AtomicBool,
}

/// Ends when the engine's thread does, with the fault if it was one.
pub(crate) type Ended = oneshot::Receiver<Result<(), String>>;

impl Runtime {
    /// Recovers the data directory and starts the engine's thread. Nothing flows until `start`.
    pub fn open(config: Config) -> Result<(Arc<Runtime>, Ended), String> {
        let store = Store::open(&config)
            .map_err(|error| format!("cannot use the data directory {}: {error}", config.data_dir.display()))?;
        let feed = store.feed().clone();
        let (mut core, reports) = Core::new(store, config.outage_hold.0);
        // The clock must not run ahead of the backlogs that are about to be read.
        for (name, settings) in sources::stored(&core)?.iter().chain(&config.sources) {
            core.expect(name, settings);
        }
        let with_removes = watch::Sender::new(core.machine().engine().statements_with_removes());
        let tables = core.tables.subscribe();
        let (calls, receiver) = mpsc::channel(64);
        let (end, ended) = oneshot::channel();
        let handle = tokio::runtime::Handle::current();
        let thread = std::thread::Builder::new().name("engine".into()).stack_size(super::ENGINE_STACK);
        thread.spawn(move || end.send(core.run(&handle, reports, receiver))).map_err(|error| error.to_string())?;
        let (caller, shelf, (sources, ready)) = (Caller(calls), Shelf::new(&config.data_dir, None), Default::default());
        let sinks = Mutex::new(Couriers::new(feed.clone(), shelf, caller.clone(), with_removes.subscribe(), &config));
        Ok((Arc::new(Runtime { caller, with_removes, feed, config, sources, sinks, tables, ready }), ended))
    }

    /// Brings rules, sinks and sources in line with the files, and resumes those that the API added.
    pub async fn start(&self, files: Vec<RuleFile>) -> Result<(), Vec<String>> {
        // Sinks come first, so that they get the alerts of deadlines that have passed.
        let mut errors = self.resume_sinks().await.err().map(|e| e.to_string()).into_iter().collect::<Vec<_>>();
        errors.extend(self.configure_sinks(&self.config, &[]).await);
        if errors.is_empty() {
            errors = self.configure_rules(&self.config, files).await;
        }
        if errors.is_empty() {
            errors = self.configure_sources(&self.config).await;
            errors.extend(self.resume_sources().await.err().map(|error| error.to_string()));
        }
        if !errors.is_empty() {
            return Err(errors);
        }
        self.await_connections(None).await;
        self.ready.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// Applies the files as they are now. What is refused stays as it was, and is returned as an error.
    pub async fn reload(&self, config: &Config, files: Vec<RuleFile>) -> Vec<String> {
        let mut errors = self.configure_sinks(config, &[]).await;
        errors.extend(self.configure_rules(config, files).await);
        errors.extend(self.configure_sources(config).await);
        errors
    }

    async fn configure_rules(&self, config: &Config, files: Vec<RuleFile>) -> Vec<String> {
        let cap = config.state_cap.0;
        let loaded = self.change_rules(move |core| {
            core.release_clock();
            if core.machine().state().state_cap != Some(cap) {
                core.change(Change::StateCap(cap)).ok();
            }
            queries::load_files(core, &files)
        });
        loaded.await.unwrap_or_else(|refusal| vec![refusal.to_string()])
    }

    pub fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Relaxed) && !self.caller.0.is_closed()
    }

    pub fn feed(&self) -> &Feed {
        &self.feed
    }

    /// Takes in what the sources hold, writes a checkpoint, and gives the sinks some time to finish.
    pub async fn stop(&self) {
        self.ready.store(false, Ordering::Relaxed);
        // A program's reply can be stored only while the engine runs.
        let replying = self.sinks.lock().await.recall(|sink| sink.reply_stream().is_some());
        tokio::join!(self.stop_sources(), replying);
        self.call(Core::stop).await.ok();
        self.caller.0.closed().await;
        let drained = self.sinks.lock().await.drain();
        drained.await;
    }

    async fn call<T: Send + 'static>(&self, job: impl FnOnce(&mut Core) -> T + Send + 'static) -> Result<T, Refusal> {
        self.caller.call(job).await
    }

    /// Sinks learn of the change before they can read any alert that follows it.
    async fn change_rules<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Core) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let with_removes = self.with_removes.clone();
        self.call(move |core| {
            let outcome = job(core);
            with_removes.send_replace(core.machine().engine().statements_with_removes());
            outcome
        })
        .await
    }
}

impl Caller {
    /// Runs `job` on the engine's thread. The answer comes when all that the job did is on disk.
    async fn call<T: Send + 'static>(&self, job: impl FnOnce(&mut Core) -> T + Send + 'static) -> Result<T, Refusal> {
        let (reply, answer) = oneshot::channel();
        let call: Call = Box::new(|core| {
            let value = job(core);
            Box::new(|| drop(reply.send(value)))
        });
        self.0.send(call).await.map_err(|_| Refusal::Stopped)?;
        answer.await.map_err(|_| Refusal::Stopped)
    }
}

/// The settings that the API gave for a source or sink.
pub(super) fn stored_settings<T: serde::de::DeserializeOwned>(
    name: &str,
    origin: &Origin,
) -> Option<Result<(String, T), String>> {
    let Origin::Api(json) = origin else { return None };
    let settings = serde_json::from_str(json).map_err(|error| format!("the stored settings of `{name}`: {error}"));
    Some(settings.map(|settings| (name.to_owned(), settings)))
}

pub(super) fn api_origin(settings: &impl serde::Serialize) -> Origin {
    Origin::Api(serde_json::to_string(settings).expect("settings can be written as JSON"))
}

/// A source or sink as the API shows it.
pub(super) fn describe(
    name: &str,
    settings: &impl serde::Serialize,
    origin: &Origin,
    health: serde_json::Value,
) -> serde_json::Value {
    let mut table = serde_json::Map::from_iter([("name".to_owned(), name.into())]);
    table.extend(super::config::public_form(settings));
    table.insert("origin".into(), if *origin == Origin::File { "file" } else { "api" }.into());
    table.insert("health".into(), health);
    table.into()
}

pub(super) fn refuse_if_from_file(what: &str, name: &str, origin: Option<&Origin>) -> Result<(), Refusal> {
    if origin == Some(&Origin::File) {
        return Err(Refusal::Conflict(format!("the {what} `{name}` is in the configuration file; change it there")));
    }
    Ok(())
}
