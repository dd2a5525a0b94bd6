//! The engine: a deterministic state machine. Batches, clock advances and deployments go in, and batches of results
//! come out. It has no I/O, no wall clock, and no answer that depends on a hash.

mod accumulator;
mod alarms;
mod collections;
mod commons;
mod context;
mod delta;
mod deploy;
mod diagnosis;
mod dispatch;
mod early_filters;
mod evidence;
mod feed;
mod fill;
mod graph;
mod groups;
mod instance;
mod intake;
mod join;
mod lookahead;
mod outbox;
mod pattern;
mod query;
mod reach;
mod recognize;
mod report;
mod routing;
mod scale;
mod select;
mod share;
mod snapshot;
mod spare;
mod statement;
mod store;
mod subquery;
mod supervision;
mod switches;
#[cfg(test)]
mod tests;
mod trigger;
mod turns;
mod window;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
pub(crate) use diagnosis::ModelPicture;
pub(crate) use intake::Input;
pub use outbox::{Kind, Results};
pub use report::Deployment;
pub(crate) use report::StatementReport;
pub(crate) use share::{Export, Share};
#[cfg(test)]
pub(crate) use snapshot::FORMAT as SNAPSHOT_FORMAT;
pub(crate) use supervision::Suspension;

pub use crate::epl::Diagnostic;
use crate::plan::catalog::Space;
use crate::plan::model::Plan;
pub(crate) use crate::plan::separation::{Keys, Stage};

/// A deadline that never comes.
const NEVER: i64 = i64::MAX;

/// Why the engine refused a call.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A mistake in EPL.
    #[error("{}", .0.rendered)]
    Compile(Diagnostic),
    /// No module of this name is deployed.
    #[error("no module is named `{0}`")]
    UnknownModule(String),
    /// The module declares something that another uses.
    #[error("module `{module}` is used by `{user}`")]
    InUse {
        /// The module that was to be removed.
        module: String,
        /// A module that needs it.
        user: String,
    },
    /// No stream of this name is declared.
    #[error("no event type is named `{name}`{}", nearest.as_ref().map(|name| format!("; did you mean `{name}`?")).unwrap_or_default())]
    UnknownStream {
        /// The name that was given.
        name: String,
        /// A declared name that is close to it.
        nearest: Option<String>,
    },
    /// A batch does not fit its stream.
    #[error("{0}")]
    Batch(String),
    /// A snapshot is damaged, or comes from a later release.
    #[error("{0}")]
    Snapshot(String),
}

/// Runs EPL modules over events. Time is in epoch milliseconds, and moves only when the caller moves it.
pub struct Engine {
    commons: commons::Commons,
    modules: Vec<deploy::Module>,
    /// In the order of deployment.
    statements: Vec<statement::Statement>,
    /// The first plan of each [form](Plan::form).
    forms: foldhash::HashMap<String, Arc<Plan>>,
    /// The statements of each name.
    named: foldhash::HashMap<Arc<str>, Vec<usize>>,
    /// The statements that diagnose.
    diagnosers: Vec<usize>,
    /// For each stream, made when its first event comes.
    routes: Vec<Option<Arc<routing::Routes>>>,
    /// For each context, the statement that declared it and those that run in it.
    context_owners: Vec<usize>,
    members: Vec<Vec<usize>>,
    /// The step of the outside event or instant that is being processed.
    outside_step: u64,
    suspensions: Vec<Suspension>,
    sharing: share::Sharing,
}

impl Engine {
    /// An engine with no modules, whose clock stands at `time`.
    pub fn new(time: i64) -> Engine {
        let (commons, modules, statements, forms, routes, context_owners, members, outside_step, suspensions) =
            Default::default();
        let (named, diagnosers, sharing) = Default::default();
        let mut engine = Engine {
            named,
            diagnosers,
            sharing,
            commons,
            modules,
            statements,
            forms,
            routes,
            context_owners,
            members,
            outside_step,
            suspensions,
        };
        engine.commons.now = time;
        engine.commons.state_cap = supervision::DEFAULT_STATE_CAP;
        engine.commons.catalog = crate::plan::built_in();
        engine
    }

    /// The engine's clock.
    pub fn now(&self) -> i64 {
        self.commons.now
    }

    /// Moves the clock forward. Each timer on the way fires at its own time, those due at `time` included.
    pub fn advance(&mut self, time: i64) {
        self.advance_clock(time);
    }

    /// No timer fires before this time. To cross a long gap in bounded memory, advance to each in turn and take
    /// the results on the way.
    pub fn next_deadline(&self) -> Option<i64> {
        let next = self.commons.alarms.next();
        (next != NEVER).then(|| next.max(self.commons.now.saturating_add(1)))
    }

    /// The rows that named statements have emitted since the last call.
    pub fn take_results(&mut self) -> Vec<Results> {
        self.commons.outbox.take(&self.commons.catalog)
    }

    /// The Arrow schema of a stream's events. Maps and objects are JSON text, marked with the `arrow.json` extension.
    pub fn schema(&self, stream: &str) -> Result<SchemaRef, Error> {
        self.stream(stream).map(|stream| self.commons.catalog.streams[stream].ty.schema())
    }

    fn stream(&self, name: &str) -> Result<usize, Error> {
        let catalog = &self.commons.catalog;
        let nearest = || crate::epl::nearest(name, catalog.names(Space::Stream)).map(str::to_owned);
        catalog
            .find(Space::Stream, name)
            .ok_or_else(|| Error::UnknownStream { name: name.to_owned(), nearest: nearest() })
    }
}
