//! The threads with which every node follows the cluster's topics: the registry, the partitions and the alerts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use espial_connectors::kafka::{Start, Tail};

use super::status::Status;
use super::{Common, brokers, health};
use crate::runtime::store::Mirror;

const POLL: Duration = Duration::from_millis(250);
const LARGEST_FRAME: usize = 256 << 10;

impl Common {
    /// Repeats `step` until the node has stopped. An error stops the node.
    fn follow(self: &Arc<Self>, mut step: impl FnMut(&Common) -> Result<(), String> + Send + 'static) {
        let common = self.clone();
        std::thread::spawn(move || {
            while !common.has_stopped() {
                if let Err(fault) = step(&common) {
                    return common.fail(fault);
                }
            }
        });
    }

    /// `offset` is from before the registry was last read.
    pub(super) fn follow_registry(self: &Arc<Self>, offset: i64) -> Result<(), String> {
        let tail = Tail::open(&self.brokers.kafka, &self.brokers.registry, [(0, Start::At(offset))])?;
        self.follow(move |common| {
            let Some(record) = tail.next(POLL) else { return Ok(()) };
            brokers::decode(&common.brokers.registry, &record.value).map(|registry| common.learn(registry))
        });
        Ok(())
    }

    pub(super) fn follow_partitions(self: &Arc<Self>, count: usize) -> Result<(), String> {
        let starts = (0..count).map(|partition| (partition, Start::Back(8)));
        let tail = Tail::open(&self.brokers.kafka, &self.brokers.partitions, starts)?;
        let (mut checked, mut doubts) = (Instant::now(), Default::default());
        self.follow(move |common| {
            if let Some(record) = tail.next(POLL) {
                let status: Status = brokers::decode(&common.brokers.partitions, &record.value)?;
                common
                    .roster
                    .send_modify(|roster| drop(roster.insert(record.partition, (status.into(), Instant::now()))));
            }
            if checked.elapsed() >= 4 * POLL {
                let found = health::misplaced_keys(&common.brief.borrow().registry, &common.roster.borrow());
                let before = std::mem::replace(&mut doubts, found);
                doubts
                    .iter()
                    .filter(|(source, _)| !before.contains_key(*source))
                    .for_each(|(_, doubt)| tracing::error!("{doubt}"));
                checked = Instant::now();
            }
            Ok(())
        });
        Ok(())
    }

    pub(super) fn follow_alerts(self: &Arc<Self>, mut mirror: Mirror) -> Result<(), String> {
        let start = Start::At(mirror.next_number() as i64 - 1);
        let tail = Tail::open(&self.brokers.kafka, &self.brokers.alerts, [(0, start)])?;
        let mut copy = move || {
            let mut wait = POLL;
            while mirror.pending_bytes() < LARGEST_FRAME {
                let Some(record) = tail.next(std::mem::take(&mut wait)) else { break };
                if let (Ok(statement), Ok(_)) = (str::from_utf8(&record.key), str::from_utf8(&record.value)) {
                    mirror.add(record.offset as u64 + 1, statement, &record.value)?;
                }
            }
            mirror.publish()
        };
        self.follow(move |_| copy().map_err(|error| format!("cannot write to the data directory: {error}")));
        Ok(())
    }
}
