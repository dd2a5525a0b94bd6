//! Requests to the engine: modules, on-demand queries and events.

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use espial_connectors::records::Decoded;

use super::core::Core;
use super::{Refusal, Runtime};
use crate::engine::{Deployment, Error};
use crate::runtime::config::check_name;
use crate::runtime::entry::{Change, Entry};
use crate::runtime::machine::Outcome;
use crate::runtime::rules::{self, RuleFile};

impl Runtime {
    /// Returns also whether the module is new.
    pub async fn deploy(&self, module: String, epl: String, dry_run: bool) -> Result<(Deployment, bool), Refusal> {
        self.call(move |core| {
            let new = !core.machine().state().modules.contains(&module);
            if new {
                check_name(&module).map_err(Refusal::Invalid)?;
            }
            let deployment =
                if dry_run { core.machine().engine().dry_run(&module, &epl)? } else { deploy(core, module, epl)? };
            Ok((deployment, new))
        })
        .await?
    }

    pub async fn undeploy(&self, module: String) -> Result<(), Refusal> {
        Ok(self.call(move |core| undeploy(core, &module)).await??)
    }

    pub async fn modules(&self) -> Result<Vec<Deployment>, Refusal> {
        self.call(|core| core.machine().engine().modules()).await
    }

    pub async fn execute(&self, epl: String) -> Result<RecordBatch, Refusal> {
        let only_reads = epl.split_whitespace().next().is_some_and(|word| word.eq_ignore_ascii_case("select"));
        let rows = self.call(move |core| {
            if only_reads {
                core.advance(true);
                return core.store.select(&epl);
            }
            match core.change(Change::Execute { epl })? {
                Outcome::Rows(rows) => Ok(rows),
                _ => unreachable!("a query gives rows"),
            }
        });
        Ok(rows.await??)
    }

    pub async fn schema(&self, stream: String) -> Result<SchemaRef, Refusal> {
        Ok(self.call(move |core| core.machine().engine().schema(&stream)).await??)
    }

    /// Returns when the events are on disk.
    pub async fn accept(&self, stream: String, schema: SchemaRef, events: Decoded) -> Result<(), Refusal> {
        self.call(move |core| {
            if core.machine().engine().schema(&stream)? != schema {
                return Err(Refusal::Conflict(format!("the type {stream} changed meanwhile; send the events again")));
            }
            core.accept(stream, events);
            Ok(())
        })
        .await?
    }
}

fn deploy(core: &mut Core, module: String, epl: String) -> Result<Deployment, Error> {
    match core.change(Change::Deploy { module, epl })? {
        Outcome::Deployed(deployment) => {
            let kept = deployment.statements.iter().filter(|statement| statement.kept_state).count();
            let (name, all) = (&deployment.name, deployment.statements.len());
            tracing::info!("deployed `{name}`; {kept} of its {all} statements kept their state");
            Ok(deployment)
        }
        _ => unreachable!("a deployment gives its report"),
    }
}

fn undeploy(core: &mut Core, module: &str) -> Result<(), Error> {
    core.change(Change::Undeploy { module: module.to_owned() })?;
    core.store.record(Entry::RuleFile { module: module.to_owned(), text: None });
    tracing::info!("removed `{module}`");
    Ok(())
}

/// Deploys the files that are new or changed, and removes the modules whose files have gone. Returns the errors.
pub(super) fn load_files(core: &mut Core, files: &[RuleFile]) -> Vec<String> {
    let mut named = BTreeMap::new();
    for file in files {
        if let Some(other) = named.insert(file.module(), file) {
            let (one, other) = (file.path.display(), other.path.display());
            return vec![format!("{other} and {one} would both be the module `{}`; rename one", file.module())];
        }
    }
    let loaded = core.machine().state().rule_files.clone();
    let gone = loaded.keys().filter(|module| !named.contains_key(*module)).map(|module| (module.clone(), None));
    let changed = files.iter().filter(|file| loaded.get(&file.module()) != Some(&file.text));
    let failed = rules::until_settled(gone.chain(changed.map(|file| (file.module(), Some(file)))), |(module, file)| {
        let Some(file) = file else { return undeploy(core, module) };
        for warning in deploy(core, module.clone(), file.text.clone())?.warnings {
            tracing::warn!("{}:{}:{}: {}", file.path.display(), warning.line, warning.column, warning.message);
        }
        core.store.record(Entry::RuleFile { module: module.clone(), text: Some(file.text.clone()) });
        Ok(())
    });
    let explained = failed.into_iter().map(|((module, file), error)| match (file, error) {
        (Some(file), Error::Compile(diagnostic)) => file.locate(&diagnostic, &module),
        (_, error) => error.to_string(),
    });
    explained.collect()
}
