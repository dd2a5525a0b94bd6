//! Registers a node's rule files, and the sources and sinks of its configuration.
//!
//! A node changes only what has changed in its own files since it last read them. So one that restarts with
//! yesterday's files undoes nothing that the API or another node has done.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::brief::Brief;
use super::brokers::Brokers;
use super::registry::{Registry, Terms};
use super::{Node, aside};
use crate::engine::{Engine, Error};
use crate::runtime::config::Config;
use crate::runtime::entry::Origin;
use crate::runtime::live::Refusal;
use crate::runtime::rules::{self, RuleFile};
use crate::runtime::store::{Kind, read_sealed, write_sealed};

/// What the files hold. It is a stored format.
#[derive(Default, Serialize, Deserialize)]
struct Loaded {
    modules: BTreeMap<String, String>,
    sources: BTreeMap<String, Terms>,
    sinks: BTreeSet<String>,
}

impl Loaded {
    fn of(config: &Config, files: &[RuleFile]) -> Result<Loaded, String> {
        let mut sources = BTreeMap::new();
        for (name, settings) in &config.sources {
            let terms = Terms::of(settings).map_err(|cause| format!("source `{name}`: {cause}"))?;
            sources.extend(terms.map(|terms| (name.clone(), terms)));
        }
        let modules = rules::by_module(files)?.into_iter().map(|(module, file)| (module, file.text.clone())).collect();
        Ok(Loaded { modules, sources, sinks: config.sinks.keys().cloned().collect() })
    }

    fn read(path: &Path) -> Result<Loaded, String> {
        match read_sealed(path, Kind::Loaded) {
            Ok(bytes) => postcard::from_bytes(&bytes).map_err(|error| format!("{}: {error}", path.display())),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Loaded::default()),
            Err(error) => Err(error.to_string()),
        }
    }
}

struct Files {
    config: Arc<Config>,
    rules: Vec<RuleFile>,
    before: Loaded,
    now: Loaded,
}

impl Node {
    pub(super) async fn register_files(&self, config: Arc<Config>, rules: Vec<RuleFile>) -> Result<(), Refusal> {
        for (name, settings) in &config.sinks {
            let checked = self.sinks.lock().await.check(name, settings);
            checked.map_err(|refusal| Refusal::Invalid(format!("sink `{name}`: {refusal}")))?;
        }
        let (common, path) = (self.common.clone(), self.brief().front_config().data_dir.join("loaded"));
        let _turn = self.changing.lock().await;
        aside(move || {
            let (before, now) = (Loaded::read(&path), Loaded::of(&config, &rules));
            let files =
                Files { before: before.map_err(Refusal::Invalid)?, now: now.map_err(Refusal::Invalid)?, config, rules };
            let changed = common.brokers.change_registry(|registry| files.register(registry, &common.brokers));
            let (registry, ()) = changed.map_err(|refusal| files.locate(refusal))?;
            common.brief.send_modify(|brief| {
                brief.config = files.config.clone();
                if registry.version > brief.registry.version {
                    brief.registry = registry.into();
                }
            });
            let content = postcard::to_stdvec(&files.now).expect("it can be written to memory");
            write_sealed(&path, Kind::Loaded, &content).map_err(|error| Refusal::Invalid(error.to_string()))
        })
        .await
    }
}

impl Files {
    fn register(&self, registry: &mut Registry, brokers: &Brokers) -> Result<(), Refusal> {
        let Files { config, before, now, .. } = self;
        self.register_modules(registry)?;
        let is_gone = |name: &String| before.sources.contains_key(name) && !now.sources.contains_key(name);
        registry.sources.retain(|name, source| source.origin != Origin::File || !is_gone(name));
        for (name, _) in now.sources.iter().filter(|(name, terms)| before.sources.get(*name) != Some(terms)) {
            registry.put_source(name, &config.sources[name], Origin::File, brokers)?;
        }
        let is_gone = |name: &String| before.sinks.contains(name) && !now.sinks.contains(name);
        registry.sinks.retain(|name, sink| sink.origin != Origin::File || !is_gone(name));
        now.sinks.difference(&before.sinks).try_for_each(|name| registry.put_sink(name, Origin::File, brokers))?;

        let brief = Brief { registry: registry.clone().into(), config: config.clone() };
        brief.check()?;
        let own = config.sources.iter().filter(|(name, _)| !now.sources.contains_key(*name));
        let own = own.map(|(name, source)| ("source", name, source.stream()));
        let replies = config.sinks.iter().filter_map(|(name, sink)| Some(("sink", name, sink.reply_stream()?)));
        own.chain(replies).try_for_each(|(what, name, stream)| {
            brief.check_forwarded(stream).map_err(|cause| Refusal::Invalid(format!("{what} `{name}`: {cause}")))
        })
    }

    fn register_modules(&self, registry: &mut Registry) -> Result<(), Refusal> {
        let (before, now, known) = (&self.before.modules, &self.now.modules, &registry.rule_files);
        let gone = before.keys().filter(|module| !now.contains_key(*module) && known.contains_key(*module));
        let changed =
            now.iter().filter(|(module, text)| ![before, known].iter().any(|it| it.get(*module) == Some(text)));
        let steps =
            Vec::from_iter(gone.map(|module| (module, None)).chain(changed.map(|(module, text)| (module, Some(text)))));
        // The sources' keys may change in the same step, so whether the modules can be divided is asked at the end.
        let mut engine = Engine::new(registry.created);
        registry.modules.iter().try_for_each(|(module, text)| engine.deploy(module, text).map(drop))?;
        let failed = rules::until_settled(steps, |&(module, text)| {
            match text {
                Some(text) => {
                    drop((engine.deploy(module, text)?, registry.rule_files.insert(module.clone(), text.clone())))
                }
                None => drop((engine.undeploy(module)?, registry.rule_files.remove(module))),
            }
            Ok(())
        });
        registry.modules = engine.texts();
        failed.into_iter().next().map_or(Ok(()), |(_, error)| Err(error.into()))
    }

    /// Shows a diagnostic with its file's path.
    fn locate(&self, refusal: Refusal) -> Refusal {
        let Refusal::Engine(Error::Compile(diagnostic)) = &refusal else { return refusal };
        let mut located = self.rules.iter().map(|file| file.locate(diagnostic, &file.module()));
        located.find(|text| *text != diagnostic.rendered).map_or(refusal, Refusal::Invalid)
    }
}
