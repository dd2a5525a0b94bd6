//! Collects what named statements emit, and hands it over as Arrow batches.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::datatypes::SchemaRef;
use indexmap::IndexMap;

use super::collections::prefetch;
use crate::expr::arrays::{self, Columns};
use crate::expr::evidence::Exhibit;
use crate::expr::{EventType, Expr, Row, Shape, columns};
use crate::plan::catalog::{Catalog, Space};
use crate::plan::model::{Body, Plan};

/// Which of a statement's two streams a row is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The insert stream: something arrived or became true.
    Insert,
    /// The remove stream: something left or stopped being true.
    Remove,
}

/// Rows that named statements emitted, all with the same columns. The five lists are parallel.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Results {
    /// The rows themselves.
    pub rows: RecordBatch,
    /// The `@name` of the statement that emitted each row.
    pub statements: Vec<Arc<str>>,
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
    senders: Vec<Sender>,
    /// By the form of their rows. Statements that differ only in their filters share a tray, and so a batch.
    trays: IndexMap<String, Tray>,
    /// The trays that have rows waiting, and those that have cells waiting.
    with_rows: Vec<usize>,
    with_cells: Vec<usize>,
    ready: Vec<Results>,
    pub emitted: u64,
}

/// A statement.
struct Sender {
    /// Its name and its tray; absent if no one listens.
    label: Option<(Arc<str>, usize)>,
    count: u64,
}

struct Tray {
    ty: Arc<EventType>,
    schema: SchemaRef,
    rows: Vec<(Row, Stamp)>,
    /// Rows of an input batch, whose columns are computed once the batch is done.
    cells: Vec<(u32, u32, Stamp)>,
    columns: Vec<Expr>,
    /// With `@Evidence`, how many entries a row shows.
    evidence: Option<usize>,
}

/// Rows with evidence are large, and the text of an Arrow column is limited.
const EXHIBITS_IN_A_BATCH: usize = 128;

/// A row's statement, time, kind and number.
type Stamp = (usize, i64, Kind, u64);

fn results(senders: &[Sender], rows: RecordBatch, stamps: impl Iterator<Item = Stamp>) -> Results {
    let name = |statement: usize| senders[statement].label.as_ref().map(|(name, _)| name.clone()).unwrap_or_default();
    let (statements, times, kinds, sequence) =
        stamps.map(|(statement, time, kind, number)| (name(statement), time, kind, number)).collect();
    Results { rows, statements, times, kinds, sequence }
}

impl Outbox {
    pub fn add_statement(&mut self, plan: &Plan, count: u64) {
        let columns = if let Body::Columnar(_, columns) = &plan.body { &columns[..] } else { &[] };
        let label = plan.name.clone().zip(plan.output.clone()).map(|(name, ty)| {
            let entry = self.trays.entry(format!("{ty:?} {columns:?} {:?}", plan.evidence));
            let tray = entry.index();
            entry.or_insert_with(|| Tray {
                schema: ty.schema(),
                ty,
                rows: Vec::new(),
                cells: Vec::new(),
                columns: columns.to_vec(),
                evidence: plan.evidence,
            });
            (name, tray)
        });
        self.senders.push(Sender { label, count });
    }

    /// The same outbox, for statements that are about to be numbered anew.
    pub fn renumbered(mut self, catalog: &Catalog) -> Outbox {
        self.pack_rows(catalog);
        Outbox { senders: Vec::new(), trays: IndexMap::new(), ..self }
    }

    /// The shape of a statement's rows, if anyone listens.
    pub fn shape(&self, statement: usize) -> Option<Arc<Shape>> {
        self.senders.get(statement)?.label.as_ref().map(|&(_, tray)| self.trays[tray].ty.shape.clone())
    }

    /// How many rows a statement has emitted.
    pub fn count(&self, statement: usize) -> u64 {
        self.senders[statement].count
    }

    #[inline]
    pub fn prefetch(&self, statement: usize) {
        prefetch::item(&self.senders[statement]);
    }

    #[inline]
    fn stamp(&mut self, statement: usize, kind: Kind, time: i64) -> Option<(usize, Stamp)> {
        let sender = self.senders.get_mut(statement)?;
        sender.count += 1;
        let (name, tray) = sender.label.as_ref()?;
        // Packing counts a reference to the name, which waits for each cache miss in turn.
        prefetch::line(name.as_ptr().addr());
        self.emitted += 1;
        Some((*tray, (statement, time, kind, self.emitted - 1)))
    }

    #[inline]
    pub fn push(&mut self, statement: usize, kind: Kind, time: i64, row: &Row) {
        let Some((tray, stamp)) = self.stamp(statement, kind, time) else { return };
        let rows = &mut self.trays[tray].rows;
        self.with_rows.extend(rows.is_empty().then_some(tray));
        rows.push((row.clone(), stamp));
    }

    #[inline]
    pub fn push_cell(&mut self, statement: usize, time: i64, input: u32, row: u32) {
        let Some((tray, stamp)) = self.stamp(statement, Kind::Insert, time) else { return };
        let cells = &mut self.trays[tray].cells;
        self.with_cells.extend(cells.is_empty().then_some(tray));
        cells.push((input, row, stamp));
    }

    pub fn pack_cells<'a>(&mut self, batch: impl Fn(u32) -> &'a Columns) {
        for tray in self.with_cells.drain(..) {
            let Tray { ty, schema, cells, columns, .. } = &mut self.trays[tray];
            cells.sort_by_key(|&(input, ..)| input);
            for cells in std::mem::take(cells).chunk_by(|a, b| a.0 == b.0) {
                let rows = UInt32Array::from_iter_values(cells.iter().map(|&(_, row, _)| row));
                let arrays = columns
                    .iter()
                    .zip(&ty.types)
                    .map(|(expr, ty)| columns::evaluate(expr, ty, batch(cells[0].0), &rows));
                let rows = arrays::assemble(schema, arrays.collect(), cells.len());
                self.ready.push(results(&self.senders, rows, cells.iter().map(|&(.., stamp)| stamp)));
            }
        }
    }

    fn pack_rows(&mut self, catalog: &Catalog) {
        for tray in self.with_rows.drain(..) {
            let Tray { ty, schema, rows, evidence, .. } = &mut self.trays[tray];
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
                let exhibit = evidence.map(|limit| (Exhibit::new(ty), limit));
                for run in run.chunks(if exhibit.is_some() { EXHIBITS_IN_A_BATCH } else { usize::MAX }) {
                    let rows = run.iter().map(|(_, row, _)| row);
                    let rows = match &exhibit {
                        None => arrays::batch(ty, &schema, rows),
                        Some((exhibit, limit)) => {
                            let shown = Vec::from_iter(rows.map(|row| exhibit.show(row, *limit)));
                            arrays::batch(&exhibit.ty, &exhibit.ty.schema(), shown.iter())
                        }
                    };
                    self.ready.push(results(&self.senders, rows, run.iter().map(|&(.., stamp)| stamp)));
                }
            }
        }
    }

    pub fn take(&mut self, catalog: &Catalog) -> Vec<Results> {
        self.pack_rows(catalog);
        std::mem::take(&mut self.ready)
    }
}
