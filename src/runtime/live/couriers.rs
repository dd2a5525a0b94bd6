//! The sinks that run in this process, each with its thread.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use espial_connectors::kafka::KafkaSink;
use espial_connectors::sink::{Alert, Failure, FileSink, ProgramSink, Replies, Sink, StdoutSink};
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::delivery::{Courier, Delivery};
use super::replies::ProgramReplies;
use super::sink_files::{DeadLetters, FiringFile, Position, Shelf};
use super::{Caller, Refusal, Selection, describe};
use crate::runtime::alert;
use crate::runtime::config::{Config, SinkSettings};
use crate::runtime::entry::Origin;
use crate::runtime::store::Feed;

/// How long sinks that are to stop are waited for. What is left is sent after their next start.
const DRAIN: Duration = Duration::from_secs(10);

pub(in crate::runtime) struct Couriers {
    feed: Feed,
    shelf: Shelf,
    caller: Caller,
    with_removes: watch::Receiver<BTreeSet<String>>,
    allowed_hosts: Vec<String>,
    running: BTreeMap<String, Running>,
    /// Those removed that may still be in a delivery, which a successor of the same name must wait for.
    removed: BTreeMap<String, Courier>,
}

struct Running {
    settings: SinkSettings,
    origin: Origin,
    since: u64,
    courier: Courier,
}

impl Couriers {
    pub(super) fn new(
        feed: Feed,
        shelf: Shelf,
        caller: Caller,
        with_removes: watch::Receiver<BTreeSet<String>>,
        config: &Config,
    ) -> Couriers {
        let (allowed_hosts, running, removed) = (config.allowed_hosts.clone(), BTreeMap::new(), BTreeMap::new());
        Couriers { feed, shelf, caller, with_removes, allowed_hosts, running, removed }
    }

    pub fn origin(&self, name: &str) -> Option<&Origin> {
        self.running.get(name).map(|sink| &sink.origin)
    }

    pub fn names(&self) -> Vec<String> {
        self.running.keys().cloned().collect()
    }

    pub fn describe(&self) -> Vec<Value> {
        let head = self.feed.head();
        self.running
            .iter()
            .map(|(name, it)| describe(name, &it.settings, &it.origin, it.courier.health(head)))
            .collect()
    }

    pub fn check(&self, name: &str, settings: &SinkSettings) -> Result<(), Refusal> {
        self.build(name, settings, 0).map(drop)
    }

    /// Starts a sink in place of any other of its name. `since` is the last alert from before it was first added.
    pub fn start(&mut self, name: &str, settings: SinkSettings, origin: Origin, since: u64) {
        if self
            .running
            .get(name)
            .is_some_and(|old| (&old.settings, &old.origin, old.since) == (&settings, &origin, since))
        {
            return;
        }
        // The configuration may have changed since the API gave these settings.
        let permitted = if origin == Origin::File { Ok(()) } else { settings.permit_from_api(&self.allowed_hosts) };
        let sink = permitted.map_err(Refusal::Forbidden).and_then(|()| self.build(name, &settings, since));
        let delivery = Delivery {
            name: name.to_owned(),
            sink: sink.unwrap_or_else(|refusal| Box::new(Unusable(refusal.to_string()))),
            selection: Selection::new(settings.statements()),
            skips_removes: settings.is_bare(),
            pace: settings.pace(),
            feed: self.feed.clone(),
            position: Position::new(self.shelf.position(name), since),
            dead_letters: DeadLetters {
                path: settings.dead_letter().map_or_else(|| self.shelf.dead_letters(name), Into::into),
                is_own: settings.dead_letter().is_none(),
            },
        };
        let predecessor = self.running.remove(name).map(|old| old.courier).or_else(|| self.removed.remove(name));
        self.running.insert(name.to_owned(), Running { settings, origin, since, courier: delivery.start(predecessor) });
    }

    pub fn stop(&mut self, name: &str) {
        self.removed.retain(|_, courier| !courier.has_ended());
        if let Some(Running { courier, .. }) = self.running.remove(name) {
            courier.recall();
            self.removed.insert(name.to_owned(), courier);
        }
    }

