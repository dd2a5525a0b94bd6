//! The partitions that the group has given to this node: a thread starts for each that comes, and ends when it goes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use espial_connectors::kafka::{Assignment, Group, Slice};
use tokio::sync::{mpsc, oneshot, watch};

use super::Node;
use super::worker::{Order, Post, Question};
use crate::runtime::ENGINE_STACK;

/// How long the group is kept waiting for last commits. Without them, a successor only has more to read again.
const HAND_OVER: Duration = Duration::from_secs(10);
const LAST_DELIVERY: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(250);

pub(super) struct Hand {
    order: watch::Sender<Order>,
    pub questions: mpsc::Sender<Question>,
    /// Closes when the thread ends.
    pub fault: watch::Receiver<Option<String>>,
}

pub(super) type Crew = BTreeMap<usize, Hand>;

impl Node {
    /// Joins the group, and stays in it until the node stops. The receiver closes once it has left.
    pub(super) fn join(self: &Arc<Self>, partitions: usize) -> Result<oneshot::Receiver<()>, String> {
        let (brokers, timeout) = (&self.common.brokers, self.brief().cluster().session_timeout.duration());
        let (tell, mut told) = mpsc::unbounded_channel();
        let group =
            Arc::new(Group::join(&brokers.kafka, &brokers.group, &brokers.partitions, timeout, move |change| {
                let (done, is_done) = oneshot::channel::<()>();
                tell.send((change, done)).ok();
                is_done.blocking_recv().ok();
            })?);
        let (node, member, mut stopping) = (self.clone(), group.clone(), self.stopping.subscribe());
        tokio::spawn(async move {
            loop {
                let next = tokio::select! {
                    next = told.recv() => next,
                    _ = stopping.wait_for(|stopping| *stopping) => None,
                };
                match next {
                    Some((Assignment::Gained(numbers), _done)) => node.take(&numbers, partitions, &member).await,
                    Some((Assignment::Yielding(numbers), _done)) => node.give_up(&numbers, Order::HandOver).await,
                    Some((Assignment::Lost(numbers), _done)) => node.give_up(&numbers, Order::Abandon).await,
                    None => return node.give_up(&Vec::from_iter(0..partitions), Order::HandOver).await,
                }
            }
        });
        let (left, has_left) = oneshot::channel();
        std::thread::spawn(move || {
            let mut last = None;
            // The task above, and each partition's thread, hold the group for as long as they may commit.
            while Arc::strong_count(&group) > 1 {
                if let Err(fault) = group.poll(POLL)
                    && last.replace(fault.clone()).as_ref() != Some(&fault)
                {
                    tracing::warn!("the cluster's group: {fault}");
                }
            }
            drop((group, left));
        });
        Ok(has_left)
    }

    async fn take(&self, numbers: &[usize], of: usize, group: &Arc<Group>) {
        for &partition in numbers.iter().filter(|partition| **partition < of) {
            let ((order, orders), (ask, questions)) = (watch::channel(Order::Run), mpsc::channel(16));
            let ((fault, faults), slice) = (watch::channel(None), Slice { partition, of });
            let post =
                Post { common: self.common.clone(), group: group.clone(), slice, order: orders, questions, fault };
            let thread = std::thread::Builder::new().name(format!("partition {partition}")).stack_size(ENGINE_STACK);
            let common = self.common.clone();
            let started = thread.spawn(move || {
                if std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| post.run())).is_err() {
                    common.fail(format!("the engine of partition {partition} failed"));
                }
            });
            if let Err(error) = started {
                return self.common.fail(format!("cannot start a thread for partition {partition}: {error}"));
            }
            self.crew.lock().await.insert(partition, Hand { order, questions: ask, fault: faults });
        }
        self.staff_sinks().await;
    }

    async fn give_up(&self, numbers: &[usize], order: Order) {
        let leaving = Vec::from_iter(self.crew.lock().await.extract_if(.., |number, _| numbers.contains(number)));
        for (number, hand) in &leaving {
            tracing::info!("{} partition {number}", if order == Order::Abandon { "lost" } else { "handing over" });
            hand.order.send_replace(order);
        }
        self.staff_sinks().await;
        if order == Order::HandOver && numbers.contains(&0) {
            // Sinks that have saved their positions repeat nothing on the next node.
            let started = Instant::now();
            while !self.sinks.lock().await.is_quiet() && started.elapsed() < LAST_DELIVERY {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        }
        let ended = async {
            for (_, mut hand) in leaving.into_iter().filter(|_| order == Order::HandOver) {
                while hand.fault.changed().await.is_ok() {}
            }
        };
        tokio::time::timeout(HAND_OVER, ended).await.ok();
    }
}
