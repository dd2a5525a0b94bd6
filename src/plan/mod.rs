//! Syntax tree to typed plan: names, types, keys and indexes, and lints.

mod aggregates;
mod annotations;
mod bind;
pub(crate) mod catalog;
mod causes;
mod context;
mod create;
mod diagnose;
pub(crate) mod evidence;
mod explain;
mod feed;
pub(crate) mod flow;
mod insert;
mod join;
mod lookup;
pub(crate) mod model;
mod partition;
mod pattern;
mod precedence;
mod rate;
mod recognize;
mod results;
mod scope;
mod select;
pub(crate) mod separation;
mod shortcuts;
mod subquery;
mod timer;
mod trigger;
mod windows;

use std::sync::Arc;

use catalog::{Catalog, Space, Symbol};
use model::{Body, Feed, Owner, Plan, Port, Subquery};

use crate::epl::ast::{self, Name};
use crate::epl::{self, Problem, Result, Span};
use crate::expr::{EventType, Expr};

/// A catalog of just the built-in streams.
pub(crate) fn built_in() -> Catalog {
    let mut catalog = Catalog::default();
    module(include_str!("builtin.epl"), &mut catalog).expect("the built-in streams are valid EPL");
    catalog
}

/// Plans a module's statements, adding what they declare to the catalog. After a mistake the catalog is not to be used.
pub(crate) fn module(text: &str, catalog: &mut Catalog) -> Result<Vec<Plan>> {
    let mut names = std::collections::BTreeSet::new();
    let plan = |statement: &ast::Statement| {
        let mut plan = Planner::new(catalog, statement, false).plan()?;
        // As in Esper, a second statement of one name gets a number.
        if let Some(name) = plan.name.clone() {
            let mut candidates =
                std::iter::once(name.clone()).chain((1..).map(|number| format!("{name}-{number}").into()));
            plan.name = candidates.find(|candidate| names.insert(candidate.clone()));
        }
        Ok(plan)
    };
    let plans: Vec<Plan> = epl::parse_module(text)?.iter().map(plan).collect::<Result<_>>()?;
    // A module's statements may switch one another, in any order.
    catalog.switchable.extend(plans.iter().filter(|plan| plan.is_switchable()).filter_map(|plan| plan.name.clone()));
    plans.iter().try_for_each(|plan| check_switch(plan, catalog))?;
    Ok(plans)
}

pub(crate) fn query(text: &str, catalog: &Catalog) -> Result<Plan> {
    let plan = Planner::new(&mut catalog.clone(), &epl::parse_query(text)?, true).plan()?;
    check_switch(&plan, catalog).map(|()| plan)
}

fn check_switch(plan: &Plan, catalog: &Catalog) -> Result<()> {
    match &plan.body {
        Body::Trigger(trigger)
            if let model::Trigger::Switch(ast::Switch { statement, .. }) = &**trigger
                && !catalog.switchable.contains(&*statement.text) =>
        {
            let problem =
                Problem::new(statement.span, format!("no statement that can be switched is named `{statement}`"));
            Err(problem.suggest(&statement.text, catalog.switchable.iter().map(|name| &**name)))
        }
        _ if plan.starts_off && !(plan.is_switchable() && plan.name.is_some()) => {
            let rule = "@Off is for a statement that has a @name, declares nothing, and counts no window into a table";
            Err(Problem::new(plan.span, rule))
        }
        _ => Ok(()),
    }
}

/// The plan of one statement, while it is being made.
struct Planner<'a> {
    catalog: &'a mut Catalog,
    statement: &'a ast::Statement,
    on_demand: bool,
    context: Option<usize>,
    ports: Vec<Port>,
    /// Whose ports are being added.
    owner: Owner,
    layouts: Vec<scope::Layout>,
    feeds: Vec<Feed>,
    subqueries: Vec<Subquery>,
    /// Where aggregates go; absent where none is allowed.
    collector: Option<aggregates::Collector>,
    locals: usize,
    /// Whether it uses `prev` or its kin.
    looks_into_windows: bool,
    /// What `prev` reads in `define`, and from how many rows back.
    lookbacks: Vec<(Expr, usize)>,
    /// How deep and how many expressions have been bound, which declared expressions could multiply without end.
    depth: usize,
    bound: usize,
    /// How many expressions a name may stand for here.
    weight: usize,
    defines: Vec<Symbol>,
    uses: Vec<Symbol>,
    writes: Vec<usize>,
    flow: flow::Flow,
    fields_read: Option<Vec<String>>,
    warnings: Vec<Problem>,
}

/// What a statement does, and the type of its output.
type Planned = (Body, Option<Arc<EventType>>);

