//! Finds the ports that an event concerns. Each distinct condition is evaluated once for a batch, and many
//! filters on one field's value are found through a hash index and many regexes through the texts that they need, so
//! an event pays only for the statements it reaches.

#[cfg(test)]
mod tests;
mod texts;
mod values;

use std::cmp::Reverse;

use arrow::buffer::BooleanBuffer;
use foldhash::HashMap;
use indexmap::IndexMap;
use smallvec::SmallVec;

use self::texts::{Needs, TextIndex};
use self::values::{ValueIndex, Waiting};
use super::statement::Statement;
use crate::epl::ast::Comparison;
use crate::expr::arrays::{Column, Columns};
use crate::expr::literals::{Requirement, strength};
use crate::expr::{Env, Expr, Field, Input, Nowhere, Value, columns};
use crate::plan::catalog::Catalog;
use crate::plan::model::{Body, Owner};

/// With fewer values than this, comparing a column with each is faster than hashing it.
const INDEXED_FROM: usize = 8;
/// With fewer regexes than this, each one's own search is faster than one for all.
const SEARCHED_FROM: usize = 6;

#[derive(Clone, Copy)]
pub(super) struct Target {
    pub statement: u32,
    pub port: u32,
    /// This and the next are copies from the statement's plan, which then need not be in the cache.
    pub drops: bool,
    /// It takes an event of a batch by its place alone.
    pub is_columnar: bool,
    /// Its filters read a store that an earlier target may write.
    pub filters_early: bool,
}

/// The subscriptions to one stream and to those that it inherits from.
#[derive(Default)]
pub(super) struct Routes {
    /// In the order in which statements run.
    pub targets: Vec<Target>,
    /// The statements that consume it as a named window.
    pub consumers: Vec<Target>,
    /// Its `update istream` statements, in the order in which they apply.
    pub rewriters: Vec<usize>,
    /// Some statement finds its state by one field of the event.
    pub has_keys: bool,
    /// Some statement needs the evidence of its events.
    pub is_traced: bool,
    /// Some target [does](Target::filters_early).
    pub filters_early: bool,
    conditions: Vec<Expr>,
    scanned: Vec<Filter>,
    indexed: Vec<ValueIndex>,
    searched: Vec<TextIndex>,
}

#[derive(Clone)]
struct Filter {
    conditions: SmallVec<[usize; 2]>,
    targets: SmallVec<[u32; 4]>,
}

/// A row of a batch and a target, in a form that sorts by both.
pub(super) type Hit = u64;

#[inline]
fn hit_at(row: usize, target: u32) -> Hit {
    (row as Hit) << 32 | Hit::from(target)
}

/// The field and the values that a condition lets it have.
fn allowed_values(condition: &Expr) -> Option<(&Field, Vec<&Value>)> {
    match condition {
        // A dynamic field's numbers can equal one of another type, which a key would not.
        Expr::Compare(Comparison::Equal, pair) if let [Expr::Input(field), Expr::Const(value)] = &**pair => {
            (!value.is_null() && (!field.is_dynamic() || value.as_bytes().is_some())).then(|| (field, vec![value]))
        }
        Expr::Or(parts) => parts.iter().map(allowed_values).reduce(|all, part| {
            let ((field, mut values), (other, more)) = (all?, part?);
            values.extend(more);
            (field == other).then_some((field, values))
        })?,
        _ => None,
    }
}

impl Routes {
    #[inline]
    pub fn target(&self, hit: Hit) -> Target {
        self.targets[hit as u32 as usize]
    }

