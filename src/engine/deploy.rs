//! Deploys, replaces and removes modules. Adding one usually appends its statements. Anything else plans all modules again,
//! which keeps every id dense, and hands each unchanged statement its state.

mod adoption;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::commons::{Commons, Cx, Partition};
use super::report::Deployment;
use super::share::Share;
use super::snapshot::SavedState;
use super::statement::{Statement, StatementState};
use super::{Engine, Error};
use crate::epl::{self, Problem, Span};
use crate::expr::Expr;
use crate::plan;
use crate::plan::catalog::{Catalog, Space, Symbol};
use crate::plan::model::{Body, Plan};
use crate::plan::separation::Separation;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Module {
    pub name: String,
    pub text: Arc<str>,
}

impl Module {
    pub fn line_of(&self, span: Span) -> usize {
        self.text[..span.start].matches('\n').count() + 1
    }

    fn plan(&self, catalog: &mut Catalog) -> Result<Vec<Plan>, Error> {
        plan::module(&self.text, catalog).map_err(|problem| Error::Compile(problem.as_error(&self.name, &self.text)))
    }

    fn fingerprint(&self, plan: &Plan) -> (String, String) {
        (self.name.clone(), epl::fingerprint(&self.text[plan.span.start..plan.span.end]))
    }
}

/// Modules that have been planned but do not run yet.
#[derive(Default)]
pub(super) struct Blueprint {
    /// Whether they are all the modules, or come after those that run.
    whole: bool,
    pub catalog: Catalog,
    pub modules: Vec<(Module, Vec<Plan>)>,
    /// For each statement in turn, the running statement whose state it takes.
    pub heirs: Vec<Option<usize>>,
    pub share: Option<Share>,
    pub separation: Separation,
}

impl Blueprint {
    pub fn of(modules: impl IntoIterator<Item = Module>) -> Result<Blueprint, (String, Error)> {
        let mut catalog = plan::built_in();
        let plan = |module: Module| {
            module.plan(&mut catalog).map_err(|error| (module.name.clone(), error)).map(|plans| (module, plans))
        };
        let modules = modules.into_iter().map(plan).collect::<Result<_, _>>()?;
        Ok(Blueprint { whole: true, catalog, modules, ..Blueprint::default() })
    }

    /// The statements of one module, each with whether it keeps its state.
    fn statements_of(&self, name: &str) -> impl Iterator<Item = (&Plan, bool)> {
        let all =
            self.modules.iter().flat_map(|(module, plans)| plans.iter().map(move |plan| (module, plan))).enumerate();
        all.filter(move |(_, (module, _))| module.name == name)
            .map(|(at, (_, plan))| (plan, self.heirs.get(at).is_some_and(Option::is_some)))
    }
}

impl Engine {
    /// Deploys a module, or replaces the one of this name. Either all of it runs or nothing changes.
    ///
    /// A statement keeps its state through a replacement if its text is the same, layout and comments aside, and what
    /// it reads still has the same meaning. `name` is also the file name in diagnostics.
    pub fn deploy(&mut self, name: &str, epl: &str) -> Result<Deployment, Error> {
        let (blueprint, deployment) = self.draw_up(name, epl)?;
        self.install(blueprint, Vec::new());
        Ok(deployment)
    }

    /// What [`Engine::deploy`] would answer, with nothing changed.
    pub fn dry_run(&self, name: &str, epl: &str) -> Result<Deployment, Error> {
        self.draw_up(name, epl).map(|(_, deployment)| deployment)
    }

    /// Removes a module and its state, unless another module uses something that it declares.
    pub fn undeploy(&mut self, name: &str) -> Result<(), Error> {
        let position = self
            .modules
            .iter()
            .position(|module| module.name == name)
            .ok_or_else(|| Error::UnknownModule(name.to_owned()))?;
        let (own, others): (Vec<_>, Vec<_>) =
            self.statements.iter().partition(|statement| statement.module == position);
        let declared: BTreeSet<_> = own.iter().flat_map(|statement| &statement.plan.defines).collect();
        let in_use = |user: &str| Error::InUse { module: name.to_owned(), user: user.to_owned() };
        if let Some(user) = others.iter().find(|other| other.plan.uses.iter().any(|symbol| declared.contains(symbol))) {
            return Err(in_use(&self.modules[user.module].name));
        }
        let mut blueprint = Blueprint::of(self.modules.iter().filter(|module| module.name != name).cloned())
            .map_err(|(user, _)| in_use(&user))?
            .shared(self.share().cloned())?;
        blueprint.heirs = self.heirs(&blueprint);
        self.install(blueprint, Vec::new());
        Ok(())
    }