impl<'a> Planner<'a> {
    fn new(catalog: &'a mut Catalog, statement: &'a ast::Statement, on_demand: bool) -> Self {
        Planner {
            catalog,
            statement,
            on_demand,
            context: None,
            ports: Vec::new(),
            owner: Owner::Feed(0),
            layouts: Vec::new(),
            feeds: Vec::new(),
            subqueries: Vec::new(),
            collector: None,
            locals: 0,
            looks_into_windows: false,
            lookbacks: Vec::new(),
            depth: 0,
            bound: 0,
            weight: 1,
            defines: Vec::new(),
            uses: Vec::new(),
            writes: Vec::new(),
            flow: flow::Flow::of(&statement.body),
            fields_read: Some(Vec::new()),
            warnings: Vec::new(),
        }
    }

    fn plan(mut self) -> Result<Plan> {
        let statement = self.statement;
        let (name, priority, drops) = annotations::read(&statement.annotations)?;
        if let Some(context) = &statement.context {
            self.context = Some(self.require(Space::Context, context)?);
        }
        self.warn_of_ignored_annotations();
        let planned = self.body()?;
        let (evidence, (body, output)) = (self.evidence_shown(name.is_some(), &planned)?, planned);
        self.check_partitioned_streams()?;
        let rekey = self.rekey()?;
        self.uses.sort();
        self.uses.dedup();
        let mut plan = Plan {
            name,
            span: statement.span,
            priority: priority.unwrap_or(drops.into()),
            drops,
            starts_off: statement.annotations.iter().any(|annotation| annotation.name.is("Off")),
            rekey,
            evidence,
            traced: None,
            context: self.context,
            ports: self.ports,
            projections: self.layouts.into_iter().map(|layout| layout.projection).collect(),
            feeds: self.feeds,
            subqueries: self.subqueries,
            body,
            output,
            defines: self.defines,
            uses: self.uses,
            writes: self.writes,
            flow: self.flow,
            fields_read: self.fields_read,
            warnings: self.warnings,
        };
        explain::warn_of_unbounded_state(&mut plan, self.catalog);
        Ok(plan)
    }

    fn body(&mut self) -> Result<Planned> {
        use ast::Body as B;
        match &self.statement.body {
            B::Select(select) if self.on_demand && select.insert.is_some() && select.from.is_empty() => {
                self.insert_query(select)
            }
            B::Select(select) => self.select(select),
            B::On(trigger, action) => self.trigger(trigger, action),
            B::Rewrite(update) => self.rewrite(update),
            B::Schema(schema) => self.schema(schema),
            B::Variant { name, members } => self.variant(name, members.as_deref()),
            B::Window(window) => self.named_window(window),
            B::Table { name, columns } => self.table(name, columns),
            B::Index { unique, name, store, columns } => self.index(*unique, name, store, columns),
            B::Variable { constant, ty, name, initial } => self.variable(*constant, ty, name, initial.as_ref()),
            B::Context(name, levels) => self.create_context(name, levels),
            B::Expression(declared) => {
                self.define(Space::Expression, &declared.name, self.catalog.expressions.len())?;
                self.catalog.expressions.push(Arc::new(declared.clone()));
                Ok((Body::Declaration, None))
            }
            B::Model(model) => self.model(model),
            B::Switch(switch) => self.change(None, &ast::Action::Switch(switch.clone())),
            B::Delete(target) => self.change(None, &ast::Action::Delete(target.clone())),
            B::Update(update) => self.change(None, &ast::Action::Update(update.clone())),
            B::Values(insert, rows) => self.insert_values(insert, rows),
        }
    }

    /// Looks a name up, and notes that the statement depends on it.
    fn find(&mut self, space: Space, name: &str) -> Option<usize> {
        self.catalog.find(space, name).inspect(|_| self.uses.push((space, name.to_owned())))
    }

    /// A named window or a table.
    fn find_store(&mut self, name: &str) -> Option<usize> {
        let window = self.find(Space::Stream, name).and_then(|stream| self.catalog.streams[stream].store);
        window.or_else(|| self.find(Space::Table, name))
    }

    fn require(&mut self, space: Space, name: &Name) -> Result<usize> {
        self.find(space, &name.text).ok_or_else(|| self.catalog.unknown(&[space], name))
    }

    fn define(&mut self, space: Space, name: &Name, id: usize) -> Result<()> {
        self.defines.push((space, name.text.clone()));
        self.catalog.define(space, name, id)
    }

    /// What belongs to a context can only be used in it.
    fn check_context(&mut self, owner: Option<usize>, name: &Name) -> Result<()> {
        let Some(owner) = owner.filter(|&owner| self.context != Some(owner)) else { return Ok(()) };
        let context = &self.catalog.contexts[owner].name;
        Err(Problem::new(name.span, format!("`{name}` belongs to the context `{context}`"))
            .help(format!("start the statement with `context {context}`")))
    }

    fn warn(&mut self, span: Span, message: &str, help: &str) {
        self.warnings.push(*Problem::new(span, message).help(help));
    }
}
