//! Lets the statements that a deployment would start empty take the state that they have in another engine, the
//! *donor*, which has run the module over past events and stands at the same time.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Blueprint, Module};
use crate::engine::snapshot::SavedState;
use crate::engine::statement::{Statement, StatementState};
use crate::engine::{Deployment, Engine, Error};
use crate::expr::with_sharing;
use crate::plan::catalog::Space;
use crate::plan::model::{Body, Plan};

/// What a donor leaves to a deployment.
pub(crate) struct Bequest {
    /// A snapshot of the donor, in which only the statements that are taken have state.
    pub snapshot: Vec<u8>,
    /// The lines of the module's statements whose state cannot be taken.
    pub refused: Vec<usize>,
}

impl Blueprint {
    fn plans(&self) -> impl Iterator<Item = (&Module, &Plan)> {
        self.modules.iter().flat_map(|(module, plans)| plans.iter().map(move |plan| (module, plan)))
    }
}

impl Engine {
    /// The statements that have, or declare, one of the names in `except` get nothing.
    pub(crate) fn bequest(
        &self,
        name: &str,
        epl: &str,
        mut donor: Engine,
        except: &BTreeSet<String>,
    ) -> Result<Bequest, Error> {
        let (blueprint, _) = self.draw_up_whole(name, epl)?;
        let gifts = self.gifts(&blueprint, &donor, except);
        let mut refused = Vec::new();
        for (((module, plan), heir), gift) in blueprint.plans().zip(&blueprint.heirs).zip(&gifts) {
            let is_empty = heir.or(*gift).is_none() && !is_named_in(plan, except);
            refused.extend((is_empty && module.name == name).then(|| module.line_of(plan.span)));
        }
        // Contexts stay, so that their partitions can be compared again.
        let needed: BTreeSet<usize> = gifts.into_iter().flatten().chain(donor.context_owners.clone()).collect();
        (0..donor.statements.len()).filter(|it| !needed.contains(it)).for_each(|it| drop(donor.take_state(it)));
        Ok(Bequest { snapshot: donor.snapshot(), refused })
    }

    /// [`Engine::deploy`], with the snapshot of a [`Bequest`].
    pub(crate) fn deploy_warm(&mut self, name: &str, epl: &str, bequest: &[u8]) -> Result<Deployment, Error> {
        let mut donor = Engine::restore(bequest)?;
        let (mut blueprint, deployment) = self.draw_up_whole(name, epl)?;
        let gifts = self.gifts(&blueprint, &donor, &BTreeSet::new());
        let (heirs, mut states, mut empty) = (std::mem::take(&mut blueprint.heirs), Vec::new(), Vec::new());
        for (number, (_, plan)) in blueprint.plans().enumerate() {
            states.push(match (gifts[number], heirs[number]) {
                (Some(gift), _) => SavedState { rows_out: 0, ..donor.take_state(gift) },
                (None, Some(heir)) => self.take_state(heir),
                (None, None) => {
                    empty.push(number);
                    let statement = StatementState { is_off: plan.starts_off, ..Default::default() };
                    SavedState { statement, ..Default::default() }
                }
            });
        }
        self.commons.witnessed.count.update(|own| own.max(donor.commons.witnessed.count.get()));
        self.install(blueprint, states);
        self.commons.changed_models.extend(0..self.commons.models.len());
        self.commons.muted = true;
        empty.into_iter().for_each(|number| self.start(number));
        self.commons.muted = false;
        self.wake_contexts();
        self.drain();
        Ok(deployment)
    }

    /// A blueprint of all modules, even for one that would only be appended.
    fn draw_up_whole(&self, name: &str, epl: &str) -> Result<(Blueprint, Deployment), Error> {
        let (blueprint, deployment) = self.draw_up(name, epl)?;
        if blueprint.whole {
            return Ok((blueprint, deployment));
        }
        let modules = self.modules.iter().cloned().chain(blueprint.modules.into_iter().map(|(module, _)| module));
        let mut whole = Blueprint::of(modules).map_err(|(_, error)| error)?;
        whole.heirs = (0..whole.plans().count()).map(|at| (at < self.statements.len()).then_some(at)).collect();
        Ok((whole, deployment))
    }

    /// For each statement of the blueprint, the donor's statement whose state it takes.
    fn gifts(&self, blueprint: &Blueprint, donor: &Engine, except: &BTreeSet<String>) -> Vec<Option<usize>> {
        let mut gifts = donor.heirs(blueprint);
        // The stores that are taken, and for each context whether it has the partitions that it has in the donor.
        let (mut stores, mut contexts) = (BTreeSet::new(), Vec::new());
        for (((_, plan), heir), gift) in blueprint.plans().zip(&blueprint.heirs).zip(&mut gifts) {
            let (own, offered) = (heir.and_then(|it| self.context_of(it)), gift.and_then(|it| donor.context_of(it)));
            let is_vacant = heir.is_none() || own.is_some_and(|context| self.members[context].is_empty());
            let has_run = gift.is_some_and(|gift| {
                let state = &donor.statements[gift].state;
                state.is_off || plan.context.is_some() || state.instances.values().next().is_some()
            });
            // A named window's consumers know its rows by address, and a table's aggregates are later counted down.
            let consumed = plan.ports.iter().filter(|port| port.changes);
            let consumed = consumed.filter_map(|port| blueprint.catalog.streams[port.stream].store);
            let counted = if let Body::Select(select) = &plan.body { select.results.into_table.as_ref() } else { None };
            let fits = consumed.chain(counted.map(|table| table.store)).all(|store| stores.contains(&store))
                && plan.context.is_none_or(|context| contexts[context] && donor.runs_in_all_partitions(*gift))
                && donor.now() == self.now();
            gift.take_if(|_| !(is_vacant && has_run && fits) || is_named_in(plan, except));
            match plan.body {
                Body::Store { id, .. } => stores.extend(gift.map(|_| id)),
                Body::Context { .. } => {
                    let is_same = |(own, offered)| self.partition_image(own) == donor.partition_image(offered);
                    contexts.push(gift.is_some() || own.zip(offered).is_some_and(is_same));
                }
                _ => {}
            }
        }
        gifts
    }

