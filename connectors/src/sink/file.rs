//! Sinks that write lines: a file and standard output.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use super::{Alert, Failure, Sink};

fn lines(alerts: &[Alert<'_>], bare: bool) -> Vec<u8> {
    let mut text = Vec::with_capacity(alerts.iter().map(|alert| alert.json.len() + 1).sum());
    for alert in alerts {
        text.extend_from_slice(alert.payload(bare).as_bytes());
        text.push(b'\n');
    }
    text
}

pub struct StdoutSink {
    pub bare: bool,
}

impl Sink for StdoutSink {
    fn deliver(&mut self, alerts: &[Alert<'_>]) -> Result<(), Failure> {
        Ok(io::stdout().write_all(&lines(alerts, self.bare)).map_err(|error| format!("cannot write: {error}"))?)
    }
}

/// Appends to a file, exactly once: the file's last line says where to go on.
pub struct FileSink {
    pub path: PathBuf,
    /// What each alert's line has before the alert's number.
    pub line_start: String,
    /// Bare events have no number, so they are written at least once.
    pub bare: bool,
}

impl FileSink {
    fn last_number(&self) -> io::Result<Option<u64>> {
        if self.path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir()) {
            return Ok(None);
        }
        let mut file = OpenOptions::new().read(true).append(true).create(true).open(&self.path)?;
        let length = file.metadata()?.len();
        let mut end = line_beginning(&mut file, length)?;
        if end < length {
            let (torn, ours) = (self.head(&mut file, end)?, self.line_start.as_bytes());
            if torn.starts_with(ours) || ours.starts_with(&torn) {
                file.set_len(end)?;
            } else {
                file.write_all(b"\n")?;
                end = length + 1;
            }
        }
        let start = line_beginning(&mut file, end.saturating_sub(1))?;
        let head = self.head(&mut file, start)?;
        let number =
            head.strip_prefix(self.line_start.as_bytes()).and_then(|rest| rest.split(|byte| *byte == b'"').next());
        Ok(number.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok()))
    }

    /// Enough of the line at `start` to hold its id.
    fn head(&self, file: &mut File, start: u64) -> io::Result<Vec<u8>> {
        let mut head = Vec::new();
        file.seek(SeekFrom::Start(start))?;
        file.take(self.line_start.len() as u64 + 21).read_to_end(&mut head)?;
        Ok(head)
    }

    fn fault(&self, error: &io::Error) -> String {
        format!("cannot write {}: {error}", self.path.display())
    }
}

/// Opens the file each time, so that it can be rotated by renaming.
pub fn append(path: &Path, text: &[u8]) -> io::Result<()> {
    let mut file = OpenOptions::new().append(true).create(true).open(path)?;
    file.write_all(text)?;
    if file.metadata()?.is_file() { file.sync_data() } else { Ok(()) }
}

/// The position after the last line end before `end`.
fn line_beginning(file: &mut File, mut end: u64) -> io::Result<u64> {
    let mut block = [0; 8192];
    while end > 0 {
        let start = end.saturating_sub(block.len() as u64);
        let block = &mut block[..(end - start) as usize];
        file.seek(SeekFrom::Start(start))?;
        file.read_exact(block)?;
        if let Some(at) = memchr::memrchr(b'\n', block) {
            return Ok(start + at as u64 + 1);
        }
        end = start;
    }
    Ok(0)
}

impl Sink for FileSink {
    fn open(&mut self) -> Result<Option<u64>, String> {
        self.last_number().map(|last| last.filter(|_| !self.bare)).map_err(|error| self.fault(&error))
    }

    fn deliver(&mut self, alerts: &[Alert<'_>]) -> Result<(), Failure> {
        Ok(append(&self.path, &lines(alerts, self.bare)).map_err(|error| self.fault(&error))?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_says_where_to_go_on_and_loses_only_our_torn_line() {
        let ours = "{\"id\":\"a-41\"}\n";
        for (before, after, last) in [
            (String::new(), String::new(), None),
            (ours.to_owned(), ours.to_owned(), Some(41)),
            (format!("{ours}{{\"i"), ours.to_owned(), Some(41)),
            (format!("{ours}{{\"id\":\"a-42\",{}", "x".repeat(20_000)), ours.to_owned(), Some(41)),
            ("{\"id\":\"b-7\"}\n".to_owned(), "{\"id\":\"b-7\"}\n".to_owned(), None),
            ("a note".to_owned(), "a note\n".to_owned(), None),
        ] {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, before).unwrap();
            let mut sink = FileSink { path: file.path().into(), line_start: "{\"id\":\"a-".into(), bare: false };
            assert_eq!(sink.open(), Ok(last));
            assert_eq!(std::fs::read_to_string(&file).unwrap(), after);
        }
    }
}
