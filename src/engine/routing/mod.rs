//! Finds the ports that an event concerns. Each distinct condition is evaluated once for a batch, and many
//! filters on one field's value are found through a hash index and many regexes through the texts that they need, so
//! an event pays only for the statements it reaches.

mod texts;

use std::cmp::Reverse;

use arrow::buffer::BooleanBuffer;
use foldhash::HashMap;
use indexmap::IndexMap;
use smallvec::SmallVec;

use self::texts::{Needs, TextIndex};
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
    conditions: Vec<Expr>,
    scanned: Vec<Filter>,
    indexed: Vec<(Field, HashMap<Value, Filters>)>,
    searched: Vec<TextIndex>,
}

#[derive(Clone)]
struct Filter {
    conditions: Box<[usize]>,
    targets: SmallVec<[u32; 4]>,
}

type Filters = SmallVec<[Filter; 1]>;

/// A row of a batch and a target, in a form that sorts by both.
pub(super) type Hit = u64;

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
    pub fn new(stream: usize, statements: &[Statement], catalog: &Catalog) -> Routes {
        let runs = |statement: &Statement| statement.state.suspended.is_none() && !statement.is_elsewhere;
        let mut order: Vec<_> = (0..statements.len()).filter(|&at| runs(&statements[at])).collect();
        order.sort_by_key(|&at| Reverse(statements[at].plan.priority));
        let (mut routes, ty) = (Routes::default(), &catalog.streams[stream].ty);
        let (mut conditions, mut filters) = (
            IndexMap::<String, Expr>::new(),
            IndexMap::<(Vec<usize>, Option<String>), (Needs, SmallVec<[u32; 4]>)>::new(),
        );
        for statement in order {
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
                let target = Target { statement: statement as u32, port: number, drops: plan.drops, is_columnar };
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
            filter.conditions = [&filter.conditions[..at], &filter.conditions[at + 1..]].concat().into();
            let index = self.indexed.iter().position(|(known, _)| known.name == field.name).unwrap_or_else(|| {
                self.indexed.push(((*field).clone(), HashMap::default()));
                self.indexed.len() - 1
            });
            for &value in values.iter().collect::<std::collections::BTreeSet<_>>() {
                self.indexed[index].1.entry(value.clone()).or_default().push(filter.clone());
            }
        }
    }

    #[inline]
    fn passing<'a>(
        &'a self,
        filters: impl IntoIterator<Item = &'a Filter>,
        event: Input<'a>,
    ) -> impl Iterator<Item = u32> {
        let passes = move |filter: &&Filter| {
            filter
                .conditions
                .iter()
                .all(|&condition| self.conditions[condition].holds(&Env::new(&Nowhere).reading(event)))
        };
        filters.into_iter().filter(passes).flat_map(|filter| filter.targets.iter().copied())
    }

    pub fn hits_of_event(&self, event: Input<'_>) -> SmallVec<[Hit; 8]> {
        let found =
            self.indexed.iter().filter_map(|(field, index)| index.get(&event.get(field)).map(|filters| &filters[..]));
        let mut hits: SmallVec<_> =
            found.chain([&self.scanned[..]]).flat_map(|filters| self.passing(filters, event)).map(Hit::from).collect();
        for index in &self.searched {
            let text = event.get(&index.field);
            hits.extend(self.passing(index.candidates(text.as_bytes().unwrap_or_default()), event).map(Hit::from));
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
            passing.set_indices().for_each(|row| {
                hits.extend(filter.targets.iter().map(|&target| (row as Hit) << 32 | Hit::from(target)))
            });
        }
        for (field, index) in &self.indexed {
            let column = batch.column(field);
            // In a loop of their own, the lookups wait for memory together.
            let found = Vec::from_iter((0..batch.len).filter_map(|row| Some((row, index.get(&column.get(row))?))));
            for (row, filters) in found {
                hits.extend(
                    self.passing(filters, Input::Cell(batch, row)).map(|target| (row as Hit) << 32 | Hit::from(target)),
                );
            }
        }
        for index in &self.searched {
            let Column::Text(texts) = batch.column(&index.field) else { continue };
            for (row, text) in texts.iter().enumerate().filter_map(|(row, text)| Some((row, text?))) {
                let targets = self.passing(index.candidates(text.as_bytes()), Input::Cell(batch, row));
                hits.extend(targets.map(|target| (row as Hit) << 32 | Hit::from(target)));
            }
        }
        // Each filter gave a sorted run, which this sort merges.
        hits.sort();
        hits
    }
}