    fn context_of(&self, number: usize) -> Option<usize> {
        if let Body::Context { id, .. } = self.statements[number].plan.body { Some(id) } else { None }
    }

    /// False for a statement whose state was left out of a bequest.
    fn runs_in_all_partitions(&self, number: Option<usize>) -> bool {
        number.map(|number| &self.statements[number]).is_some_and(|Statement { plan, state, .. }| {
            let partitions = plan.context.map_or(1, |context| self.partitions_of(context).len());
            state.is_off || state.instances.values().count() == partitions
        })
    }

    fn partition_image(&self, context: usize) -> Option<Vec<u8>> {
        with_sharing(|| postcard::to_stdvec(&self.partitions_of(context))).ok()
    }

    fn statements_in<'a>(&'a self, module: &'a str) -> impl Iterator<Item = &'a Statement> {
        self.statements.iter().filter(move |statement| self.modules[statement.module].name == module)
    }

    pub(crate) fn text_of(&self, module: &str) -> Option<Arc<str>> {
        self.modules.iter().find(|it| it.name == module).map(|it| it.text.clone())
    }

    pub(crate) fn names_in(&self, module: &str) -> BTreeSet<String> {
        self.statements_in(module).filter_map(|statement| statement.plan.name.as_deref().map(str::to_owned)).collect()
    }

    pub(crate) fn tables(&self) -> Vec<String> {
        self.commons.catalog.names(Space::Table).map(str::to_owned).collect()
    }

    /// The named statements of a module that would surely answer as they do now, if `epl` replaced it.
    pub(crate) fn untouched_by(&self, name: &str, epl: &str) -> Result<BTreeSet<String>, Error> {
        let (blueprint, _) = self.draw_up(name, epl)?;
        let module = Module { name: name.to_owned(), text: epl.into() };
        let new: Vec<_> = blueprint.statements_of(name).map(|(plan, _)| (module.fingerprint(plan), plan)).collect();
        let old = self.statements_in(name).map(|it| (self.modules[it.module].fingerprint(&it.plan), &*it.plan));
        let old: Vec<_> = old.collect();
        let is_in = |print: &_, others: &[(_, &Plan)]| others.iter().any(|(other, _)| other == print);
        let (same, added): (Vec<_>, Vec<_>) = new.iter().partition(|(print, _)| is_in(print, &old));
        let mut changed = added.into_iter().chain(old.iter().filter(|(print, _)| !is_in(print, &new)));
        let same = if changed.all(|(_, plan)| only_reports(plan)) { same } else { Vec::new() };
        Ok(same.iter().filter_map(|(_, plan)| plan.name.as_deref().map(str::to_owned)).collect())
    }

    /// Until the next deployment, the statements of other modules that share a name with one of this module's give
    /// their results under an empty name.
    pub(crate) fn blank_namesakes(&mut self, module: &str) {
        let names = self.names_in(module);
        let is_namesake = |it: &Statement| {
            self.modules[it.module].name != module && it.plan.name.as_deref().is_some_and(|name| names.contains(name))
        };
        if !self.statements.iter().any(is_namesake) {
            return;
        }
        let Ok(again) = Blueprint::of(self.modules.clone()) else { return };
        let counts = Vec::from_iter((0..self.statements.len()).map(|number| self.commons.outbox.count(number)));
        let mut outbox = std::mem::take(&mut self.commons.outbox).renumbered(&self.commons.catalog);
        let copies = again.modules.into_iter().flat_map(|(_, plans)| plans);
        for ((statement, copy), count) in self.statements.iter().zip(copies).zip(counts) {
            let blank = Plan { name: Some("".into()), ..copy };
            outbox.add_statement(if is_namesake(statement) { &blank } else { &statement.plan }, count);
        }
        self.commons.outbox = outbox;
    }
}

fn is_named_in(plan: &Plan, names: &BTreeSet<String>) -> bool {
    plan.name.as_deref().into_iter().chain(plan.defines.iter().map(|(_, name)| &**name)).any(|it| names.contains(it))
}

/// Whether no other statement can tell that it runs.
fn only_reports(plan: &Plan) -> bool {
    let (Body::Select(select) | Body::Columnar(select, _)) = &plan.body else { return false };
    select.insert.is_none() && select.results.into_table.is_none() && !plan.drops
}