    /// Whether all that were stopped have ended.
    pub fn is_quiet(&self) -> bool {
        self.removed.values().all(Courier::has_ended)
    }

    /// Stops the chosen sinks after the delivery that each is in.
    pub fn recall(&mut self, is_chosen: fn(&SinkSettings) -> bool) -> impl Future<Output = ()> + use<> {
        let chosen = Vec::from_iter(self.running.extract_if(.., |_, sink| is_chosen(&sink.settings)));
        chosen.iter().for_each(|(_, sink)| sink.courier.recall());
        await_ends(chosen)
    }

    /// Waits until the sinks have delivered all of a log that has ended.
    pub fn drain(&mut self) -> impl Future<Output = ()> + use<> {
        await_ends(std::mem::take(&mut self.running))
    }

    /// Connects to nothing, so it also serves to check settings.
    fn build(&self, name: &str, settings: &SinkSettings, since: u64) -> Result<Box<dyn Sink>, Refusal> {
        fn boxed(sink: Result<impl Sink + 'static, String>) -> Result<Box<dyn Sink>, Refusal> {
            Ok(Box::new(sink.map_err(Refusal::Invalid)?))
        }
        let (origin, bare) = (self.feed.origin(), settings.is_bare());
        match settings {
            SinkSettings::Stdout(_) => Ok(Box::new(StdoutSink { bare })),
            SinkSettings::File(file) => {
                Ok(Box::new(FileSink { path: file.path.clone(), line_start: alert::line_start(origin), bare }))
            }
            SinkSettings::Kafka(kafka) => boxed(kafka.cluster().and_then(|cluster| {
                Ok(KafkaSink::new(cluster, kafka.topic.clone(), format!("espial-{origin}-{name}"), kafka.key()?, bare))
            })),
            SinkSettings::Webhook(webhook) => boxed(webhook.build(name)),
            SinkSettings::Alertmanager(alertmanager) => boxed(alertmanager.build(Box::new(FiringFile {
                file: self.shelf.firing(name),
                since,
                selection: Selection::new(settings.statements()),
                with_removes: self.with_removes.clone(),
            }))),
            SinkSettings::Syslog(syslog) => boxed(syslog.build()),
            SinkSettings::Program(program) => boxed(program.timeout().and_then(|timeout| {
                let folder = std::path::absolute(program.folder.as_deref().unwrap_or(".".as_ref()));
                let (folder, named) = (folder.map_err(|error| format!("folder: {error}"))?, &program.command[0]);
                Ok(ProgramSink {
                    program: if named.contains('/') { folder.join(named).components().collect() } else { named.into() },
                    arguments: program.command[1..].to_vec(),
                    folder,
                    environment: program.environment.clone().unwrap_or_default(),
                    timeout,
                    bare,
                    replies: program.stream.clone().map(|stream| self.replies(name, stream)),
                    executor: Handle::current(),
                })
            })),
        }
    }

    fn replies(&self, name: &str, stream: String) -> Box<dyn Replies> {
        let (sink, caller, handle) = (name.to_owned(), self.caller.clone(), Handle::current());
        Box::new(ProgramReplies { sink, stream, caller, handle, accepted: 0, rejected: 0 })
    }
}

async fn await_ends(sinks: impl IntoIterator<Item = (String, Running)>) {
    let deadline = tokio::time::Instant::now() + DRAIN;
    for (name, sink) in sinks {
        if tokio::time::timeout_at(deadline, sink.courier.ended()).await.is_err() {
            tracing::warn!("sink `{name}` did not finish; it will go on after the next start");
        }
    }
}

/// Stands for a stored sink whose settings are now refused, and says why.
struct Unusable(String);

impl Sink for Unusable {
    fn open(&mut self) -> Result<Option<u64>, String> {
        Err(self.0.clone())
    }

    fn deliver(&mut self, _: &[Alert<'_>]) -> Result<(), Failure> {
        Err(Failure::not_ready(self.0.clone()))
    }
}
