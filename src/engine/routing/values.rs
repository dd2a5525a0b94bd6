//! Finds, by the value of one field, the filters that ask for that value.

use std::ops::Range;

use hashbrown::HashTable;
use indexmap::IndexMap;

use super::Filter;
use crate::engine::collections::prefetch;
use crate::expr::arrays::Column;
use crate::expr::{Field, Hasher, Value};

/// So many rows are looked up together, so that their cache misses overlap.
const RUN: usize = 64;
/// With fewer values than this, the index stays in the cache by itself.
const FETCHED_FROM: usize = 2000;

/// What waits for a value.
pub(super) enum Waiting {
    /// One target that asks for nothing else, and so needs no memory beyond the index.
    Target(u32),
    Filters(Range<u32>),
}

pub(super) struct ValueIndex {
    pub field: Field,
    hasher: Hasher,
    values: HashTable<(Value, Waiting)>,
    filters: Vec<Filter>,
}

impl ValueIndex {
    pub fn new(field: Field, by_value: IndexMap<Value, Vec<Filter>>) -> ValueIndex {
        let (hasher, mut values, mut filters) = (Hasher::default(), HashTable::new(), Vec::new());
        for (value, own) in by_value {
            let waiting = match &own[..] {
                [only] if only.conditions.is_empty() && only.targets.len() == 1 => Waiting::Target(only.targets[0]),
                _ => {
                    let start = filters.len() as u32;
                    filters.extend(own);
                    Waiting::Filters(start..filters.len() as u32)
                }
            };
            values.insert_unique(hasher.of([&value]), (value, waiting), |(value, _)| hasher.of([value]));
        }
        ValueIndex { field, hasher, values, filters }
    }

    #[inline]
    pub fn filters(&self, range: &Range<u32>) -> &[Filter] {
        &self.filters[range.start as usize..range.end as usize]
    }

    #[inline]
    pub fn find(&self, value: &Value) -> Option<&Waiting> {
        self.find_hashed(self.hasher.of([value]), value)
    }

    #[inline(always)]
    fn find_hashed(&self, hash: u64, value: &Value) -> Option<&Waiting> {
        self.values.find(hash, |(own, _)| own == value).map(|(_, waiting)| waiting)
    }

    /// [`ValueIndex::find`] for each row in turn.
    #[inline]
    pub fn find_column(&self, column: &Column, rows: usize, mut visit: impl FnMut(usize, &Waiting)) {
        let is_large = self.values.len() >= FETCHED_FROM;
        let (mut values, mut hashes, mut found) = (Vec::new(), Vec::new(), Vec::new());
        for first in (0..rows).step_by(RUN) {
            values.extend((first..rows.min(first + RUN)).map(|row| column.get(row)));
            hashes.extend(values.iter().map(|value| self.hasher.of([value])));
            if is_large {
                hashes.iter().filter_map(|&hash| self.values.find(hash, |_| true)).for_each(prefetch::item);
            }
            for ((value, &hash), row) in values.iter().zip(&hashes).zip(first..) {
                let Some(waiting) = self.find_hashed(hash, value) else { continue };
                if let (Waiting::Filters(range), true) = (waiting, is_large) {
                    prefetch::item(&self.filters[range.start as usize]);
                }
                found.push((row, waiting));
            }
            found.drain(..).for_each(|(row, waiting)| visit(row, waiting));
            values.clear();
            hashes.clear();
        }
    }
}
