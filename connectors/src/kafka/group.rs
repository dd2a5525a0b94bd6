//! Membership of a consumer group, for the sake of its assignment. The topic's records are not looked at.

use std::time::Duration;

use rdkafka::ClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext, ConsumerGroupMetadata, Rebalance};
use rdkafka::error::KafkaError;
use rdkafka::{TopicPartitionList, types::RDKafkaErrorCode as Code};

use super::{Cluster, Context};

pub enum Assignment {
    Gained(Vec<usize>),
    /// No one else gets these until the listener returns.
    Yielding(Vec<usize>),
    /// Others may have these already.
    Lost(Vec<usize>),
}

pub struct Group(BaseConsumer<Listener>);

struct Listener {
    hear: Box<dyn Fn(Assignment) + Send + Sync>,
    context: Context,
}

impl Group {
    /// `hear` is called from within [`Group::poll`].
    pub fn join(
        cluster: &Cluster,
        name: &str,
        topic: &str,
        session_timeout: Duration,
        hear: impl Fn(Assignment) + Send + Sync + 'static,
    ) -> Result<Group, String> {
        let mut config = cluster.consumer_config(name);
        config.set("group.id", name).set("partition.assignment.strategy", "cooperative-sticky");
        config.set("session.timeout.ms", session_timeout.as_millis().to_string());
        config.set("heartbeat.interval.ms", "500").set("auto.offset.reset", "latest");
        let joined = config.create_with_context(Listener { hear: Box::new(hear), context: Context::default() });
        let joined =
            joined.and_then(|consumer: BaseConsumer<Listener>| consumer.subscribe(&[topic]).map(|()| consumer));
        joined.map(Group).map_err(|error| error.to_string())
    }

    /// An error is one that will not pass by itself, such as a refusal by the brokers.
    pub fn poll(&self, wait: Duration) -> Result<(), String> {
        match self.0.poll(wait) {
            Some(Err(KafkaError::MessageConsumption(
                Code::BrokerTransportFailure | Code::AllBrokersDown | Code::Resolve,
            ))) => Ok(()),
            Some(Err(error)) => Err(self.0.context().context.explain(&error)),
            _ => Ok(()),
        }
    }

    pub(super) fn metadata(&self) -> Option<ConsumerGroupMetadata> {
        self.0.group_metadata()
    }
}

impl ClientContext for Listener {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.context.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.context.error(error, reason);
    }
}

fn numbers(list: &TopicPartitionList) -> Vec<usize> {
    list.elements().iter().map(|element| element.partition() as usize).collect()
}

impl ConsumerContext for Listener {
    fn pre_rebalance(&self, consumer: &BaseConsumer<Self>, rebalance: &Rebalance<'_>) {
        match rebalance {
            Rebalance::Revoke(list) if consumer.assignment_lost() => (self.hear)(Assignment::Lost(numbers(list))),
            Rebalance::Revoke(list) => (self.hear)(Assignment::Yielding(numbers(list))),
            _ => {}
        }
    }

    fn post_rebalance(&self, consumer: &BaseConsumer<Self>, rebalance: &Rebalance<'_>) {
        if let Rebalance::Assign(list) = rebalance {
            consumer.pause(list).ok();
            (self.hear)(Assignment::Gained(numbers(list)));
        }
    }
}
