//! Named windows and tables: rows that many statements read and change.

use std::cell::OnceCell;
use std::slice::from_ref;

use serde::{Deserialize, Serialize};

use super::NEVER;
use super::accumulator::Accumulator;
use super::collections::prefetch::Keys;
use super::collections::{Id, Identity, RowSet};
use super::commons::Cx;
use super::delta::{Delta, Events};
use super::outbox::Kind;
use super::window::WindowState;
use crate::expr::{Env, Expr, Input, Look, Row, Tuple, Value};
use crate::plan::catalog::{Store as Declared, StoreKind, Table};
use crate::plan::model::{IndexKey, IntoTable, Lookup, Window};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Store {
    /// A table's rows hold null in their aggregate columns.
    rows: RowSet,
    window: Option<WindowState>,
    /// A `unique` window is its own first index. It takes the place of `rows`, and is only made if another is needed.
    #[serde(skip)]
    unique_rows: OnceCell<RowSet>,
    /// The aggregates of each of a table's rows in turn, by the row's id.
    accumulators: Vec<Accumulator>,
}

fn key_of(key: &IndexKey, row: &Value) -> Tuple {
    key.with_row(row, |env| env.tuple(&key.equal))
}

/// A copy with no evidence. A join is not told when a table's row changes, so it could not take that out again.
fn table_row(row: &Row) -> Value {
    if row.evidence().is_some() { row.with_evidence(Value::Null) } else { row.copy() }.into()
}

impl Store {
    pub fn new(declared: &Declared, env: &Env<'_>) -> Store {
        match &declared.kind {
            StoreKind::Window { window, .. } => {
                Store { window: Some(WindowState::new(window, env)), ..Store::default() }
            }
            StoreKind::Table(table) => {
                let opaque =
                    table.aggregates.iter().map(|aggregate| declared.ty.shape.fields[aggregate.column].clone());
                Store { rows: RowSet::with_opaque(opaque.collect()), ..Store::default() }
            }
        }
    }

    pub fn deadline(&self, declared: &Declared) -> i64 {
        match (&self.window, &declared.kind) {
            (Some(state), StoreKind::Window { window, .. }) => state.deadline(window),
            _ => NEVER,
        }
    }

    pub fn prefetch_keys(&self, keys: &Keys<'_>) {
        self.window.iter().for_each(|window| window.prefetch_keys(keys));
    }

    pub fn on_variable(&mut self, declared: &Declared, now: i64) {
        if let (Some(state), StoreKind::Window { window, .. }) = (&mut self.window, &declared.kind) {
            state.on_variable(window, now);
        }
    }

    /// The rows of a named window that its consumers know of, which an open batch's are not.
    pub fn released(&self, declared: &Declared) -> Events {
        match (&self.window, &declared.kind) {
            (Some(state), StoreKind::Window { window, .. }) if !window.is_batch() => state.events().cloned().collect(),
            _ => Events::new(),
        }
    }

    pub fn indexed(&self) -> &RowSet {
        let Some(WindowState::Unique(held)) = &self.window else { return &self.rows };
        self.unique_rows.get_or_init(|| {
            let mut rows = RowSet::default();
            held.iter().for_each(|(_, row)| _ = rows.insert(row.clone()));
            rows
        })
    }

    pub fn has_duplicates(&self, key: &IndexKey) -> bool {
        self.indexed().rows().any(|(id, row)| self.indexed().find(key, &key_of(key, row)) != Some(id))
    }

    fn accumulators(&mut self, table: &Table, id: Id) -> &mut [Accumulator] {
        let (start, count) = (id as usize * table.aggregates.len(), table.aggregates.len());
        self.accumulators.resize_with(self.accumulators.len().max(start + count), Accumulator::default);
        &mut self.accumulators[start..start + count]
    }

    fn column(&self, table: &Table, id: Id, column: usize, env: &Env<'_>) -> Value {
        let Some(at) = table.aggregates.iter().position(|aggregate| aggregate.column == column) else {
            return self.rows.row(id).as_row().and_then(|row| row.get(column)).cloned().into();
        };
        let state = self.accumulators.get(id as usize * table.aggregates.len() + at).unwrap_or(&Accumulator::Empty);
        state.value(&table.aggregates[at].aggregate, &table.aggregates[at].pick, env)
    }

    /// A row with its aggregates filled in.
    fn view(&self, declared: &Declared, id: Id, env: &Env<'_>) -> Value {
        match declared.table().filter(|table| !table.aggregates.is_empty()) {
            Some(table) => Row::new(
                &declared.ty.shape,
                (0..declared.ty.types.len()).map(|column| self.column(table, id, column, env)),
            )
            .into(),
            None => self.indexed().row(id).clone(),
        }
    }

