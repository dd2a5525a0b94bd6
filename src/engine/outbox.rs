//! Collects what named statements emit, and hands it over as Arrow batches.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::datatypes::SchemaRef;

use crate::expr::arrays::{self, Columns};
use crate::expr::{EventType, Expr, Row, Shape, columns};
use crate::plan::catalog::{Catalog, Space};
use crate::plan::model::Plan;

/// Which of a statement's two streams a row is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The insert stream: something arrived or became true.
    Insert,
    /// The remove stream: something left or stopped being true.
    Remove,
}

/// Rows that one named statement emitted. The four lists are parallel.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Results {
    /// The statement's `@name`.
    pub statement: Arc<str>,
    /// The rows themselves.
    pub rows: RecordBatch,
    /// The engine's clock at each row.
    pub times: Vec<i64>,
    /// The stream that each row is on.
    pub kinds: Vec<Kind>,
    /// Each row's number among all that the engine ever emitted. It does not depend on batching or on snapshots,
    /// and it orders the rows of different `Results`.
    pub sequence: Vec<u64>,
}

#[derive(Default)]
pub(super) struct Outbox {
    trays: Vec<Tray>,
    /// The statements that have rows waiting, and those that have cells waiting.
    with_rows: Vec<usize>,
    with_cells: Vec<usize>,
    ready: Vec<Results>,
    pub emitted: u64,
}

#[derive(Default)]
struct Tray {
    /// Absent if no one listens.
    label: Option<(Arc<str>, Arc<EventType>, SchemaRef)>,
    rows: Vec<(Row, Stamp)>,
    /// Rows of an input batch, whose columns are computed once the batch is done.
    cells: Vec<(u32, u32, Stamp)>,
    count: u64,
}

type Stamp = (i64, Kind, u64);

fn results(statement: &Arc<str>, rows: RecordBatch, stamps: impl Iterator<Item = Stamp>) -> Results {
    let (times, kinds, sequence) = stamps.collect();
    Results { statement: statement.clone(), rows, times, kinds, sequence }
}

impl Outbox {
    pub fn add_statement(&mut self, plan: &Plan) {
        let label = plan.name.clone().zip(plan.output.clone()).map(|(name, ty)| (name, ty.clone(), ty.schema()));
        self.trays.push(Tray { label, ..Tray::default() });
    }

    /// The same outbox, for statements that are about to be numbered anew.
    pub fn renumbered(mut self, catalog: &Catalog) -> Outbox {
        self.pack_rows(catalog);
        Outbox { trays: Vec::new(), ..self }
    }

    /// The shape of a statement's rows, if anyone listens.
    pub fn shape(&self, statement: usize) -> Option<Arc<Shape>> {
        self.trays.get(statement)?.label.as_ref().map(|(_, ty, _)| ty.shape.clone())
    }

    /// How many rows a statement has emitted.
    pub fn count(&self, statement: usize) -> &u64 {
        &self.trays[statement].count
    }

    pub fn set_count(&mut self, statement: usize, count: u64) {
        self.trays[statement].count = count;
    }

    #[inline]
    fn stamp(&mut self, statement: usize, kind: Kind, time: i64) -> Option<Stamp> {
        let tray = self.trays.get_mut(statement)?;
        tray.count += 1;
        tray.label.as_ref()?;
        self.emitted += 1;
        Some((time, kind, self.emitted - 1))
    }

    #[inline]
    pub fn push(&mut self, statement: usize, kind: Kind, time: i64, row: &Row) {
        let Some(stamp) = self.stamp(statement, kind, time) else { return };
        let rows = &mut self.trays[statement].rows;
        self.with_rows.extend(rows.is_empty().then_some(statement));
        rows.push((row.clone(), stamp));
    }

    #[inline]
    pub fn push_cell(&mut self, statement: usize, time: i64, input: u32, row: u32) {
        let Some(stamp) = self.stamp(statement, Kind::Insert, time) else { return };
        let cells = &mut self.trays[statement].cells;
        self.with_cells.extend(cells.is_empty().then_some(statement));
        cells.push((input, row, stamp));
    }

    pub fn pack_cells<'a>(&mut self, batch: impl Fn(u32) -> &'a Columns, columns_of: impl Fn(usize) -> &'a [Expr]) {
        for statement in self.with_cells.drain(..) {
            let Tray { label: Some((name, ty, schema)), cells, .. } = &mut self.trays[statement] else { continue };
            cells.sort_by_key(|&(input, ..)| input);
            for cells in std::mem::take(cells).chunk_by(|a, b| a.0 == b.0) {
                let rows = UInt32Array::from_iter_values(cells.iter().map(|&(_, row, _)| row));
                let arrays = columns_of(statement)
                    .iter()
                    .zip(&ty.types)
                    .map(|(expr, ty)| columns::evaluate(expr, ty, batch(cells[0].0), &rows));
                self.ready.push(results(
                    name,
                    arrays::assemble(schema, arrays.collect(), cells.len()),
                    cells.iter().map(|&(.., stamp)| stamp),
                ));
            }
        }
    }

    fn pack_rows(&mut self, catalog: &Catalog) {
        for statement in self.with_rows.drain(..) {
            let Tray { label: Some((name, ty, schema)), rows, .. } = &mut self.trays[statement] else { continue };
            // An event of a subtype, or of a variant's member, is shown with all its own fields.
            let own_type = |row: &Row| {
                let shape = row
                    .shape()
                    .filter(|shape| !Arc::ptr_eq(shape, &ty.shape) && (ty.open || shape.name != ty.name()))?;
                let declared =
                    catalog.find(Space::Stream, &shape.name).map(|stream| catalog.streams[stream].ty.clone());
                declared.or_else(|| {
                    ty.open.then(|| {
                        EventType::new("", shape.fields.iter().map(|name| (name.clone(), crate::expr::Type::Any)))
                            .into()
                    })
                })
            };
            let typed: Vec<_> =
                std::mem::take(rows).into_iter().map(|(row, stamp)| (own_type(&row), row, stamp)).collect();
            for run in typed.chunk_by(|a, b| a.0 == b.0) {
                let (ty, schema) = run[0].0.as_ref().map_or((&*ty, schema.clone()), |own| (own, own.schema()));
                let rows: Vec<_> = run.iter().map(|(_, row, _)| row.clone()).collect();
                self.ready.push(results(name, arrays::batch(ty, &schema, &rows), run.iter().map(|&(.., stamp)| stamp)));
            }
        }
    }

    pub fn take(&mut self, catalog: &Catalog) -> Vec<Results> {
        self.pack_rows(catalog);
        std::mem::take(&mut self.ready)
    }
}
