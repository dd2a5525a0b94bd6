//! Starts, replaces and stops sources.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use espial_connectors::kafka::{KafkaSource, KafkaTable};
use serde_json::{Value, json};
use tokio::task::JoinHandle;

use super::core::Core;
use super::{Refusal, Runtime, api_origin, describe, refuse_if_from_file, stored_settings};
use crate::runtime::config::{Config, SourceSettings, check_name};
use crate::runtime::entry::Origin;

/// How long a start waits to learn whether a source can connect.
const FIRST_CONTACT: Duration = Duration::from_secs(10);

pub(super) struct Source {
    settings: SourceSettings,
    origin: Origin,
    /// A listener's task, which ends when its ports are free, and the addresses that it got.
    listener: Option<(JoinHandle<()>, Value)>,
    /// Why it is not running.
    failure: Option<String>,
}

type Sources = BTreeMap<String, Source>;

/// The sources that the API added.
pub(super) fn stored(core: &Core) -> Result<BTreeMap<String, SourceSettings>, String> {
    core.machine().state().sources.iter().filter_map(|(name, origin)| stored_settings(name, origin)).collect()
}

impl Runtime {
    /// Returns whether the source is new.
    pub async fn put_source(&self, name: &str, settings: SourceSettings) -> Result<bool, Refusal> {
        check_name(name).map_err(Refusal::Invalid)?;
        settings.permit_from_api(&self.config.allowed_hosts).map_err(Refusal::Forbidden)?;
        let mut sources = self.sources.lock().await;
        refuse_if_from_file("source", name, sources.get(name).map(|source| &source.origin))?;
        let (new, origin) = (!sources.contains_key(name), api_origin(&settings));
        self.replace_source(&mut sources, name, settings, origin).await?;
        drop(sources);
        // What is written to a topic after the answer must not be missed.
        self.await_connections(Some(name)).await;
        Ok(new)
    }

    pub async fn delete_source(&self, name: &str) -> Result<(), Refusal> {
        let mut sources = self.sources.lock().await;
        let source = sources.get(name).ok_or_else(|| Refusal::NotFound(format!("no source is named `{name}`")))?;
        refuse_if_from_file("source", name, Some(&source.origin))?;
        self.remove_source(&mut sources, name).await
    }

    pub async fn describe_sources(&self) -> Result<Vec<Value>, Refusal> {
        let sources = self.sources.lock().await;
        let asked: Vec<_> = sources.iter().map(|(name, source)| (name.clone(), source.failure.clone())).collect();
        let healths =
            self.call(|core| Vec::from_iter(asked.into_iter().map(|(name, failure)| core.health(&name, failure))));
        let described = sources.iter().zip(healths.await?).map(|((name, source), mut health)| {
            if let Some((_, addresses)) = &source.listener {
                health["listening"] = addresses.clone();
            }
            describe(name, &source.settings, &source.origin, health)
        });
        Ok(described.collect())
    }

    pub(super) async fn configure_sources(&self, config: &Config) -> Vec<String> {
        let mut sources = self.sources.lock().await;
        let mut errors = Vec::new();
        let registered = self.call(|core| core.machine().state().sources.clone()).await.unwrap_or_default();
        for (name, _) in
            registered.iter().filter(|(name, it)| **it == Origin::File && !config.sources.contains_key(*name))
        {
            tracing::info!("removing the source `{name}`, which the configuration file no longer has");
            errors.extend(self.remove_source(&mut sources, name).await.err().map(|refusal| refusal.to_string()));
        }
        // Tables come first, so that no event finds one empty.
        let (tables, others): (Vec<_>, Vec<_>) = config.sources.iter().partition(|(_, settings)| settings.is_table());
        for (name, settings) in tables.into_iter().chain(others) {
            let started = self.replace_source(&mut sources, name, settings.clone(), Origin::File).await;
            errors.extend(started.err().map(|refusal| format!("source `{name}`: {refusal}")));
        }
        errors
    }

    /// One that cannot start is shown as down, since only a running server's API can mend or remove it.
    pub(super) async fn resume_sources(&self) -> Result<(), Refusal> {
        let mut sources = self.sources.lock().await;
        for (name, settings) in self.call(|core| stored(core)).await?.map_err(Refusal::Invalid)? {
            let origin = api_origin(&settings);
            let started = match settings.permit_from_api(&self.config.allowed_hosts) {
                Ok(()) => self.launch(&name, &settings, &origin).await,
                Err(cause) => Err(Refusal::Forbidden(cause)),
            };
            let failure = started.as_ref().err().map(Refusal::to_string);
            failure.iter().for_each(|failure| tracing::error!("source `{name}` cannot start: {failure}"));
            sources.insert(name, Source { settings, origin, listener: started.unwrap_or(None), failure });
        }
        Ok(())
    }

