//! The rows that a join, a subquery, a named window or a table searches. Each index is made when it is first used,
//! and kept up to date from then on.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Chains, Id, Queue};
use crate::expr::{Env, Expr, Nowhere, Tuple, Value};
use crate::plan::model::{IndexKey, Lookup};

#[derive(Default, Serialize, Deserialize)]
pub(in crate::engine) struct RowSet {
    rows: Queue<()>,
    /// Columns whose values are kept elsewhere, so that no index can be made on them.
    opaque: Vec<String>,
    #[serde(skip)]
    indexes: Indexes,
}

/// A list that can grow while it is being read: a search's condition may start another search.
#[derive(Default)]
struct Indexes(OnceCell<Box<(Index, Indexes)>>);

struct Index {
    key: IndexKey,
    filing: Filing,
}

enum Filing {
    Hashed(Chains),
    /// With each id's arrival number, which orders equal values.
    Sorted {
        order: BTreeMap<(Value, u64), Id>,
        arrivals: Vec<u64>,
        count: u64,
    },
    None,
}

/// `<` takes the two zeros as equal, so the index must.
pub(in crate::engine) fn sortable(value: Value) -> Value {
    match value {
        Value::Double(number) => Value::Double(number + 0.0),
        Value::Float(number) => Value::Float(number + 0.0),
        value => value,
    }
}

impl IndexKey {
    /// Evaluates with the row in the stream that this key's expressions read.
    pub(in crate::engine) fn with_row<T>(&self, row: &Value, read: impl FnOnce(&Env<'_>) -> T) -> T {
        if self.stream == 0 {
            return read(&Env::new(&Nowhere).on(std::slice::from_ref(row)));
        }
        let streams: Tuple = std::iter::repeat_n(Value::Null, self.stream).chain([row.clone()]).collect();
        read(&Env::new(&Nowhere).on(&streams))
    }

    fn sort_value(&self, row: &Value) -> Value {
        self.with_row(row, |env| sortable(self.ordered.as_ref().map(|key| key.eval(env)).into()))
    }
}

impl Index {
    fn insert(&mut self, id: Id, row: &Value) {
        match &mut self.filing {
            Filing::Hashed(chains) => {
                chains.insert(id, self.key.with_row(row, |env| chains.hash_of(self.key.equal.iter(), env)));
            }
            Filing::Sorted { order, arrivals, count } => {
                *count += 1;
                arrivals.resize(arrivals.len().max(id as usize + 1), 0);
                arrivals[id as usize] = *count;
                order.insert((self.key.sort_value(row), *count), id);
            }
            Filing::None => {}
        }
    }

    fn remove(&mut self, id: Id, row: &Value) {
        match &mut self.filing {
            Filing::Hashed(chains) => chains.remove(id),
            Filing::Sorted { order, arrivals, .. } => {
                _ = order.remove(&(self.key.sort_value(row), arrivals[id as usize]))
            }
            Filing::None => {}
        }
    }
}

impl Indexes {
    fn each(&mut self, mut change: impl FnMut(&mut Index)) {
        let mut rest = self;
        while let Some(node) = rest.0.get_mut() {
            change(&mut node.0);
            rest = &mut node.1;
        }
    }
}

impl RowSet {
    pub fn with_opaque(opaque: Vec<String>) -> RowSet {
        RowSet { opaque, ..RowSet::default() }
    }

    pub fn insert(&mut self, row: Value) -> Id {
        let id = self.rows.push(row, ());
        self.indexes.each(|index| index.insert(id, &self.rows[id].0));
        id
    }

    pub fn take(&mut self, id: Id) -> Option<Value> {
        let (row, ()) = self.rows.take(id)?;
        self.indexes.each(|index| index.remove(id, &row));
        Some(row)
    }

    pub fn remove(&mut self, row: &Value) -> bool {
        self.rows.find(row).and_then(|id| self.take(id)).is_some()
    }

    pub fn row(&self, id: Id) -> &Value {
        &self.rows[id].0
    }

    pub fn rows(&self) -> impl Iterator<Item = (Id, &Value)> {
        self.rows.iter().map(|(id, (row, ()))| (id, row))
    }

    fn filing(&self, key: &IndexKey) -> &Filing {
        let mut rest = &self.indexes;
        loop {
            let node = rest.0.get_or_init(|| (self.index(key), Indexes::default()).into());
            if node.0.key.signature == key.signature {
                return &node.0.filing;
            }
            rest = &node.1;
        }
    }

    fn index(&self, key: &IndexKey) -> Index {
        let mut usable = true;
        for part in key.equal.iter().chain(&key.ordered) {
            part.visit(&mut |expr| {
                usable &=
                    !matches!(expr, Expr::Member(_, field) if self.opaque.iter().any(|name| **name == *field.name))
            });
        }
        let filing = match key.ordered {
            _ if !usable => Filing::None,
            Some(_) => Filing::Sorted { order: BTreeMap::new(), arrivals: Vec::new(), count: 0 },
            None => Filing::Hashed(Chains::default()),
        };
        let mut index = Index { key: key.clone(), filing };
        self.rows().for_each(|(id, row)| index.insert(id, row));
        index
    }

    /// Visits the rows that may meet the lookup, with `last` as a further probe, until the visitor returns false.
    pub fn search(
        &self,
        lookup: &Lookup,
        last: Option<&Value>,
        env: &Env<'_>,
        mut visit: impl FnMut(Id, &Value) -> bool,
    ) {
        let mut visit = |id: Id| visit(id, self.row(id));
        match if lookup.key.is_empty() { &Filing::None } else { self.filing(&lookup.key) } {
            Filing::Hashed(chains) => {
                let hash = chains.hash(lookup.probes.iter().map(|probe| probe.eval(env)).chain(last.cloned()));
                chains.ids(hash).all(visit)
            }
            Filing::Sorted { order, .. } => {
                let [low, high] =
                    [&lookup.low, &lookup.high].map(|bound| bound.as_ref().map(|bound| sortable(bound.eval(env))));
                let bounded = !low.as_ref().is_some_and(Value::is_null);
                let from = order.range((low.unwrap_or_default(), 0)..);
                from.take_while(|((value, _), _)| bounded && high.as_ref().is_none_or(|high| value <= high))
                    .all(|(_, &id)| visit(id))
            }
            Filing::None => self.rows().all(|(id, _)| visit(id)),
        };
    }

    /// The row whose key has exactly these values.
    pub fn find(&self, key: &IndexKey, values: &[Value]) -> Option<Id> {
        let has_key = |&id: &Id| {
            key.with_row(self.row(id), |env| key.equal.iter().zip(values).all(|(part, value)| part.eval(env) == *value))
        };
        match self.filing(key) {
            Filing::Hashed(chains) => chains.ids(chains.hash(values)).find(has_key),
            _ => self.rows().map(|(id, _)| id).find(has_key),
        }
    }
}
