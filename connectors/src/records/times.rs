//! Gives each row the time that its time field holds.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{Array, AsArray, BooleanArray, Int64Array, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Float64Type, Int32Type, Int64Type};

use super::{Decoded, Reject};
use crate::conventions::Spelling;
use crate::json::{RowWriter, holds_json};
use crate::text;
use crate::time::{self, Written};

pub(super) struct Times<'a> {
    pub columns: &'a [usize],
    /// Whether a row must have one of them.
    pub needed: bool,
    /// For each of `columns`, the rows whose value it could not hold.
    pub written: Vec<Vec<(usize, Written)>>,
    pub spelling: &'a mut Spelling,
}

impl Times<'_> {
    /// Rejects the rows that have no time and need one. A `long` time field is left holding milliseconds.
    pub fn fill(&mut self, decoded: &mut Decoded) {
        let Some(first) = self.columns.first().filter(|_| !decoded.times.is_empty()) else { return };
        let Some(longs) = decoded.batch.column(*first).as_primitive_opt::<Int64Type>() else {
            return self.read_each(decoded);
        };
        let plain = time::plain_millis(longs.value(0), self.spelling);
        let plain = plain.filter(|_| longs.null_count() == 0 && self.written[0].is_empty());
        if plain.is_some_and(|range| longs.values().iter().all(|time| range.contains(time))) {
            return decoded.times.copy_from_slice(longs.values());
        }
        self.read_each(decoded);
        let mut columns = decoded.batch.columns().to_vec();
        let first = &mut columns[self.columns[0]];
        *first = Arc::new(Int64Array::new(decoded.times.clone().into(), first.nulls().cloned()));
        decoded.batch = RecordBatch::try_new(decoded.batch.schema(), columns).expect("a long replaces a long");
    }

    fn read_each(&mut self, Decoded { batch, times, rejects, notes }: &mut Decoded) {
        let received = std::mem::replace(times, Vec::with_capacity(batch.num_rows()));
        let (positions, mut timed) = (std::mem::take(&mut notes.positions), Vec::with_capacity(batch.num_rows()));
        let writer = RowWriter::new(batch);
        for (row, position) in positions.into_iter().enumerate() {
            let time = self.of(batch, row, received[row]);
            timed.push(time.is_ok());
            match time {
                Ok(time) => {
                    times.push(time);
                    notes.positions.push(position);
                }
                Err(cause) => {
                    rejects.push(Reject { position, cause, record: Some(text::excerpt(writer.text(row).as_bytes())) });
                }
            }
            let remark = self.spelling.remark.take().filter(|_| timed[row]);
            remark.into_iter().for_each(|remark| notes.remark(position, remark));
        }
        drop(writer);
        *batch = filter_record_batch(batch, &BooleanArray::from(timed)).expect("there is a flag for each row");
    }

    fn of(&mut self, batch: &RecordBatch, row: usize, received: i64) -> Result<i64, String> {
        let name = |index: &usize| format!("`{}`", batch.schema_ref().field(*index).name());
        let Some(which) = self.columns.iter().position(|index| batch.column(*index).is_valid(row)) else {
            if !self.needed {
                return Ok(received);
            }
            let names: Vec<String> = self.columns.iter().map(name).collect();
            return Err(format!("the record has no time: {} is missing", names.join(" or ")));
        };
        let (index, others) = (self.columns[which], &self.written[which]);
        let column = batch.column(index);
        let written = match column.data_type() {
            _ if let Ok(at) = others.binary_search_by_key(&row, |(row, _)| *row) => Ok(others[at].1),
            DataType::Int64 => Ok(Written::Number(column.as_primitive::<Int64Type>().value(row), 0.0)),
            DataType::Int32 => Ok(Written::Number(column.as_primitive::<Int32Type>().value(row).into(), 0.0)),
            DataType::Float64 => Ok(Written::of_double(column.as_primitive::<Float64Type>().value(row))),
            _ => {
                let value = column.as_string::<i32>().value(row);
                let text = if holds_json(batch.schema_ref().field(index)) { unquoted(value) } else { value.into() };
                Written::of_text(&text, self.spelling).map_err(|it| it.explain(time::EXPECTED, &format!("{text:?}")))
            }
        };
        written.and_then(|it| it.resolve(self.spelling)).map_err(|cause| format!("field {}: {cause}", name(&index)))
    }
}

fn unquoted(json: &str) -> Cow<'_, str> {
    let unescaped = json.contains('\\').then(|| serde_json::from_str::<String>(json).ok()).flatten();
    unescaped.map_or(json.trim_matches('"').into(), Cow::Owned)
}
