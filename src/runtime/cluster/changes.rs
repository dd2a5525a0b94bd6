//! Changes of the registry that the API asks for, and the checks that every change must pass.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::brief::Brief;
use super::brokers::Brokers;
use super::registry::{Registry, SharedSink, SharedSource, Terms};
use super::{Node, aside};
use crate::engine::{Deployment, Engine};
use crate::runtime::config::{SinkSettings, SourceSettings, check_name};
use crate::runtime::entry::Origin;
use crate::runtime::live::{Caller, Refusal, api_origin, refuse_if_from_file};
use crate::runtime::rules;

/// How long an answer waits for every partition to run the change.
const SPREADING: Duration = Duration::from_secs(5);

impl Node {
    /// Returns once this node, and as a rule every partition, has taken the change up.
    async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        edit: impl Fn(&mut Registry, &Brokers) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (common, config, turn) = (self.common.clone(), self.brief().config, self.changing.lock().await);
        let (registry, outcome) = aside(move || {
            common.brokers.change_registry(|registry| {
                let outcome = edit(registry, &common.brokers)?;
                Brief { registry: registry.clone().into(), config: config.clone() }.check().map(|()| outcome)
            })
        })
        .await?;
        let (version, count) = (registry.version, registry.partitions.unwrap_or(0));
        self.common.learn(registry);
        drop(turn);
        self.come_into_line().await.iter().for_each(|error| tracing::error!("{error}"));
        let mut roster = self.common.roster.subscribe();
        let spread =
            roster.wait_for(|all| all.values().filter(|(status, _)| status.version >= version).count() == count);
        tokio::time::timeout(SPREADING, spread).await.ok();
        Ok(outcome)
    }

    /// Returns also whether the module is new.
    pub async fn deploy(
        self: &Arc<Self>,
        module: String,
        epl: String,
        dry_run: bool,
    ) -> Result<(Deployment, bool), Refusal> {
        let deploy = move |registry: &mut Registry| {
            let new = registry.modules.iter().all(|(name, _)| *name != module);
            if new {
                check_name(&module).map_err(Refusal::Invalid)?;
            }
            let mut planner = registry.planner()?;
            let deployment = planner.deploy(&module, &epl)?;
            registry.modules = planner.texts();
            Ok((deployment, new))
        };
        if !dry_run {
            return self.change(move |registry, _| deploy(registry)).await;
        }
        let mut brief = self.brief();
        aside(move || deploy(Arc::make_mut(&mut brief.registry)).and_then(|outcome| brief.check().map(|()| outcome)))
            .await
    }

    pub async fn undeploy(self: &Arc<Self>, module: String) -> Result<(), Refusal> {
        self.change(move |registry, _| {
            let mut planner = registry.planner()?;
            planner.undeploy(&module)?;
            registry.modules = planner.texts();
            registry.rule_files.remove(&module);
            Ok(())
        })
        .await
    }

    /// Where events of a type that is forwarded are given in.
    pub async fn intake(&self, stream: &str) -> Result<&Caller, Refusal> {
        self.front.caller.schema(stream.to_owned()).await?;
        self.brief().check_forwarded(stream).map(|()| &self.front.caller).map_err(Refusal::Conflict)
    }

    /// A Kafka source is the whole cluster's, and a listener this node's. Returns whether the source is new.
    pub async fn put_source(self: &Arc<Self>, name: &str, settings: SourceSettings) -> Result<bool, Refusal> {
        let (brief, name) = (self.brief(), name.to_owned());
        check_name(&name).map_err(Refusal::Invalid)?;
        settings.permit_from_api(&brief.config.allowed_hosts).map_err(Refusal::Forbidden)?;
        let (is_shared, terms) =
            (brief.registry.sources.contains_key(&name), Terms::of(&settings).map_err(Refusal::Invalid)?);
        let is_listener =
            !is_shared && self.front.describe_sources().await?.iter().any(|source| source["name"] == name);
        if if terms.is_some() { is_listener } else { is_shared } {
            return Err(Refusal::Conflict(format!(
                "a listener and a Kafka source cannot replace each other; remove `{name}`"
            )));
        }
        if terms.is_none() {
            brief.check_forwarded(settings.stream()).map_err(Refusal::Conflict)?;
            return self.front.put_source(&name, settings).await;
        }
        self.change(move |registry, brokers| {
            let before = registry.sources.get(&name).map(|source| source.origin.clone());
            refuse_if_from_file("source", &name, before.as_ref())?;
            registry.put_source(&name, &settings, api_origin(&settings), brokers).map(|()| before.is_none())
        })
        .await
    }

    /// One from a file can be removed through a node whose own file lacks it.
    pub async fn delete_source(self: &Arc<Self>, name: &str) -> Result<(), Refusal> {
        let (brief, name) = (self.brief(), name.to_owned());
        if !brief.registry.sources.contains_key(&name) {
            return self.front.delete_source(&name).await;
        }
        refuse_if_from_file("source", &name, brief.config.sources.get(&name).map(|_| &Origin::File))?;
        self.change(move |registry, _| Ok(registry.sources.remove(&name))).await.map(drop)
    }

    /// Returns whether the sink is new.
    pub async fn put_sink(self: &Arc<Self>, name: &str, settings: SinkSettings) -> Result<bool, Refusal> {
        let name = name.to_owned();
        check_name(&name).map_err(Refusal::Invalid)?;
        settings.permit_from_api(&self.brief().config.allowed_hosts).map_err(Refusal::Forbidden)?;
        self.sinks.lock().await.check(&name, &settings)?;
        self.change(move |registry, brokers| {
            let before = registry.sinks.get(&name).map(|sink| sink.origin.clone());
            refuse_if_from_file("sink", &name, before.as_ref())?;
            registry.put_sink(&name, api_origin(&settings), brokers).map(|()| before.is_none())
        })
        .await
    }

    pub async fn delete_sink(self: &Arc<Self>, name: &str) -> Result<(), Refusal> {
        let name = name.to_owned();
        refuse_if_from_file("sink", &name, self.brief().config.sinks.get(&name).map(|_| &Origin::File))?;
        self.change(move |registry, _| {
            registry
                .sinks
                .remove(&name)
                .map(drop)
                .ok_or_else(|| Refusal::NotFound(format!("no sink is named `{name}`")))
        })
        .await
    }
}

