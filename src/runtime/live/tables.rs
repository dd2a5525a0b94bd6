//! The engine thread's side of a source that fills a table. Each filling is one entry in the journal.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use espial_connectors::records::{Decoded, Observations};
use espial_connectors::source::Report;
use espial_connectors::time;

use super::core::Core;
use crate::runtime::config::SourceSettings;
use crate::runtime::entry::Change;
use crate::runtime::machine::Outcome;

/// The rows that each table was last filled with.
pub(in crate::runtime) type Tables = BTreeMap<String, Arc<RecordBatch>>;

impl Core {
    pub fn fill_table(&mut self, source: &str, mut decoded: Decoded, wall: i64) {
        let attached = &self.attached[source];
        let (id, table) = (attached.id, attached.settings.stream().to_owned());
        // It was read while the table was being declared anew, and has been read again since.
        if self
            .machine()
            .engine()
            .table_schema(&table)
            .is_ok_and(|schema| schema.fields() != decoded.batch.schema_ref().fields())
        {
            return;
        }
        let report = match self.change(Change::Fill { table: table.clone(), rows: decoded.batch.clone() }) {
            Ok(Outcome::Filled(refused)) => {
                self.tables.send_modify(|tables| drop(tables.insert(table.clone(), decoded.batch.clone().into())));
                decoded.reject_repeats(&refused);
                let rows = decoded.times.len() - refused.len();
                tracing::info!("source `{source}` filled `{table}` with {rows} rows");
                if let Some(attached) = self.attached.get_mut(source) {
                    attached.counts.observations = Observations::default();
                    attached.counts.rows_loaded += rows as u64;
                }
                self.note_records(source, "", &decoded, wall);
                self.report_rejected(source, "", &decoded.rejects, wall);
                Report::Up { lanes: Vec::new(), marks: Vec::new() }
            }
            Ok(_) => unreachable!("a filling gives the rows that it refused"),
            Err(error) => Report::Down { reason: error.to_string() },
        };
        self.take_report(id, report, wall);
    }

    /// Fills the tables that a deployment has emptied, before any event can find them so.
    pub fn refill_tables(&mut self) {
        let (mut reports, mut again) = (Vec::new(), Vec::new());
        for attached in self.attached.values().filter(|attached| attached.settings.is_table()) {
            let table = attached.settings.stream();
            match &attached.settings {
                _ if !self.machine().engine().is_empty_table(table) => {}
                SourceSettings::Table(source) => {
                    let read = source.file().read(&attached.orders.borrow().decoding);
                    reports.push((attached.id, read.map_or_else(|reason| Report::Down { reason }, Report::Table)));
                }
                // If the columns have changed, the topic's rows are on their way again.
                _ => again.extend(self.tables.borrow().get(table).map(|rows| (table.to_owned(), (**rows).clone()))),
            }
        }
        again.into_iter().for_each(|(table, rows)| drop(self.change(Change::Fill { table, rows })));
        reports.into_iter().for_each(|(id, report)| self.take_report(id, report, time::now()));
    }
}
