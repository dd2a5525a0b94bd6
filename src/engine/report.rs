//! What the engine tells of its modules and statements.

use std::collections::BTreeSet;

use arrow::datatypes::SchemaRef;

use super::Engine;
use super::deploy::Module;
use crate::epl::Diagnostic;
use crate::epl::ast::Direction;
use crate::expr::evidence::Exhibit;
use crate::plan::catalog::Catalog;
use crate::plan::flow::Flow;
use crate::plan::model::{Body, Plan};

/// A module that has been accepted.
#[derive(Debug)]
pub struct Deployment {
    pub(crate) name: String,
    pub(crate) text: String,
    pub(crate) statements: Vec<StatementReport>,
    pub(crate) warnings: Vec<Diagnostic>,
}

#[derive(Debug, Default)]
pub(crate) struct StatementReport {
    pub name: Option<String>,
    pub line: usize,
    pub text: String,
    pub output: Option<SchemaRef>,
    pub flow: Flow,
    /// Its operators and indexes, and what bounds its state.
    pub explain: Vec<String>,
    /// Whether it keeps its state from the module that is replaced.
    pub kept_state: bool,
    pub events_in: u64,
    pub rows_out: u64,
    pub state_bytes: usize,
    pub suspended: Option<String>,
    pub is_off: bool,
}

impl Deployment {
    /// What is probably a mistake, though the module runs.
    pub fn warnings(&self) -> &[Diagnostic] {
        &self.warnings
    }

    pub(super) fn new<'a>(
        module: &Module,
        plans: impl Iterator<Item = (&'a Plan, bool)>,
        catalog: &Catalog,
    ) -> Deployment {
        let (text, mut statements, mut warnings) = (&*module.text, Vec::new(), Vec::new());
        let (mut line, mut counted) = (1, 0);
        for (plan, kept_state) in plans {
            line += text[std::mem::replace(&mut counted, plan.span.start)..plan.span.start].matches('\n').count();
            warnings.extend(plan.warnings.iter().map(|warning| warning.as_warning(&module.name, text)));
            statements.push(StatementReport {
                name: plan.name.as_deref().map(str::to_owned),
                line,
                text: text[plan.span.start..plan.span.end].to_owned(),
                output: plan
                    .output
                    .as_ref()
                    .map(|ty| plan.evidence.map_or_else(|| ty.schema(), |_| Exhibit::new(ty).ty.schema())),
                flow: plan.flow.clone(),
                explain: plan.explain(catalog),
                kept_state,
                ..StatementReport::default()
            });
        }
        Deployment { name: module.name.clone(), text: text.to_owned(), statements, warnings }
    }
}

impl Engine {
    /// In the order of deployment. It weighs all state, so it is not for a hot path.
    pub(crate) fn modules(&self) -> Vec<Deployment> {
        let describe = |(position, module): (usize, &Module)| {
            let first = self.statements.partition_point(|statement| statement.module < position);
            let own = self.statements[first..].iter().take_while(|statement| statement.module == position);
            let mut deployment =
                Deployment::new(module, own.map(|statement| (&*statement.plan, false)), &self.commons.catalog);
            for (report, number) in deployment.statements.iter_mut().zip(first..) {
                let state = &self.statements[number].state;
                report.is_off = state.is_off;
                (report.events_in, report.suspended) = (state.events_in, state.suspended.clone());
                (report.rows_out, report.state_bytes) = (self.commons.outbox.count(number), self.state_bytes(number));
            }
            deployment
        };
        self.modules.iter().enumerate().map(describe).collect()
    }

    /// The named statements that can give removes.
    pub(crate) fn statements_with_removes(&self) -> BTreeSet<String> {
        let plans = self.statements.iter().map(|statement| &statement.plan).filter(|plan| match &plan.body {
            Body::Select(select) => select.direction == Direction::Both,
            body => matches!(body, Body::Store { .. }),
        });
        plans.filter_map(|plan| plan.name.as_deref().map(str::to_owned)).collect()
    }

    /// The streams that a statement reads and none inserts into.
    pub(crate) fn outside_streams(&self) -> Vec<String> {
        let plans = || self.statements.iter().map(|statement| &statement.plan);
        let written: BTreeSet<_> = plans().flat_map(|plan| &plan.writes).collect();
        let read: BTreeSet<_> = plans().flat_map(|plan| &plan.ports).map(|port| &port.stream).collect();
        read.difference(&written).map(|&&stream| self.commons.catalog.streams[stream].ty.name().to_owned()).collect()
    }

    /// For each field of a stream, whether any statement may read it.
    pub(crate) fn fields_read(&self, stream: &str) -> Vec<bool> {
        let streams = &self.commons.catalog.streams;
        let Ok(declared) = self.stream(stream).map(|stream| &streams[stream]) else { return Vec::new() };
        let readers = self.statements.iter().filter(|statement| {
            statement.plan.ports.iter().any(|port| declared.ty.is_a(streams[port.stream].ty.name()))
        });
        let read: Option<BTreeSet<_>> = readers
            .map(|statement| statement.plan.fields_read.as_ref())
            .collect::<Option<Vec<_>>>()
            .map(|all| all.into_iter().flatten().collect());
        declared
            .ty
            .shape
            .fields
            .iter()
            .map(|name| declared.store.is_some() || read.as_ref().is_none_or(|read| read.contains(name)))
            .collect()
    }
}
