//! Rows that are written over for each event. All statements share them, so they stay in the cache.

use std::cell::Cell;

use crate::expr::{Row, Value};

const WIDTHS: usize = 16;

#[derive(Default)]
pub(super) struct SpareRows([Cell<Value>; WIDTHS]);

impl SpareRows {
    /// Something for [`refill`], which is most likely a row of this width.
    #[inline]
    pub fn take(&self, width: usize) -> Value {
        self.0[width % WIDTHS].take()
    }

    #[inline]
    pub fn give_back(&self, width: usize, row: Value) {
        self.0[width % WIDTHS].set(row);
    }
}

/// Fills all of a row of this width that nothing else holds.
#[inline]
pub(super) fn refill(event: &mut Value, width: usize, fill: impl FnOnce(&mut [Value])) {
    if event.as_row().is_none_or(|row| row.is_shared() || row.len() != width) {
        *event = Row::bare(std::iter::repeat_n(Value::Null, width)).into();
    }
    if let Value::Event(row) = event {
        row.refill(fill);
    }
}