    pub fn new(stream: usize, statements: &[Statement], catalog: &Catalog) -> Routes {
        let runs = |statement: &Statement| statement.state.suspended.is_none() && !statement.is_elsewhere;
        let mut order: Vec<_> = (0..statements.len()).filter(|&at| runs(&statements[at])).collect();
        order.sort_by_key(|&at| Reverse(statements[at].plan.priority));
        let (mut routes, ty) = (Routes::default(), &catalog.streams[stream].ty);
        let (mut conditions, mut filters) = (
            IndexMap::<String, Expr>::new(),
            IndexMap::<(Vec<usize>, Option<String>), (Needs, SmallVec<[u32; 4]>)>::new(),
        );
        let mut follows_writer = false;
        for statement in order {
            let filters_early = follows_writer && statements[statement].filters_read_stores;
            if let Body::Store { id, .. } = statements[statement].plan.body {
                routes.is_traced |=
                    catalog.streams[stream].store == Some(id) && statements[statement].plan.traced.is_some();
            }
            let ports = statements[statement].plan.ports.iter().zip(0..);
            for (port, number) in
                ports.filter(|(port, _)| port.stream == stream || ty.is_a(catalog.streams[port.stream].ty.name()))
            {
                let Statement { plan, footprint, .. } = &statements[statement];
                let is_columnar = matches!(plan.body, Body::Columnar(..)) && port.stream == stream;
                let target =
                    Target { statement: statement as u32, port: number, drops: plan.drops, is_columnar, filters_early };
                routes.has_keys |= footprint.has_key();
                routes.is_traced |= plan.traced.is_some();
                if port.owner == Owner::Rewrite {
                    routes.rewriters.push(statement);
                } else if port.changes {
                    routes.consumers.push(target);
                } else if port.owner != Owner::Window {
                    let mut own: Vec<_> = port
                        .conditions
                        .iter()
                        .map(|part| conditions.insert_full(part.signature(), part.clone()).0)
                        .collect();
                    // Cheap conditions go first, so that a regex sees only the rows that pass them.
                    own.sort_by_key(|&condition| !columns::has_kernel(&conditions[condition]));
                    let extracted =
                        || port.extracts.iter().flat_map(|(text, regex)| texts::needs_of_regex(text, regex));
                    let needs = || port.conditions.iter().flat_map(texts::needs_of).chain(extracted()).collect();
                    let filter = filters.entry((own, port.extracts.as_ref().map(|extract| format!("{extract:?}"))));
                    filter.or_insert_with(|| (needs(), SmallVec::new())).1.push(routes.targets.len() as u32);
                    routes.targets.push(target);
                    routes.filters_early |= filters_early;
                    follows_writer |= plan.may_write_stores();
                }
            }
        }
        routes.rewriters.sort_by_key(|&at| (statements[at].plan.priority, !statements[at].plan.drops));
        routes.conditions = conditions.into_values().collect();
        let filters = filters
            .into_iter()
            .map(|((conditions, _), (needs, targets))| (Filter { conditions: conditions.into(), targets }, needs));
        let rest = routes.file_by_text(filters.collect());
        routes.file(rest);
        routes
    }

    /// Files a filter under the text that the fewest others need too, unless one of its equalities is rarer still.
    /// Gives back the other filters.
    fn file_by_text(&mut self, filters: Vec<(Filter, Needs)>) -> Vec<Filter> {
        if filters.iter().filter(|(_, needs)| !needs.is_empty()).count() < SEARCHED_FROM {
            return filters.into_iter().map(|(filter, _)| filter).collect();
        }
        let (mut sharing, mut users) = (HashMap::<Vec<u8>, usize>::default(), vec![0; self.conditions.len()]);
        for (filter, needs) in &filters {
            needs.iter().flat_map(|(_, texts)| texts).for_each(|text| *sharing.entry(text.clone()).or_default() += 1);
            filter.conditions.iter().for_each(|&condition| users[condition] += 1);
        }
        let crowd = |texts: &Requirement| texts.iter().map(|text| sharing[text]).max().unwrap_or(0);
        let (mut rest, mut by_field) = (Vec::new(), IndexMap::<_, (Field, Vec<_>)>::new());
        for (filter, mut needs) in filters {
            let equalities =
                filter.conditions.iter().filter(|&&condition| allowed_values(&self.conditions[condition]).is_some());
            let rarest = equalities.map(|&condition| users[condition]).min().unwrap_or(usize::MAX);
            needs.sort_by_key(|(_, texts)| (crowd(texts), Reverse(strength(texts))));
            let mut needs = needs.into_iter();
            match needs.next().filter(|(_, texts)| crowd(texts) < rarest) {
                Some((field, texts)) => {
                    // A text that few others need is as good as a match; one that many need is worth a second.
                    let second =
                        needs.find(|(own, _)| own.name == field.name && crowd(&texts) > 1).map(|(_, texts)| texts);
                    by_field.entry(field.name.clone()).or_insert((field, Vec::new())).1.push((filter, (texts, second)))
                }
                None => rest.push(filter),
            }
        }
        for (field, filters) in by_field.into_values() {
            match TextIndex::new(field, filters) {
                Ok(index) => self.searched.push(index),
                Err(filters) => rest.extend(filters),
            }
        }
        rest
    }