    fn draw_up(&self, name: &str, epl: &str) -> Result<(Blueprint, Deployment), Error> {
        let module = Module { name: name.to_owned(), text: epl.into() };
        let blueprint = match self.modules.iter().position(|known| known.name == name) {
            None if let Some(blueprint) = self.appended(&module)? => blueprint,
            None => {
                let all = Blueprint::of(self.modules.iter().cloned().chain([module.clone()]));
                let mut blueprint = all.map_err(|(_, error)| error)?.shared(self.share().cloned())?;
                blueprint.heirs = self.heirs(&blueprint);
                blueprint
            }
            Some(position) => {
                let placed = |at: usize| {
                    let mut modules = self.modules.clone();
                    modules.remove(position);
                    modules.insert(at, module.clone());
                    Blueprint::of(modules)
                };
                // It keeps its place, unless it now needs something that a later module declares.
                let mut blueprint = placed(position)
                    .or_else(|(_, error)| placed(self.modules.len() - 1).map_err(|_| error))?
                    .shared(self.share().cloned())?;
                blueprint.heirs = self.heirs(&blueprint);
                blueprint
            }
        };
        for (plan, _) in blueprint.statements_of(name).filter(|(_, kept)| !kept) {
            self.check_unique_index(plan, &blueprint).map_err(|problem| Error::Compile(problem.as_error(name, epl)))?;
        }
        let deployment = Deployment::new(&module, blueprint.statements_of(name), &blueprint.catalog);
        Ok((blueprint, deployment))
    }

    /// A blueprint of just a new module, unless that may change the plans that run.
    fn appended(&self, module: &Module) -> Result<Option<Blueprint>, Error> {
        if self.share().is_some() {
            return Ok(None);
        }
        let mut catalog = self.commons.catalog.clone();
        let modules = vec![(module.clone(), module.plan(&mut catalog)?)];
        let blueprint = Blueprint { whole: false, catalog, modules, ..Blueprint::default() };
        let mut running = self.statements.iter().zip(self.evidence_limits(&blueprint));
        Ok(running.all(|(statement, limit)| statement.plan.traced == limit).then_some(blueprint))
    }

    /// How each statement is to be traced once a blueprint has been installed.
    fn evidence_limits(&self, blueprint: &Blueprint) -> Vec<Option<usize>> {
        let staying = self.statements.iter().filter(|_| !blueprint.whole).map(|statement| &*statement.plan);
        let plans = Vec::from_iter(staying.chain(blueprint.modules.iter().flat_map(|(_, plans)| plans)));
        let stage = |number: usize| blueprint.separation.seats.get(number).and_then(|seat| seat.stage);
        plan::evidence::limits(&plans, &blueprint.catalog, |a, b| stage(a).zip(stage(b)).is_some_and(|(a, b)| a != b))
    }

    fn check_unique_index(&self, plan: &Plan, blueprint: &Blueprint) -> epl::Result<()> {
        let Body::UniqueIndex { store, key } = &plan.body else { return Ok(()) };
        let declared = &blueprint.catalog.stores[*store].ty;
        let running = self
            .commons
            .catalog
            .stores
            .iter()
            .position(|known| known.ty.name() == declared.name() && known.ty == *declared);
        match running.is_some_and(|id| self.commons.stores[id].values().any(|store| store.has_duplicates(key))) {
            true => {
                Err(Problem::new(plan.span, format!("`{}` already has two rows with one such key", declared.name())))
            }
            false => Ok(()),
        }
    }

