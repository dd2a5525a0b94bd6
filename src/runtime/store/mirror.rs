//! A node's copy of a cluster's alerts, as an alert log. An alert's number comes from its offset in their topic, so
//! it is the same on every node. Blank items stand for the offsets that hold no alert.

use std::io;
use std::path::Path;

use tokio::sync::watch;

use super::log::{Limits, Log};
use super::{Feed, Pending, feed};
use crate::runtime::alert;
use crate::runtime::config::Retention;

/// A longer gap is taken for alerts that the topic no longer has.
const MOST_BLANKS: u64 = 10_000_000;

pub(in crate::runtime) struct Mirror {
    log: Log,
    pending: Pending,
    line_start: String,
    head: watch::Sender<u64>,
}

impl Mirror {
    /// `outer` reads the data directory around `dir`. `first` is the first number that the topic still has.
    pub fn open(
        dir: &Path,
        outer: &Feed,
        origin: &str,
        first: u64,
        retention: &Retention,
    ) -> io::Result<(Mirror, Feed)> {
        Log::create(dir, 1)?;
        let limits = Limits { age: retention.alerts_age.duration(), bytes: retention.alerts_size.0 };
        let mut log = Log::open(dir, limits, false)?;
        if first > log.end() {
            log.continue_at(first)?;
        }
        let (head, watcher) = watch::channel(log.end() - 1);
        let feed = outer.of_mirror(dir.to_owned(), origin, watcher);
        Ok((Mirror { log, pending: Pending::default(), line_start: alert::line_start(origin), head }, feed))
    }

    pub fn next_number(&self) -> u64 {
        self.log.end() + u64::from(self.pending.count)
    }

    pub fn pending_bytes(&self) -> usize {
        self.pending.bytes.len()
    }

    /// `json` is the alert without its id.
    pub fn add(&mut self, number: u64, statement: &str, json: &[u8]) -> io::Result<()> {
        let (Some(gap), Some(members)) = (number.checked_sub(self.next_number()), json.strip_prefix(b"{")) else {
            return Ok(());
        };
        if gap > MOST_BLANKS {
            self.publish()?;
            self.log.continue_at(number)?;
        }
        for _ in self.next_number()..number {
            feed::encode("", b"", &mut self.pending.bytes);
            self.pending.count += 1;
        }
        let json = [format!("{}{number}\",", self.line_start).as_bytes(), members].concat();
        feed::encode(statement, &json, &mut self.pending.bytes);
        self.pending.count += 1;
        Ok(())
    }

    /// Nothing is forced to disk, since the topic can be read again.
    pub fn publish(&mut self) -> io::Result<()> {
        if self.pending.count > 0 {
            self.log.append(&std::mem::take(&mut self.pending))?;
            self.head.send_replace(self.log.end() - 1);
        }
        self.log.retain(u64::MAX)
    }
}
