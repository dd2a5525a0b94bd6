//! Adds, replaces and removes sinks, and registers them in the journal.

use serde_json::Value;

use super::{Couriers, Refusal, Runtime, api_origin, refuse_if_from_file, stored_settings};
use crate::runtime::config::{Config, SinkSettings, check_name};
use crate::runtime::entry::{Entry, Origin};

impl Runtime {
    /// Returns whether the sink is new. A new sink gets the alerts from now on; a replaced one keeps its place.
    pub async fn put_sink(&self, name: &str, settings: SinkSettings) -> Result<bool, Refusal> {
        check_name(name).map_err(Refusal::Invalid)?;
        settings.permit_from_api(&self.config.allowed_hosts).map_err(Refusal::Forbidden)?;
        let mut sinks = self.sinks.lock().await;
        refuse_if_from_file("sink", name, sinks.origin(name))?;
        let (new, origin) = (sinks.origin(name).is_none(), api_origin(&settings));
        sinks.check(name, &settings)?;
        self.replace_sink(&mut sinks, name, settings, origin).await.map(|()| new)
    }

    pub async fn delete_sink(&self, name: &str) -> Result<(), Refusal> {
        let mut sinks = self.sinks.lock().await;
        let origin = sinks.origin(name).ok_or_else(|| Refusal::NotFound(format!("no sink is named `{name}`")))?;
        refuse_if_from_file("sink", name, Some(origin))?;
        self.remove_sink(&mut sinks, name).await
    }

    pub async fn describe_sinks(&self) -> Vec<Value> {
        self.sinks.lock().await.describe()
    }

    pub(super) async fn configure_sinks(&self, config: &Config, paused: &[&String]) -> Vec<String> {
        let mut sinks = self.sinks.lock().await;
        let mut errors = Vec::new();
        let registered = self.call(|core| core.machine().state().sinks.clone()).await.unwrap_or_default();
        for (name, _) in
            registered.iter().filter(|(name, it)| it.0 == Origin::File && !config.sinks.contains_key(*name))
        {
            if paused.contains(&name) {
                sinks.stop(name);
                continue;
            }
            tracing::info!("removing the sink `{name}`, which the configuration file no longer has");
            errors.extend(self.remove_sink(&mut sinks, name).await.err().map(|refusal| refusal.to_string()));
        }
        for (name, settings) in &config.sinks {
            let started = match sinks.check(name, settings) {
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

    async fn remove_sink(&self, sinks: &mut Couriers, name: &str) -> Result<(), Refusal> {
        sinks.stop(name);
        let name = name.to_owned();
        self.call(move |core| core.store.record(Entry::Sink { name, origin: None })).await
    }

    async fn replace_sink(
        &self,
        sinks: &mut Couriers,
        name: &str,
        settings: SinkSettings,
        origin: Origin,
    ) -> Result<(), Refusal> {
        let (key, registered) = (name.to_owned(), origin.clone());
        let since = self.call(move |core| {
            if core.machine().state().sinks.get(&key).is_none_or(|(origin, _)| *origin != registered) {
                core.store.record(Entry::Sink { name: key.clone(), origin: Some(registered) });
            }
            core.machine().state().sinks[&key].1
        });
        sinks.start(name, settings, origin, since.await?);
        Ok(())
    }
}