impl Registry {
    /// A source that is replaced keeps its offsets.
    pub(super) fn put_source(
        &mut self,
        name: &str,
        settings: &SourceSettings,
        origin: Origin,
        brokers: &Brokers,
    ) -> Result<(), Refusal> {
        let refuse = |cause: String| Refusal::Invalid(format!("source `{name}`: {cause}"));
        let Some(terms) = Terms::of(settings).map_err(refuse)? else { return Ok(()) };
        let kept = self
            .sources
            .remove(name)
            .filter(|old| std::mem::discriminant(&old.terms) == std::mem::discriminant(&terms));
        let (added, mut starts) = kept.map_or((self.version + 1, BTreeMap::new()), |old| (old.added, old.starts));
        if let SourceSettings::Kafka(kafka) = settings {
            let topics = &kafka.topics;
            starts
                .retain(|lane, _| lane.rsplit_once('/').is_some_and(|(topic, _)| topics.iter().any(|it| it == topic)));
            for topic in topics {
                let count = brokers.topics.partitions(topic).map_err(Refusal::Unavailable)?;
                if count == 0 {
                    return Err(refuse(format!("the topic `{topic}` does not exist; create it first")));
                }
                if settings.is_table() {
                    continue;
                }
                let all = *self.partitions.get_or_insert(count);
                if all != count {
                    return Err(refuse(format!("`{topic}` has {count} partitions, and the cluster's topics {all}")));
                }
                for partition in 0..count {
                    let held = brokers.topics.offsets(topic, partition).map_err(Refusal::Unavailable)?;
                    let first = if kafka.starts_earliest() { held.start } else { held.end };
                    starts.entry(format!("{topic}/{partition}")).or_insert(first);
                }
            }
        }
        self.sources.insert(name.to_owned(), SharedSource { origin, terms, added, starts });
        Ok(())
    }

    /// A new sink gets the alerts from now on, and a replaced one keeps its place.
    pub(super) fn put_sink(&mut self, name: &str, origin: Origin, brokers: &Brokers) -> Result<(), Refusal> {
        let since = match self.sinks.get(name) {
            Some(old) => old.since,
            None => brokers.topics.offsets(&brokers.alerts, 0).map_err(Refusal::Unavailable)?.end as u64,
        };
        self.sinks.insert(name.to_owned(), SharedSink { origin, since });
        Ok(())
    }
}

impl Brief {
    /// Whether the sources fit the modules, and the modules can be divided by the sources' keys.
    pub(super) fn check(&self) -> Result<(), Refusal> {
        let planner = self.registry.planner()?;
        for name in self.registry.sources.keys() {
            self.check_source(name, &planner).map_err(|cause| Refusal::Invalid(format!("source `{name}`: {cause}")))?;
        }
        let mut forwarded = std::collections::BTreeSet::new();
        match self.forwarders().find(|(_, sink)| !forwarded.insert(sink.statements())) {
            Some((name, _)) => Err(Refusal::Invalid(format!("source `{name}`: another of its type has `forward` too"))),
            None => Ok(()),
        }
    }

    fn check_source(&self, name: &str, planner: &Engine) -> Result<(), String> {
        let schema = match &self.registry.sources[name].terms {
            Terms::Table { table } => planner.table_schema(table).map_err(|error| rules::explain(&error))?,
            Terms::Stream { stream, keyed_by, .. } => {
                let schema = planner.schema(stream).map_err(|error| rules::explain(&error))?;
                schema.index_of(keyed_by).map_err(|_| format!("keyed_by: `{stream}` has no field `{keyed_by}`"))?;
                if let Some(other) = self.registry.keys().streams.get(stream).filter(|other| *other != keyed_by) {
                    return Err(format!("another source of `{stream}` is keyed by `{other}`"));
                }
                schema
            }
        };
        // What is only in another node's file has been checked there.
        if self.given_source(name).is_err() {
            return Ok(());
        }
        let settings = self.source(name)?;
        if let SourceSettings::Kafka(kafka) = &settings {
            kafka.cluster()?;
            kafka.unpacking()?;
            if let Some(field) = kafka.time_field.as_ref().filter(|it| kafka.forwards() && schema.index_of(it).is_err())
            {
                return Err(format!("forwarded events have only the declared fields, and `{field}` is not one"));
            }
        }
        settings.decoding(schema).map(drop)
    }
}
