//! Reads the alert log. Each sink and subscriber reads the files at its own pace, so none holds up another.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use serde_bytes::Bytes;
use tokio::sync::watch;
use wildmatch::WildMatch;

use super::log::Reader;

/// How much of the log one page covers, at least, unless it is cut short.
const PAGE_BYTES: usize = 1 << 20;

/// An item of the alert log: the statement's name, and the alert's JSON.
pub(super) fn encode(statement: &str, json: &[u8], out: &mut Vec<u8>) {
    postcard::to_io(&(statement, Bytes::new(json)), out).expect("an alert can be written to memory");
}

#[derive(Clone)]
pub(crate) struct Feed {
    dir: PathBuf,
    origin: Arc<str>,
    /// The number of the last alert that may be read. The channel closes when no more will come.
    head: watch::Receiver<u64>,
    /// The directory stays locked while any sink may still be delivering.
    _lock: Arc<File>,
    /// Another node may have given out ids that this one has yet to get.
    lags: bool,
}

/// Statement names in which `*` stands for any text and `?` for any character.
#[derive(Clone)]
pub(crate) struct Selection(Vec<WildMatch>);

impl Selection {
    pub fn new<S: AsRef<str>>(patterns: impl IntoIterator<Item = S>) -> Selection {
        Selection(patterns.into_iter().map(|pattern| WildMatch::new(pattern.as_ref())).collect())
    }

    pub fn matches(&self, statement: &str) -> bool {
        self.0.iter().any(|pattern| pattern.matches(statement))
    }
}

impl Feed {
    pub(super) fn new(dir: PathBuf, origin: String, head: watch::Receiver<u64>, lock: Arc<File>) -> Feed {
        Feed { dir, origin: origin.into(), head, _lock: lock, lags: false }
    }

    /// Reads a cluster's alerts, under the same lock.
    pub(super) fn of_mirror(&self, dir: PathBuf, origin: &str, head: watch::Receiver<u64>) -> Feed {
        Feed { dir, origin: origin.into(), head, lags: true, ..self.clone() }
    }

    pub fn may_hold(&self, number: u64) -> bool {
        self.lags || number <= self.head()
    }

    /// The name of the data directory, which begins each id.
    pub fn origin(&self) -> &str {
        &self.origin
    }

    pub fn head(&self) -> u64 {
        *self.head.borrow()
    }

    /// Whether the log has been closed.
    pub fn has_ended(&self) -> bool {
        self.head.has_changed().is_err()
    }

    pub fn id(&self, number: u64) -> String {
        format!("{}-{number}", self.origin)
    }

    /// The number in an id that this log gave out.
    pub fn number(&self, id: &str) -> Option<u64> {
        id.strip_prefix(&*self.origin)?.strip_prefix('-')?.parse().ok().filter(|number| self.may_hold(*number))
    }

    pub fn subscribe(&self, selection: Selection, after: u64) -> Subscription {
        let reader = Reader::new(self.dir.clone());
        Subscription { feed: self.clone(), selection, last: after, reader, unread: VecDeque::new() }
    }
}

pub(crate) struct Subscription {
    feed: Feed,
    selection: Selection,
    /// The last alert looked at, selected or not.
    last: u64,
    reader: Reader,
    unread: VecDeque<Stored>,
}

pub(crate) struct Stored {
    pub number: u64,
    pub statement: String,
    pub json: String,
}

#[derive(Default)]
pub(crate) struct Page {
    pub alerts: Vec<Stored>,
    /// Alerts, of any statement, that retention or damage removed before they were read.
    pub missed: u64,
}

impl Subscription {
    pub fn last(&self) -> u64 {
        self.last
    }

    /// Waits until there is something to read. False means that there never will be.
    pub async fn wait(&mut self) -> bool {
        self.feed.head.wait_for(|head| *head > self.last).await.is_ok()
    }

    /// Reads on, from files. The page may be empty though there is more.
    pub fn read(&mut self, limit: usize) -> io::Result<Page> {
        let (mut page, mut bytes, head) = (Page::default(), 0, self.feed.head());
        while self.last < head && page.alerts.len() < limit && bytes < PAGE_BYTES {
            let Some(alert) = self.unread.pop_front() else {
                if !self.read_frame()? {
                    page.missed += head - self.last;
                    self.last = head;
                    self.reader = Reader::new(self.feed.dir.clone());
                }
                continue;
            };
            page.missed += alert.number - self.last - 1;
            self.last = alert.number;
            bytes += alert.json.len();
            if !alert.json.is_empty() && self.selection.matches(&alert.statement) {
                page.alerts.push(alert);
            }
        }
        Ok(page)
    }

    fn read_frame(&mut self) -> io::Result<bool> {
        let frame = match self.reader.next(self.last + 1) {
            Ok(Some(frame)) => frame,
            Ok(None) => return Ok(false),
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                tracing::error!("skipped alerts: {error}");
                return Ok(true);
            }
            Err(error) => return Err(error),
        };
        let mut rest = &frame.content[..];
        for number in frame.first..frame.first + u64::from(frame.count) {
            let (statement, json): (&str, &str);
            ((statement, json), rest) = postcard::take_from_bytes(rest).map_err(io::Error::other)?;
            if number > self.last {
                self.unread.push_back(Stored { number, statement: statement.to_owned(), json: json.to_owned() });
            }
        }
        Ok(true)
    }
}
