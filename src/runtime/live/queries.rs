//! Requests to the engine: modules, on-demand queries and events.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use espial_connectors::records::Decoded;
use espial_connectors::time;

use super::core::Core;
use super::{Caller, Refusal, Runtime};
use crate::engine::{Deployment, Error};
use crate::runtime::config::check_name;
use crate::runtime::entry::{Change, Entry};
use crate::runtime::machine::Outcome;
use crate::runtime::order::Lane;
use crate::runtime::rules::{self, RuleFile};

/// How far things are behind the wall, in milliseconds.
pub(crate) struct Delays {
    pub clock: i64,
    /// For each source with a time field, its furthest watermark.
    pub sources: Vec<(String, i64)>,
    /// The size of the events that wait for the clock.
    pub waiting_bytes: usize,
}

impl Runtime {
    pub async fn delays(&self) -> Result<Delays, Refusal> {
        self.call(|core| {
            let (machine, wall) = (core.store.machine(), time::now());
            // An idle engine's own time stands, so what counts is how far it may go and whether it has work before that.
            let allowed = core.pacer.read(machine, wall).time.max(machine.engine().now());
            let clock = machine.next_due().map_or(allowed, |due| due.min(allowed));
            let sources = machine.state().intakes.iter().filter_map(|(name, intake)| {
                Some((name.clone(), wall - intake.lanes.values().filter_map(Lane::watermark).max()?))
            });
            Delays { clock: wall - clock, sources: sources.collect(), waiting_bytes: machine.buffer().bytes() }
        })
        .await
    }

    /// Returns also whether the module is new.
    pub async fn deploy(&self, module: String, epl: String, dry_run: bool) -> Result<(Deployment, bool), Refusal> {
        self.change_rules(move |core| {
            let new = is_new(core, &module)?;
            let deployment =
                if dry_run { core.machine().engine().dry_run(&module, &epl)? } else { deploy(core, module, epl)? };
            Ok((deployment, new))
        })
        .await?
    }

    pub async fn undeploy(&self, module: String) -> Result<(), Refusal> {
        Ok(self.change_rules(move |core| undeploy(core, &module)).await??)
    }

    pub async fn modules(&self) -> Result<Vec<Deployment>, Refusal> {
        self.call(|core| core.machine().engine().modules()).await
    }

    pub async fn execute(&self, epl: String, may_write: bool) -> Result<RecordBatch, Refusal> {
        let only_reads = epl.split_whitespace().next().is_some_and(|word| word.eq_ignore_ascii_case("select"));
        if !only_reads && !may_write {
            return Err(Refusal::Forbidden("this token may run only queries that begin with `select`".into()));
        }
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
}

impl Caller {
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

/// Refuses a name that a new module cannot have.
pub(super) fn is_new(core: &Core, module: &str) -> Result<bool, Refusal> {
    let new = !core.machine().state().modules.contains(module);
    if new {
        check_name(module).map_err(Refusal::Invalid)?;
    }
    Ok(new)
}

fn deploy(core: &mut Core, module: String, epl: String) -> Result<Deployment, Error> {
    core.change(Change::Deploy { module, epl }).map(deployed)
}

pub(super) fn deployed(outcome: Outcome) -> Deployment {
    match outcome {
        Outcome::Deployed(deployment) => {
            let kept = deployment.statements.iter().filter(|statement| statement.kept_state).count();
            let (name, all) = (&deployment.name, deployment.statements.len());
            tracing::info!("deployed `{name}`; {kept} of its {all} statements kept their state");
            deployment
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
    let named = match rules::by_module(files) {
        Ok(named) => named,
        Err(clash) => return vec![clash],
    };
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