    pub(super) fn heirs(&self, blueprint: &Blueprint) -> Vec<Option<usize>> {
        let mut running = BTreeMap::<_, VecDeque<usize>>::new();
        for (number, statement) in
            self.statements.iter().enumerate().filter(|(_, statement)| statement.state.suspended.is_none())
        {
            running.entry(self.modules[statement.module].fingerprint(&statement.plan)).or_default().push_back(number);
        }
        // The names whose declarations have kept their state.
        let mut kept = BTreeSet::<&Symbol>::new();
        let mut heirs = Vec::new();
        for (module, plan) in
            blueprint.modules.iter().flat_map(|(module, plans)| plans.iter().map(move |plan| (module, plan)))
        {
            let fits = plan
                .uses
                .iter()
                .all(|symbol| kept.contains(symbol) || same_meaning(symbol, &self.commons.catalog, &blueprint.catalog));
            let seat = blueprint.separation.seats.get(heirs.len());
            let heir = running.get_mut(&module.fingerprint(plan)).and_then(VecDeque::pop_front);
            let heir = heir.filter(|&number| fits && self.sharing.separation.seats.get(number) == seat);
            kept.extend(plan.defines.iter().filter(|symbol| {
                heir.is_some() && (symbol.0 != Space::Stream || blueprint.catalog.store_of(symbol).is_some())
            }));
            heirs.push(heir);
        }
        heirs
    }

    /// Starts a blueprint. A statement takes its state from its heir, else from `restored`, else begins empty.
    pub(super) fn install(&mut self, blueprint: Blueprint, restored: Vec<SavedState>) {
        let limits = self.evidence_limits(&blueprint);
        let mut states: Vec<_> =
            blueprint.heirs.iter().map(|heir| heir.map(|number| self.take_state(number))).collect();
        states.extend(restored.into_iter().map(Some));
        if blueprint.whole {
            self.pack_exports();
            (self.sharing.share, self.sharing.separation) = (blueprint.share, blueprint.separation);
            let old = std::mem::take(&mut self.commons);
            let Commons { now, step, state_cap, .. } = old;
            self.commons = Commons::default();
            (self.commons.now, self.commons.step, self.commons.state_cap) = (now, step, state_cap);
            self.commons.witnessed.count = old.witnessed.count;
            self.commons.outbox = old.outbox.renumbered(&old.catalog);
            (self.modules, self.statements, self.forms, self.members, self.context_owners) = Default::default();
            (self.named, self.diagnosers) = Default::default();
        }
        self.routes.clear();
        self.commons.catalog = blueprint.catalog;
        self.commons.models.resize_with(self.commons.catalog.models.len(), Default::default);
        // A model may have new rules, and the statements that use it keep their state.
        self.commons.changed_models.extend((0..self.commons.models.len()).filter(|_| !blueprint.heirs.is_empty()));
        let (mut states, mut fresh) = (states.into_iter(), Vec::new());
        for (module, plans) in blueprint.modules {
            self.modules.push(module);
            for mut plan in plans {
                let (number, state) = (self.statements.len(), states.next().flatten());
                limits[number].into_iter().for_each(|limit| plan.trace(limit));
                fresh.extend(state.is_none().then_some(number));
                let is_off = plan.starts_off;
                let begun =
                    || SavedState { statement: StatementState { is_off, ..Default::default() }, ..Default::default() };
                self.attach(Arc::new(plan), state.unwrap_or_else(begun));
            }
        }
        self.begin_outside_step();
        // As in Esper, no one is listening yet while a statement starts.
        self.commons.muted = true;
        fresh.into_iter().for_each(|number| self.start(number));
        self.commons.muted = false;
        self.wake_contexts();
        self.drain();
    }

