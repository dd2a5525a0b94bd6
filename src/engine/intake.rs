//! Takes batches of events: filters by column first, and then the rows that passed, in order.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;

use super::collections::prefetch::AHEAD;
use super::dispatch::Event;
use super::routing::{Hit, Routes};
use super::{Engine, Error};
use crate::expr::arrays::Columns;
use crate::expr::{self};

/// Larger batches are taken in slices, whose columns and hits stay in the processor's cache.
const SLICE: usize = 8192;

/// Events of one stream, with the time of each.
pub(crate) struct Input<'a> {
    pub stream: &'a str,
    pub batch: &'a RecordBatch,
    pub times: &'a [i64],
}

struct Prepared {
    stream: usize,
    columns: Columns,
    routes: Arc<Routes>,
    /// Its events must become rows before they are routed.
    by_row: bool,
    hits: Vec<Hit>,
}

impl Engine {
    fn prepare(&mut self, stream: usize, batch: &RecordBatch) -> Result<Prepared, Error> {
        let declared = self.commons.catalog.streams[stream].clone();
        let columns = Columns::new(&declared.ty, batch)
            .map_err(|cause| Error::Batch(format!("in a batch of `{}`, {cause}", declared.ty.name())))?;
        let routes = self.routes(stream);
        let by_row = declared.store.is_some() || !routes.rewriters.is_empty();
        let hits = if by_row { Vec::new() } else { routes.hits_of_batch(&columns) };
        Ok(Prepared { stream, columns, routes, by_row, hits })
    }

    fn check(&self, input: &Input<'_>) -> Result<usize, Error> {
        let (rows, times) = (input.batch.num_rows(), input.times.len());
        if rows != times {
            return Err(Error::Batch(format!("a batch of {rows} rows came with {times} times")));
        }
        self.stream(input.stream)
    }

    /// Processes a batch of one stream's events. Before each row the clock advances to its time, firing the timers on
    /// the way; a time behind the clock means now.
    ///
    /// Columns are matched to fields by name, and a missing one is null. A column of the wrong type is an error, and
    /// then no row is processed.
    pub fn push(&mut self, stream: &str, batch: &RecordBatch, times: &[i64]) -> Result<(), Error> {
        let stream = self.check(&Input { stream, batch, times })?;
        if times.is_empty() {
            self.prepare(stream, batch)?;
        }
        for (number, times) in times.chunks(SLICE).enumerate() {
            let prepared = self.prepare(stream, &batch.slice(number * SLICE, times.len()))?;
            let mut next = 0;
            if prepared.by_row {
                (0..times.len()).for_each(|row| self.take(&prepared, 0, row, times[row], &[]));
            }
            let (mut taken, mut fetched) = (0, 0);
            for hits in prepared.hits.chunk_by(|a, b| a >> 32 == b >> 32) {
                self.keep_ahead(&prepared, taken..taken + hits.len(), &mut fetched);
                taken += hits.len();
                let row = (hits[0] >> 32) as usize;
                // The rows that concern no statement still move the clock.
                let time = times[std::mem::replace(&mut next, row)..row]
                    .iter()
                    .fold(times[row], |latest, &time| latest.max(time));
                self.take(&prepared, 0, row, time, hits);
            }
            self.advance_clock(times[next..].iter().copied().max().unwrap_or(i64::MIN));
            self.pack_cells(&[prepared]);
        }
        Ok(())
    }

    /// Several batches as one: `order` says which input gives each event in turn.
    pub(crate) fn push_merged(&mut self, inputs: &[Input<'_>], order: &[u32]) -> Result<(), Error> {
        let prepare = |input: &Input<'_>| self.check(input).and_then(|stream| self.prepare(stream, input.batch));
        let prepared = inputs.iter().map(prepare).collect::<Result<Vec<_>, _>>()?;
        // For each input, its next row, its next hit, and its first hit that has not been fetched for.
        let mut cursors = vec![(0, 0, 0); inputs.len()];
        for &input in order {
            let (Some(batch), Some((row, hit, fetched))) =
                (prepared.get(input as usize), cursors.get_mut(input as usize))
            else {
                continue;
            };
            let Some(&time) = inputs[input as usize].times.get(*row) else { continue };
            let count = batch.hits[*hit..].iter().take_while(|&&found| (found >> 32) as usize == *row).count();
            if count > 0 || batch.by_row {
                self.keep_ahead(batch, *hit..*hit + count, fetched);
                self.take(batch, input, *row, time, &batch.hits[*hit..*hit + count]);
            } else {
                self.advance_clock(time);
            }
            (*row, *hit) = (*row + 1, *hit + count);
        }
        self.pack_cells(&prepared);
        Ok(())
    }

    /// Looks ahead from the hits that are `next`, unless they have been fetched for.
    #[inline]
    fn keep_ahead(&self, batch: &Prepared, next: Range<usize>, fetched: &mut usize) {
        if next.end > *fetched {
            *fetched = batch.hits.len().min(next.start + AHEAD);
            self.look_ahead(&batch.routes, &batch.columns, &batch.hits[next.start..*fetched]);
        }
    }

    #[inline]
    fn take(&mut self, batch: &Prepared, input: u32, row: usize, time: i64, hits: &[Hit]) {
        self.advance_clock(time);
        self.begin_outside_step();
        if batch.by_row {
            let mut event = batch.columns.row(row);
            if batch.routes.is_traced {
                event = event.with_evidence(self.commons.witness(event.clone().into()));
            }
            self.route_row(batch.stream, event, None);
        } else {
            self.deliver(
                &batch.routes,
                Event { stream: batch.stream, data: expr::Input::Cell(&batch.columns, row), input },
                hits,
            );
        }
        self.drain();
    }

    fn pack_cells(&mut self, batches: &[Prepared]) {
        self.commons.outbox.pack_cells(|input| &batches[input as usize].columns);
    }
}