    pub fn look(&self, declared: &Declared, look: Look, key: &[Value], env: &Env<'_>) -> Option<Value> {
        let table = declared.table()?;
        Some(match look {
            Look::Row => self.view(declared, self.rows.find(&table.primary, key)?, env),
            Look::Column(column) => self.column(table, self.rows.find(&table.primary, key)?, column, env),
            Look::Keys => Value::list(self.rows.rows().map(|(_, row)| match key_of(&table.primary, row) {
                mut key if key.len() == 1 => key.remove(0),
                key => Value::list(key),
            })),
        })
    }

    /// Whether a row would repeat a unique key of a row that is staying.
    fn collides(&self, keys: &[IndexKey], row: &Value, leaving: &[Value]) -> bool {
        keys.iter().any(|key| {
            self.indexed()
                .find(key, &key_of(key, row))
                .is_some_and(|id| !leaving.iter().any(|old| old.is(self.indexed().row(id))))
        })
    }
}

impl Cx<'_> {
    fn store_slot(&self, id: usize) -> Id {
        self.partition_of(self.commons.catalog.stores[id].context).slot
    }

    pub(super) fn store(&self, id: usize) -> Option<&Store> {
        self.commons.stores[id].get(self.store_slot(id))
    }

    fn store_mut(&mut self, id: usize) -> Option<&mut Store> {
        let slot = self.store_slot(id);
        self.commons.stores[id].get_mut(slot)
    }

    /// Visits the rows that pass `filter` and may meet the lookup, until the visitor returns false.
    pub(super) fn search_store(
        &self,
        id: usize,
        filter: &Option<Expr>,
        lookup: &Lookup,
        last: Option<&Value>,
        env: &Env<'_>,
        visit: &mut dyn FnMut(&Value) -> bool,
    ) {
        let (Some(store), declared) = (self.store(id), &self.commons.catalog.stores[id]) else { return };
        let mut visit = |row: &Value| {
            filter.is_some() && !row.as_row().is_some_and(|event| self.env().reading(Input::Row(event)).passes(filter))
                || visit(row)
        };
        match &store.window {
            Some(window) if lookup.key.is_empty() => _ = window.events().all(visit),
            Some(WindowState::Unique(held)) if let Some(key) = &lookup.window_key => {
                _ = held.find_by(key, env).map(|id| visit(&held[id]))
            }
            _ => store.indexed().search(lookup, last, env, |id, _| visit(&store.view(declared, id, env))),
        }
    }

    /// Puts rows into a named window and takes others out, and tells its consumers what came of that.
    pub(super) fn change_window(&mut self, id: usize, change: Delta) {
        let is_batch =
            matches!(&self.commons.catalog.stores[id].kind, StoreKind::Window { window, .. } if window.is_batch());
        let (deleted, added) = if is_batch { (change.old.clone(), change.new.clone()) } else { Default::default() };
        self.drive_window(id, |state, window, env| state.update(window, change, env), &added, &deleted);
    }

    pub(super) fn expire_window(&mut self, id: usize) {
        while self.store(id).is_some_and(|store| store.deadline(&self.commons.catalog.stores[id]) <= self.now()) {
            self.drive_window(id, WindowState::expire, &[], &[]);
        }
    }

    fn drive_window(
        &mut self,
        id: usize,
        act: impl FnOnce(&mut WindowState, &Window, &Env<'_>) -> Delta,
        added: &[Value],
        deleted: &[Value],
    ) {
        // The window is taken out while it works, since its expressions may read other stores.
        let Some(mut state) = self.store_mut(id).and_then(|store| store.window.take()) else { return };
        let declared = &self.commons.catalog.stores[id];
        let StoreKind::Window { window, .. } = &declared.kind else { return };
        let (out, partition) = (act(&mut state, window, &self.env()), self.partition_of(declared.context));
        let (deadline, is_batch, owner) = (state.deadline(window), window.is_batch(), self.commons.store_owners[id]);
        let Some(store) = self.commons.stores[id].get_mut(partition.slot) else { return };
        store.window = Some(state);
        // An index finds a batch's rows from their arrival until they leave.
        let (entered, left) =
            if is_batch { (added, [deleted, &out.old[..]]) } else { (&out.new[..], [&out.old[..], &[]]) };
        let is_unique = matches!(store.window, Some(WindowState::Unique(_)));
        if let Some(rows) = if is_unique { store.unique_rows.get_mut() } else { Some(&mut store.rows) } {
            entered.iter().for_each(|row| _ = rows.insert(row.clone()));
            left.into_iter().flatten().for_each(|row| _ = rows.remove(row));
        }
        self.commons.alarms.set(owner, partition, deadline);
        if out.is_change() {
            self.commons.report(owner, Kind::Insert, &out.new);
            self.commons.report(owner, Kind::Remove, &out.old);
            if self.commons.consumed[id] {
                self.commons.changes.push((id, partition, out));
            } else {
                self.commons.written_stores.push(id);
            }
        }
    }

    /// Whether a named window's unique indexes let a row in. A row that `#unique` will replace does not count.
    pub(super) fn admits(&mut self, id: usize, row: &Value, leaving: &[Value]) -> bool {
        let (Some(store), keys) = (self.store(id), &self.commons.unique_keys[id]) else { return false };
        let replaced = match (&store.window, &self.commons.catalog.stores[id].kind) {
            (Some(state), StoreKind::Window { window, .. }) if !keys.is_empty() => {
                state.replaced_by(window, row, &self.env())
            }
            _ => None,
        };
        let collides = !keys.is_empty() && store.collides(keys, row, &[leaving, replaced.as_slice()].concat());
        self.commons.refused_duplicate |= collides;
        !collides
    }

    /// A row whose primary key or unique index is taken is refused.
    pub(super) fn insert_in_table(&mut self, id: usize, row: &Row) -> Option<Id> {
        let row = table_row(row);
        self.commons.written_stores.push(id);
        self.commons.outdate_models(id);
        self.admits(id, &row, &[]).then(|| self.store_mut(id).map(|store| store.rows.insert(row)))?
    }

    /// Replaces a table's row, or with none deletes it. The aggregates in `reset` start again.
    pub(super) fn change_table(&mut self, id: usize, old: &Value, new: Option<&Value>, reset: &[usize]) -> bool {
        let declared = self.commons.catalog.stores[id].clone();
        let Some((table, store)) = declared.table().zip(self.store(id)) else { return false };
        let Some(at) = store.rows.find(&table.primary, &key_of(&table.primary, old)) else { return false };
        let stored = store.rows.row(at).clone();
        if new.is_some_and(|new| !self.admits(id, new, from_ref(&stored))) {
            return false;
        }
        self.commons.outdate_models(id);
        let Some(store) = self.store_mut(id) else { return false };
        store.rows.take(at);
        // The new row gets the id just freed, and so keeps the aggregates.
        if let Some(new) = new.and_then(Value::as_row) {
            store.rows.insert(if new.evidence().is_some() { table_row(new) } else { new.clone().into() });
        }
        let states = store.accumulators(table, at).iter_mut().enumerate();
        states
            .filter(|(place, _)| new.is_none() || reset.contains(place))
            .for_each(|(_, state)| *state = Accumulator::Empty);
        true
    }

    /// Counts an event in or out of a table's aggregates. A level of a rollup keeps only some of the keys.
    pub(super) fn accumulate(
        &mut self,
        plan: &IntoTable,
        level: Option<&Vec<bool>>,
        streams: &[Value],
        entering: bool,
    ) {
        let declared = self.commons.catalog.stores[plan.store].clone();
        let Some((table, store)) = declared.table().zip(self.store(plan.store)) else { return };
        let mut key = self.env().on(streams).tuple(&plan.key);
        key.iter_mut()
            .zip(level.into_iter().flatten())
            .filter(|(_, kept)| !**kept)
            .for_each(|(part, _)| *part = Value::Null);
        let found = store.rows.find(&table.primary, &key).or_else(|| {
            let value = |column| table.key.iter().position(|&part| part == column).map(|part| key[part].clone()).into();
            self.insert_in_table(plan.store, &Row::new(&declared.ty.shape, (0..declared.ty.types.len()).map(value)))
        });
        let Some(id) = found else { return };
        self.commons.written_stores.push(plan.store);
        for (place, aggregate) in &plan.aggregates {
            let Some(mut state) =
                self.store_mut(plan.store).map(|store| std::mem::take(&mut store.accumulators(table, id)[*place]))
            else {
                return;
            };
            state.apply(aggregate, entering, &self.env().on(streams));
            self.store_mut(plan.store)
                .into_iter()
                .zip([state])
                .for_each(|(store, state)| store.accumulators(table, id)[*place] = state);
        }
    }
}