    fn attach(&mut self, plan: Arc<Plan>, mut saved: SavedState) {
        saved.statement.refit(&plan);
        let (number, commons) = (self.statements.len(), &mut self.commons);
        commons.outbox.add_statement(&plan, saved.rows_out);
        commons.alarms.add_statement(plan.priority);
        match &plan.body {
            Body::Store { id, .. } => {
                commons.stores.push(saved.stores.unwrap_or_default());
                commons.store_owners.push(number);
                commons.consumed.push(false);
                commons
                    .unique_keys
                    .push(commons.catalog.stores[*id].table().map(|table| table.primary.clone()).into_iter().collect());
            }
            Body::Variable { .. } => {
                commons.variables.push(saved.variables.unwrap_or_default());
                commons.variable_owners.push(number);
                commons.watchers.push(Vec::new());
            }
            Body::UniqueIndex { store, key } => commons.unique_keys[*store].push(key.clone()),
            Body::Context { .. } => {
                self.members.push(Vec::new());
                self.context_owners.push(number);
            }
            _ => {}
        }
        for store in
            plan.ports.iter().filter(|port| port.changes).filter_map(|port| commons.catalog.streams[port.stream].store)
        {
            commons.consumed[store] = true;
        }
        for condition in plan.watched_conditions(&commons.catalog) {
            condition.visit(&mut |expr| {
                if let Expr::Variable(id) = expr
                    && commons.watchers[*id].last() != Some(&number)
                {
                    commons.watchers[*id].push(number)
                }
            });
        }
        plan.context.into_iter().for_each(|context| self.members[context].push(number));
        for instance in saved.statement.instances.values() {
            let deadline = instance.deadline(&plan, commons);
            commons.alarms.set(number, instance.partition, deadline);
        }
        plan.name.iter().for_each(|name| self.named.entry(name.clone()).or_default().push(number));
        self.diagnosers.extend(plan.model().map(|_| number));
        let shared = plan.form().map_or(&plan, |form| self.forms.entry(form).or_insert_with(|| plan.clone())).clone();
        let mut statement = Statement::new(plan, shared, self.modules.len() - 1, saved.statement);
        statement.is_elsewhere = self.sharing.is_elsewhere(number);
        self.statements.push(statement);
    }

    pub(super) fn start(&mut self, number: usize) {
        let partitions = match self.statements[number].plan.context {
            None => vec![Default::default()],
            Some(context) => self.partitions_of(context),
        };
        for (partition, properties) in partitions {
            self.statements[number].open(number, partition, properties, &mut self.commons);
        }
        self.supervise(number);
    }

    pub(super) fn partitions_of(&self, context: usize) -> Vec<(Partition, super::pattern::Tags)> {
        let instance = self.statements[self.context_owners[context]].state.instances.get(0);
        instance.and_then(|instance| instance.context.as_ref()).map(|state| state.leaves()).unwrap_or_default()
    }

    /// A context runs just while it has statements.
    fn wake_contexts(&mut self) {
        for (context, number) in self.context_owners.clone().into_iter().enumerate() {
            let Statement { plan, state, .. } = &mut self.statements[number];
            let (Body::Context { levels, .. }, Some(state)) =
                (&plan.body, state.instances.get_mut(0).and_then(|instance| instance.context.as_mut()))
            else {
                continue;
            };
            if self.members[context].is_empty() {
                **state = Default::default();
            } else if !state.is_active() {
                let turns =
                    state.activate(levels, &Cx::new(&mut self.commons, plan, number, Partition::default(), &[]));
                self.commons.alarms.set(number, Partition::default(), state.deadline());
                self.supervise(number);
                self.commons.muted = true;
                self.take_turns(number, turns, None);
                self.commons.muted = false;
            }
        }
    }
}

/// Whether state that was built on a name's old declaration fits its new one, though that starts afresh.
fn same_meaning((space, name): &Symbol, old: &Catalog, new: &Catalog) -> bool {
    let Some((before, after)) = old.find(*space, name).zip(new.find(*space, name)) else { return false };
    match space {
        Space::Stream => {
            let [before, after] = [&old.streams[before], &new.streams[after]];
            let form = |stream: &crate::plan::catalog::Stream| {
                (
                    stream.ty.clone(),
                    stream.ty.start.clone(),
                    stream.ty.end.clone(),
                    stream.ty.ancestors.clone(),
                    stream.ty.open,
                )
            };
            before.store.is_none() && after.store.is_none() && form(before) == form(after)
        }
        Space::Model => old.models[before].node.is_some() == new.models[after].node.is_some(),
        Space::Variable => {
            let [before, after] = [&old.variables[before], &new.variables[after]];
            before.ty == after.ty && before.value == after.value && before.context.is_none() && after.context.is_none()
        }
        _ => false,
    }
}
