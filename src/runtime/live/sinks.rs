//! Starts, replaces and stops sinks.

use std::collections::BTreeMap;
use std::time::Duration;

use espial_connectors::kafka::KafkaSink;
use espial_connectors::sink::{Alert, Failure, FileSink, ProgramSink, Replies, Sink, StdoutSink};
use serde_json::Value;
use tokio::runtime::Handle;

use super::delivery::{Courier, Delivery};
use super::replies::ProgramReplies;
use super::sink_files::{self, DeadLetters, FiringFile, Position};
use super::{Refusal, Runtime, Selection, api_origin, describe, refuse_if_from_file, stored_settings};
use crate::runtime::alert;
use crate::runtime::config::{Config, SinkSettings, check_name};
use crate::runtime::entry::{Entry, Origin};

/// How long a stopping server waits for its sinks. What is left is sent after the next start.
const DRAIN: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Sinks {
    running: BTreeMap<String, Running>,
    /// Those removed that may still be in a delivery, which a successor of the same name must wait for.
    removed: BTreeMap<String, Courier>,
}

struct Running {
    settings: SinkSettings,
    origin: Origin,
    courier: Courier,
}

impl Runtime {
    /// Returns whether the sink is new. A new sink gets the alerts from now on; a replaced one keeps its place.
    pub async fn put_sink(&self, name: &str, settings: SinkSettings) -> Result<bool, Refusal> {
        check_name(name).map_err(Refusal::Invalid)?;
        settings.permit_from_api(&self.config.allowed_hosts).map_err(Refusal::Forbidden)?;
        let mut sinks = self.sinks.lock().await;
        refuse_if_from_file("sink", name, sinks.running.get(name).map(|sink| &sink.origin))?;
        let (new, origin) = (!sinks.running.contains_key(name), api_origin(&settings));
        self.build_sink(name, &settings, 0)?;
        self.replace_sink(&mut sinks, name, settings, origin).await.map(|()| new)
    }

    pub async fn delete_sink(&self, name: &str) -> Result<(), Refusal> {
        let mut sinks = self.sinks.lock().await;
        let sink = sinks.running.get(name).ok_or_else(|| Refusal::NotFound(format!("no sink is named `{name}`")))?;
        refuse_if_from_file("sink", name, Some(&sink.origin))?;
        self.remove_sink(&mut sinks, name).await
    }

    pub async fn describe_sinks(&self) -> Vec<Value> {
        let sinks = self.sinks.lock().await;
        let head = self.feed.head();
        sinks
            .running
            .iter()
            .map(|(name, it)| describe(name, &it.settings, &it.origin, it.courier.health(head)))
            .collect()
    }

    pub(super) async fn configure_sinks(&self, config: &Config) -> Vec<String> {
        let mut sinks = self.sinks.lock().await;
        let mut errors = Vec::new();
        let registered = self.call(|core| core.machine().state().sinks.clone()).await.unwrap_or_default();
        for (name, _) in
            registered.iter().filter(|(name, it)| it.0 == Origin::File && !config.sinks.contains_key(*name))
        {
            tracing::info!("removing the sink `{name}`, which the configuration file no longer has");
            errors.extend(self.remove_sink(&mut sinks, name).await.err().map(|refusal| refusal.to_string()));
        }
        for (name, settings) in &config.sinks {
            let started = match self.build_sink(name, settings, 0).map(drop) {
                Ok(()) => self.replace_sink(&mut sinks, name, settings.clone(), Origin::File).await,
                Err(refusal) => Err(refusal),
            };
            errors.extend(started.err().map(|refusal| format!("sink `{name}`: {refusal}")));
        }
        errors
    }

    /// One that cannot start is shown as down, since only a running server's API can mend or remove it.
    pub(super) async fn resume_sinks(&self) -> Result<(), Refusal> {
        let mut sinks = self.sinks.lock().await;
        let registered = self.call(|core| core.machine().state().sinks.clone()).await?;
        for stored in registered.iter().filter_map(|(name, (origin, _))| stored_settings(name, origin)) {
            let (name, settings): (String, SinkSettings) = stored.map_err(Refusal::Invalid)?;
            let origin = api_origin(&settings);
            self.replace_sink(&mut sinks, &name, settings, origin).await?;
        }
        Ok(())
    }

    /// A program's reply can be stored only while the engine runs.
    pub(super) async fn stop_sinks_that_reply(&self) {
        let replies = |it: &Running| matches!(&it.settings, SinkSettings::Program(program) if program.stream.is_some());
        let replying = Vec::from_iter(self.sinks.lock().await.running.extract_if(.., |_, sink| replies(sink)));
        replying.iter().for_each(|(_, sink)| sink.courier.recall());
        await_ends(replying).await;
    }

    pub(super) async fn drain_sinks(&self) {
        let running = std::mem::take(&mut self.sinks.lock().await.running);
        await_ends(running).await;
    }

    /// Connects to nothing, so it also serves to check settings. `since` is the last alert from before the sink.
    fn build_sink(&self, name: &str, settings: &SinkSettings, since: u64) -> Result<Box<dyn Sink>, Refusal> {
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
                path: sink_files::path(&self.config.data_dir, name, "firing"),
                since,
                selection: Selection::new(settings.statements()),
                with_removes: self.with_removes.subscribe(),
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

    async fn remove_sink(&self, sinks: &mut Sinks, name: &str) -> Result<(), Refusal> {
        sinks.removed.retain(|_, courier| !courier.has_ended());
        if let Some(Running { courier, .. }) = sinks.running.remove(name) {
            courier.recall();
            sinks.removed.insert(name.to_owned(), courier);
        }
        let name = name.to_owned();
        self.call(move |core| core.store.record(Entry::Sink { name, origin: None })).await
    }

    async fn replace_sink(
        &self,
        sinks: &mut Sinks,
        name: &str,
        settings: SinkSettings,
        origin: Origin,
    ) -> Result<(), Refusal> {
        if sinks.running.get(name).is_some_and(|old| old.settings == settings && old.origin == origin) {
            return Ok(());
        }
        let (key, registered) = (name.to_owned(), origin.clone());
        let since = self.call(move |core| {
            if core.machine().state().sinks.get(&key).is_none_or(|(origin, _)| *origin != registered) {
                core.store.record(Entry::Sink { name: key.clone(), origin: Some(registered) });
            }
            core.machine().state().sinks[&key].1
        });
        let (since, data_dir) = (since.await?, &self.config.data_dir);
        // The configuration may have changed since the API gave these settings.
        let permitted =
            if origin == Origin::File { Ok(()) } else { settings.permit_from_api(&self.config.allowed_hosts) };
        let sink = permitted.map_err(Refusal::Forbidden).and_then(|()| self.build_sink(name, &settings, since));
        let delivery = Delivery {
            name: name.to_owned(),
            sink: sink.unwrap_or_else(|refusal| Box::new(Unusable(refusal.to_string()))),
            selection: Selection::new(settings.statements()),
            skips_removes: settings.is_bare(),
            pace: settings.pace(),
            feed: self.feed.clone(),
            position: Position::new(sink_files::path(data_dir, name, "position"), since),
            dead_letters: DeadLetters {
                path: settings.dead_letter().map_or_else(|| sink_files::path(data_dir, name, "dead"), Into::into),
                is_own: settings.dead_letter().is_none(),
            },
        };
        let predecessor = sinks.running.remove(name).map(|old| old.courier).or_else(|| sinks.removed.remove(name));
        sinks.running.insert(name.to_owned(), Running { settings, origin, courier: delivery.start(predecessor) });
        Ok(())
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
