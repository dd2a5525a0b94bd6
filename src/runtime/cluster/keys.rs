//! Hashes keys: to pick the partition for a re-keyed event, and to notice a topic that is not keyed as it was said.

use std::collections::BTreeSet;

use arrow::array::{Array, AsArray};
use arrow::util::display::array_value_to_string;
use serde::{Deserialize, Serialize};

const KEPT: usize = 8;
const ROWS_LOOKED_AT: usize = 64;

/// Equal numbers hash alike whatever their width. Stored state depends on this, so it must never change.
pub(super) fn hash(column: &dyn Array, row: usize) -> u64 {
    let of = |text: &str| xxhash_rust::xxh64::xxh64(text.as_bytes(), 0);
    match column.as_string_opt::<i32>() {
        _ if column.is_null(row) => 0,
        Some(texts) => of(texts.value(row)),
        None => of(&array_value_to_string(column, row).unwrap_or_default()),
    }
}

/// The smallest hashes of the keys that a partition has seen. Partitions that share many keys will share these.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Sample(BTreeSet<u64>);

impl Sample {
    pub fn add(&mut self, column: &dyn Array) {
        for row in 0..column.len().min(ROWS_LOOKED_AT) {
            let hash = hash(column, row);
            let is_small = self.0.len() < KEPT || self.0.last() > Some(&hash);
            if is_small && self.0.insert(hash) && self.0.len() > KEPT {
                self.0.pop_last();
            }
        }
    }

    pub fn hashes(&self) -> impl Iterator<Item = u64> {
        self.0.iter().copied()
    }
}