    /// Files each filter under the field that has the most values across all filters.
    fn file(&mut self, filters: Vec<Filter>) {
        let keys: Vec<_> = self.conditions.iter().map(allowed_values).collect();
        let mut variety = HashMap::<&str, usize>::default();
        keys.iter().flatten().for_each(|(field, values)| *variety.entry(&field.name).or_default() += values.len());
        let mut by_field = IndexMap::<&str, (&Field, IndexMap<Value, Vec<Filter>>)>::new();
        for mut filter in filters {
            let candidates = filter
                .conditions
                .iter()
                .enumerate()
                .filter_map(|(at, &condition)| Some((at, keys[condition].as_ref()?)));
            let best = candidates
                .max_by_key(|(_, (field, _))| variety[&*field.name])
                .filter(|(_, (field, _))| variety[&*field.name] >= INDEXED_FROM);
            let Some((at, (field, values))) = best else {
                self.scanned.push(filter);
                continue;
            };
            filter.conditions.remove(at);
            let (_, by_value) = by_field.entry(&field.name).or_insert_with(|| (field, IndexMap::new()));
            for &value in values.iter().collect::<std::collections::BTreeSet<_>>() {
                by_value.entry(value.clone()).or_default().push(filter.clone());
            }
        }
        self.indexed = by_field.into_values().map(|(field, values)| ValueIndex::new(field.clone(), values)).collect();
    }

    #[inline]
    fn try_filter(&self, filter: &Filter, event: Input<'_>, hit: impl FnMut(u32)) {
        let holds = |&condition: &usize| self.conditions[condition].holds(&Env::new(&Nowhere).reading(event));
        if filter.conditions.iter().all(holds) {
            filter.targets.iter().copied().for_each(hit);
        }
    }

    #[inline]
    fn try_waiting(&self, index: &ValueIndex, waiting: &Waiting, event: Input<'_>, mut hit: impl FnMut(u32)) {
        match waiting {
            Waiting::Target(target) => hit(*target),
            Waiting::Filters(range) => index.filters(range).iter().for_each(|it| self.try_filter(it, event, &mut hit)),
        }
    }

    pub fn hits_of_event(&self, event: Input<'_>) -> SmallVec<[Hit; 8]> {
        let mut hits = SmallVec::new();
        let mut hit = |target| hits.push(Hit::from(target));
        self.scanned.iter().for_each(|filter| self.try_filter(filter, event, &mut hit));
        for index in &self.indexed {
            if let Some(waiting) = index.find(&event.get(&index.field)) {
                self.try_waiting(index, waiting, event, &mut hit);
            }
        }
        for index in &self.searched {
            let text = event.get(&index.field);
            index.candidates(text.as_bytes().unwrap_or_default(), |filter| self.try_filter(filter, event, &mut hit));
        }
        hits.sort_unstable();
        hits
    }

    pub fn hits_of_batch(&self, batch: &Columns) -> Vec<Hit> {
        let (mut hits, all) = (Vec::new(), BooleanBuffer::new_set(batch.len));
        // For each condition, the rows that it has been evaluated for, and those for which it holds.
        let mut known = HashMap::<usize, (BooleanBuffer, BooleanBuffer)>::default();
        for filter in &self.scanned {
            let passing = filter.conditions.iter().fold(all.clone(), |among, &number| {
                let condition = &self.conditions[number];
                let (tried, holds) = known.entry(number).or_insert_with(|| {
                    let rows = if columns::has_kernel(condition) { &all } else { &among };
                    (rows.clone(), columns::select(condition, batch, rows))
                });
                let untried = &among & &!&*tried;
                if untried.count_set_bits() > 0 {
                    (*tried, *holds) = (&*tried | &untried, &*holds | &columns::select(condition, batch, &untried));
                }
                &among & &*holds
            });
            hits.reserve(passing.count_set_bits() * filter.targets.len());
            match filter.targets[..] {
                [only] => passing.set_indices().for_each(|row| hits.push(hit_at(row, only))),
                ref all => passing.set_indices().for_each(|row| hits.extend(all.iter().map(|&it| hit_at(row, it)))),
            }
        }
        for index in &self.indexed {
            index.find_column(batch.column(&index.field), batch.len, |row, waiting| {
                self.try_waiting(index, waiting, Input::Cell(batch, row), |target| hits.push(hit_at(row, target)));
            });
        }
        for index in &self.searched {
            let Column::Text(texts) = batch.column(&index.field) else { continue };
            index.candidates_of_column(texts, |row, filter| {
                self.try_filter(filter, Input::Cell(batch, row), |target| hits.push(hit_at(row, target)));
            });
        }
        // Each filter gave a sorted run, which this sort merges.
        hits.sort();
        hits
    }
}
