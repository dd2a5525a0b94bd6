//! What a live source tells the runtime, and what the runtime tells it.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot, watch};

use crate::records::{Decoded, Decoding, RecordDecoder};

/// A lane is a sequence of records with its own order and position, such as a Kafka partition.
pub enum Report {
    /// Connected. Each lane that has an offset is listed with it, and has a backlog until it says otherwise.
    /// `marks` are names to store among the offsets, for the source to find after a restart.
    Up {
        lanes: Vec<(String, i64)>,
        marks: Vec<String>,
    },
    Down {
        reason: String,
    },
    /// How many records wait at the source.
    Behind {
        records: u64,
    },
    /// Where each lane ended, at this time or later.
    Ends {
        wall: i64,
        ends: Vec<(String, i64)>,
    },
    /// `offset` is where to resume after these events, of which there may be none.
    Events {
        lane: String,
        decoded: Decoded,
        offset: Option<i64>,
        progress: Progress,
    },
    /// Numbers to store among the offsets, in the same write as the report's own effects.
    Marked {
        marks: Vec<(String, i64)>,
        report: Box<Report>,
    },
    /// Answered when all that the source has reported is on disk.
    Receipt(oneshot::Sender<()>),
    /// All the rows of the source's table.
    Table(Decoded),
    /// So many more datagrams found the socket's buffer full.
    KernelDrops(u64),
    /// A connection was turned away, for this reason.
    Refused(String),
    Warning(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Reading what was waiting when the source connected.
    Backlog,
    /// Past the backlog, though more may be waiting.
    Flowing,
    AtEnd,
}

/// The runtime's wishes, which may change while a source runs.
#[derive(Clone)]
pub struct Orders {
    pub decoding: Decoding,
    /// Lanes so far ahead of the others that they should wait.
    pub paused: BTreeSet<String>,
    pub stop: bool,
}

/// A source's end of its connection to the runtime. Sending waits while the runtime is behind.
#[derive(Clone)]
pub struct Outlet {
    /// Tells this source from an earlier one of the same name.
    pub id: u64,
    pub name: Arc<str>,
    pub reports: mpsc::Sender<(u64, Report)>,
    pub orders: watch::Receiver<Orders>,
}

impl Outlet {
    pub(crate) fn decoder(&self) -> RecordDecoder {
        self.orders.borrow().decoding.decoder()
    }

    // Sending fails only once the runtime has ended, which `is_stopped` then shows.
    pub(crate) async fn send(&self, report: Report) {
        self.reports.send((self.id, report)).await.ok();
    }

    pub(crate) fn send_blocking(&self, report: Report) {
        self.reports.blocking_send((self.id, report)).ok();
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.orders.borrow().stop || self.reports.is_closed()
    }

    pub(crate) async fn stopped(&mut self) {
        self.orders.wait_for(|orders| orders.stop).await.ok();
    }
}