    pub(super) async fn await_connections(&self, only: Option<&str>) {
        let started = Instant::now();
        while started.elapsed() < FIRST_CONTACT {
            let only = only.map(str::to_owned);
            if !self.call(move |core| core.is_connecting(only.as_deref())).await.unwrap_or(false) {
                return;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    pub(super) async fn stop_sources(&self) {
        let mut sources = self.sources.lock().await;
        self.call(|core| core.attached.keys().for_each(|name| core.tell_to_stop(name))).await.ok();
        for (task, _) in sources.values_mut().filter_map(|source| source.listener.take()) {
            task.await.ok();
        }
    }

    async fn remove_source(&self, sources: &mut Sources, name: &str) -> Result<(), Refusal> {
        if let Some(mut source) = sources.remove(name) {
            self.close_listener(name, &mut source).await?;
        }
        let name = name.to_owned();
        self.call(move |core| core.detach(&name)).await
    }

    /// If the new source cannot start, the old one goes on.
    async fn replace_source(
        &self,
        sources: &mut Sources,
        name: &str,
        settings: SourceSettings,
        origin: Origin,
    ) -> Result<(), Refusal> {
        let mut old = sources.get_mut(name);
        if old.as_ref().is_some_and(|old| old.settings == settings && old.origin == origin && old.failure.is_none()) {
            return Ok(());
        }
        let checked = settings.clone();
        self.call(move |core| core.orders_for(&checked).map(drop)).await??;
        let closed = match &mut old {
            Some(old) => self.close_listener(name, old).await?,
            None => false,
        };
        let launched = self.launch(name, &settings, &origin).await;
        if let Some(old) = old.filter(|_| closed && launched.is_err()) {
            match self.launch(name, &old.settings, &old.origin).await {
                Ok(listener) => old.listener = listener,
                Err(refusal) => old.failure = Some(refusal.to_string()),
            }
        }
        sources.insert(name.to_owned(), Source { settings, origin, listener: launched?, failure: None });
        Ok(())
    }

    /// Waits until what the listener had received is passed on. Returns whether there was one.
    async fn close_listener(&self, name: &str, source: &mut Source) -> Result<bool, Refusal> {
        let Some((task, _)) = source.listener.take() else { return Ok(false) };
        let name = name.to_owned();
        self.call(move |core| core.tell_to_stop(&name)).await?;
        task.await.ok();
        Ok(true)
    }

    async fn launch(
        &self,
        name: &str,
        settings: &SourceSettings,
        origin: &Origin,
    ) -> Result<Option<(JoinHandle<()>, Value)>, Refusal> {
        let (owned_name, owned_settings, origin) = (name.to_owned(), settings.clone(), origin.clone());
        let attach = self.call(move |core| {
            let outlet = core.attach(&owned_name, owned_settings, origin)?;
            let intake = core.machine().state().intakes.get(&owned_name);
            Ok::<_, Refusal>((outlet, intake.map(|intake| intake.offsets.clone()).unwrap_or_default()))
        });
        match settings {
            SourceSettings::Syslog(syslog) => {
                let listener = syslog.bind().await.map_err(Refusal::Conflict)?;
                let addresses = json!(listener.addresses());
                Ok(Some((tokio::spawn(listener.run(attach.await??.0)), addresses)))
            }
            SourceSettings::Snmp(snmp) => {
                let listener = snmp.bind().await.map_err(Refusal::Conflict)?;
                let addresses = json!({ "udp": listener.address() });
                Ok(Some((tokio::spawn(listener.run(attach.await??.0)), addresses)))
            }
            SourceSettings::File(file) => {
                let (outlet, offsets) = attach.await??;
                let follower = file.follower(&offsets);
                std::thread::spawn(move || follower.run(&outlet));
                Ok(None)
            }
            SourceSettings::Table(table) => {
                let (file, (outlet, _)) = (table.file(), attach.await??);
                std::thread::spawn(move || file.run(&outlet));
                self.await_connections(Some(name)).await;
                Ok(None)
            }
            SourceSettings::Kafka(kafka) => {
                let cluster = kafka.cluster().map_err(Refusal::Invalid)?;
                let unpacking = kafka.unpacking().map_err(Refusal::Invalid)?;
                let (outlet, offsets) = attach.await??;
                if settings.is_table() {
                    let table = KafkaTable { cluster, unpacking, topic: kafka.topics[0].clone() };
                    std::thread::spawn(move || table.run(&outlet));
                    self.await_connections(Some(name)).await;
                    return Ok(None);
                }
                let source = KafkaSource {
                    cluster,
                    unpacking,
                    topics: kafka.topics.clone(),
                    from_earliest: kafka.starts_earliest(),
                    offsets,
                    slice: None,
                };
                std::thread::spawn(move || source.run(&outlet));
                Ok(None)
            }
        }
    }
}
