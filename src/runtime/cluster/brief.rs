//! The registry beside this node's configuration file, which holds the settings that the registry must not.

use std::sync::Arc;

use super::registry::{Registry, Terms};
use crate::runtime::config::{ClusterSettings, Config, SinkSettings, SourceSettings};
use crate::runtime::entry::Origin;
use crate::runtime::live::stored_settings;

#[derive(Clone)]
pub(super) struct Brief {
    pub registry: Arc<Registry>,
    pub config: Arc<Config>,
}

impl Brief {
    pub fn cluster(&self) -> &ClusterSettings {
        self.config.cluster.as_ref().expect("a node keeps the cluster that it started with")
    }

    /// A registered source as it was given.
    pub fn given_source(&self, name: &str) -> Result<SourceSettings, String> {
        let shared = &self.registry.sources[name];
        if let Some(stored) = stored_settings::<SourceSettings>(name, &shared.origin) {
            let (_, settings) = stored?;
            return settings.permit_from_api(&self.config.allowed_hosts).map(|()| settings);
        }
        match self.config.sources.get(name) {
            Some(own) if Terms::of(own)?.as_ref() == Some(&shared.terms) => Ok(own.clone()),
            _ => Err(format!("this node's configuration lacks the source `{name}` as another node's has it")),
        }
    }

    /// A registered source as it is run.
    pub fn source(&self, name: &str) -> Result<SourceSettings, String> {
        match self.given_source(name)? {
            SourceSettings::Kafka(kafka) => kafka.within(self.cluster()).map(SourceSettings::Kafka),
            other => Ok(other),
        }
    }

    pub fn sink(&self, name: &str) -> Result<SinkSettings, String> {
        match &self.registry.sinks[name].origin {
            Origin::File => {
                let own = self.config.sinks.get(name).cloned();
                own.ok_or_else(|| {
                    format!("this node's configuration lacks the sink `{name}`, which another node's has")
                })
            }
            origin => stored_settings(name, origin).expect("it is the API's").map(|(_, settings)| settings),
        }
    }

    /// For each source that takes forwarded events, the sink that writes them.
    pub fn forwarders(&self) -> impl Iterator<Item = (&String, SinkSettings)> {
        self.registry.sources.keys().filter_map(|name| match self.source(name) {
            Ok(SourceSettings::Kafka(kafka)) => Some((name, kafka.forwarder()?)),
            _ => None,
        })
    }

    /// Whether events of a type that a node receives have somewhere to go.
    pub fn check_forwarded(&self, stream: &str) -> Result<(), String> {
        if self.forwarders().any(|(_, sink)| sink.statements() == [stream]) {
            return Ok(());
        }
        Err(format!("a cluster's rules read only Kafka; give it a source of `{stream}` with `forward = true`"))
    }

    /// The front runs the node's own sources and those of tables, and its sinks are the forwarders.
    pub fn front_config(&self) -> Config {
        let mut config = Config::clone(&self.config);
        config.data_dir.push(format!("cluster-{}", self.registry.id));
        config.sources.retain(|_, settings| matches!(Terms::of(settings), Ok(None)));
        let tables = self.registry.sources.iter().filter(|(_, source)| matches!(source.terms, Terms::Table { .. }));
        config.sources.extend(tables.filter_map(|(name, _)| Some((name.clone(), self.source(name).ok()?))));
        config.sinks = self.forwarders().map(|(name, sink)| (name.clone(), sink)).collect();
        config
    }
}
