//! A CSV or JSON file that holds all the rows of a table, and is read again when it changes.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::concat_batches;

use super::{Batches, Encoding, FileFormat, Input};
use crate::records::{Decoded, Decoding};
use crate::source::{Outlet, Report};

/// A file is read once it has been the same for this long, so that one being written is not taken by halves.
const POLL: Duration = Duration::from_millis(500);
const MOST_BYTES: usize = 256 << 20;

#[derive(Clone)]
pub struct TableFile {
    pub path: PathBuf,
    pub format: Option<FileFormat>,
    pub encoding: Option<Encoding>,
}

/// Differs after any change to the file, and after another has taken its place.
type Version = Option<[i64; 4]>;

impl TableFile {
    /// An error names the file. A file with no row is one, unless it is a header or an empty array.
    pub fn read(&self, decoding: &Decoding) -> Result<Decoded, String> {
        self.read_all(decoding).map_err(|cause| format!("cannot read {}: {cause}", self.path.display()))
    }

    fn read_all(&self, decoding: &Decoding) -> Result<Decoded, String> {
        if self.path.metadata().is_ok_and(|file| !file.is_file()) {
            return Err("it is not a file".into());
        }
        let input = Input::open(&self.path, self.encoding).map_err(|error| error.to_string())?;
        if input.text.trim_ascii().is_empty() {
            return Err("it is empty".into());
        }
        let format = self.format.or(input.evident_format()?).unwrap_or(FileFormat::Csv);
        let (mut all, mut batches, mut bytes) = (decoding.decoder().finish(), Vec::new(), 0);
        for decoded in Batches::new(input, format, decoding, 0) {
            let Decoded { batch, times, rejects, notes } = decoded.map_err(|error| error.to_string())?;
            bytes += batch.get_array_memory_size() + 16 * times.len() + 1024 * rejects.len();
            if bytes > MOST_BYTES {
                return Err(format!("its rows come to more than {} MiB", MOST_BYTES >> 20));
            }
            batches.push(batch);
            all.times.extend(times);
            all.rejects.extend(rejects);
            all.notes.positions.extend(notes.positions);
            all.notes.remarks.extend(notes.remarks);
            all.notes.filled.iter_mut().zip(notes.filled).for_each(|(any, filled)| *any |= filled);
        }
        if let Some(first) = all.rejects.first().filter(|_| all.times.is_empty()) {
            return Err(format!("no record could be read; line {}: {}", first.position, first.cause));
        }
        all.batch = concat_batches(all.batch.schema_ref(), &batches).map_err(|error| error.to_string())?;
        if let Some(line) = all.notes.positions.last().filter(|_| ends_with_totals(&all.batch)) {
            all.notes.remarks.push((*line, "the last row looks like a sheet's totals, and is loaded with the others"));
        }
        Ok(all)
    }

    fn version(&self) -> Version {
        let file = self.path.metadata().ok()?;
        Some([file.ino() as i64, file.size() as i64, file.ctime(), file.ctime_nsec()])
    }

    /// Reports the file now and after each change. Blocks until the outlet is stopped.
    pub fn run(self, outlet: &Outlet) {
        let (mut reported, mut seen) = (None, self.version());
        while !outlet.is_stopped() {
            let version = self.version();
            if reported != Some(version) && std::mem::replace(&mut seen, version) == version {
                let decoding = outlet.orders.borrow().decoding.clone();
                let report = self.read(&decoding).map_or_else(|reason| Report::Down { reason }, Report::Table);
                if self.version() == version {
                    outlet.send_blocking(report);
                    reported = Some(version);
                }
            }
            thread::sleep(POLL);
        }
    }
}

fn ends_with_totals(rows: &RecordBatch) -> bool {
    let mut cells = rows.columns().iter().filter_map(|column| column.as_string_opt::<i32>()?.iter().next_back()?);
    cells.any(|cell| ["total", "totals", "grand total", "sum"].iter().any(|word| cell.eq_ignore_ascii_case(word)))
}
