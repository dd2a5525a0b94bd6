//! What the API shows of a cluster: its partitions, and its sources, sinks and modules as this node knows them.

use std::collections::BTreeMap;
use std::time::Duration;

use espial_connectors::time;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::oneshot;
use utoipa::ToSchema;

use super::Node;
use super::brief::Brief;
use super::registry::{Registry, Terms};
use super::status::{Reading, Roster};
use crate::engine::Deployment;
use crate::runtime::alert::Rfc3339;
use crate::runtime::live::{Delays, Refusal, describe};

/// A partition that is committing answers later than this, and its counters are left out.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Serialize, ToSchema)]
pub(crate) struct Partition {
    pub partition: usize,
    /// The node that last committed, unless it has been silent for a session's time-out.
    pub owner: Option<String>,
    /// Offsets of the sources' topics that it had yet to read.
    pub lag: Option<u64>,
    /// How far its clock has come.
    pub clock: Option<String>,
    /// Why it is not running, or its answers cannot be trusted.
    pub fault: Option<String>,
}

/// For each source that has one key in two partitions, what to say of that.
pub(super) fn misplaced_keys(registry: &Registry, roster: &Roster) -> BTreeMap<String, String> {
    let (mut homes, mut doubts) = (BTreeMap::new(), BTreeMap::new());
    for (&partition, (status, _)) in roster {
        for (name, reading) in &status.sources {
            let Some(Terms::Stream { stream, keyed_by, .. }) = registry.sources.get(name).map(|it| &it.terms) else {
                continue;
            };
            let homes = reading.keys.hashes().map(|hash| *homes.entry((stream, hash)).or_insert(partition));
            if let Some(other) = homes.min().filter(|home| *home != partition) {
                doubts.entry(name.clone()).or_insert_with(|| {
                    format!(
                        "source `{name}` is not partitioned by `{keyed_by}`: one value of it came in partitions {other} \
                         and {partition}, so alerts may be wrong; have all producers use that key and one partitioner"
                    )
                });
            }
        }
    }
    doubts
}

impl Node {
    /// The cluster's, and this node's.
    pub fn names(&self) -> (String, String) {
        (self.brief().cluster().name.clone(), self.common.node.clone())
    }

    pub async fn partitions(&self) -> Vec<Partition> {
        let (brief, crew) = (self.brief(), self.crew.lock().await);
        let (roster, cluster) = (self.common.roster.borrow(), brief.cluster());
        let (doubts, silence) =
            (misplaced_keys(&brief.registry, &roster), cluster.session_timeout.0 + cluster.commit_interval.0);
        let describe = |partition: usize| {
            let status = roster.get(&partition).map(|(status, _)| status);
            let is_owned = roster.get(&partition).is_some_and(|(status, heard)| {
                // What was read at this node's start may be old, and another node's clock may be off.
                heard.elapsed().as_millis() < silence as u128 && time::now() - status.written < silence + 60_000
            });
            let readings = || status.into_iter().flat_map(|status| status.sources.values());
            let faults = [
                crew.get(&partition).and_then(|hand| hand.fault.borrow().clone()),
                (!is_owned).then(|| "no node is committing it".to_owned()),
                readings().find_map(|reading| reading.fault.clone()),
                doubts.values().next().cloned(),
            ];
            Partition {
                partition,
                owner: status.filter(|_| is_owned).map(|status| status.node.clone()),
                lag: status.map(|_| readings().map(|reading| reading.behind).sum()),
                clock: status.and_then(|status| status.standing.time).map(|time| Rfc3339(time).to_string()),
                fault: faults.into_iter().flatten().next(),
            }
        };
        (0..brief.registry.partitions.unwrap_or(0)).map(describe).collect()
    }

    pub async fn delays(&self) -> Result<Delays, Refusal> {
        let delays = self.front.delays().await?;
        let slowest = self.common.roster.borrow().values().filter_map(|(status, _)| status.standing.time).min();
        Ok(Delays { clock: slowest.map_or(0, |time| time::now() - time), ..delays })
    }

    /// The counters are those of this node's partitions.
    pub async fn modules(&self) -> Result<Vec<Deployment>, Refusal> {
        let ask = |hand: &super::crew::Hand| {
            let (question, answer) = oneshot::channel();
            hand.questions.try_send(question).ok();
            tokio::time::timeout(PATIENCE, answer)
        };
        let answers = Vec::from_iter(self.crew.lock().await.values().map(ask));
        let mut modules = self.front.modules().await?;
        let answers = futures::future::join_all(answers).await.into_iter().flatten().flatten().flatten();
        for running in answers.flatten() {
            let same =
                modules.iter_mut().filter(|module| (&module.name, &module.text) == (&running.name, &running.text));
            for (sum, part) in same.flat_map(|module| &mut module.statements).zip(&running.statements) {
                (sum.events_in, sum.rows_out) = (sum.events_in + part.events_in, sum.rows_out + part.rows_out);
                sum.state_bytes += part.state_bytes;
                sum.suspended = sum.suspended.take().or_else(|| part.suspended.clone());
                sum.is_off |= part.is_off;
            }
        }
        Ok(modules)
    }

    pub async fn describe_sources(&self) -> Result<Vec<Value>, Refusal> {
        let (brief, mut own) = (self.brief(), self.front.describe_sources().await?);
        let forwarders = self.front.describe_sinks().await;
        let mut all = Vec::new();
        for (name, source) in &brief.registry.sources {
            let table = own.extract_if(.., |it| it["name"] == *name).next().map(|mut it| it["health"].take());
            let mut health = table.unwrap_or_else(|| source_health(name, &brief, &self.common.roster.borrow()));
            if let Some(forwarder) = forwarders.iter().find(|it| it["name"] == *name) {
                health["forwarding"] = forwarder["health"].clone();
            }
            all.push(match brief.given_source(name) {
                Ok(settings) => describe(name, &settings, &source.origin, health),
                Err(reason) => describe(name, &json!({"type": "unknown"}), &source.origin, idle("down", Some(reason))),
            });
        }
        for source in &mut own {
            let stream =
                source["stream"].as_str().unwrap_or(if source["type"] == "snmp" { "SnmpTrap" } else { "Syslog" });
            if let Err(cause) = brief.check_forwarded(stream) {
                (source["health"]["state"], source["health"]["reason"]) = ("down".into(), cause.into());
            }
        }
        all.extend(own);
        Ok(all)
    }

    pub async fn describe_sinks(&self) -> Vec<Value> {
        let (brief, running) = (self.brief(), self.sinks.lock().await.describe());
        let describe = |(name, sink): (&String, &super::registry::SharedSink)| {
            running.iter().find(|it| it["name"] == *name).cloned().unwrap_or_else(|| match brief.sink(name) {
                Ok(settings) => describe(name, &settings, &sink.origin, idle("standby", None)),
                Err(reason) => describe(name, &json!({"type": "unknown"}), &sink.origin, idle("down", Some(reason))),
            })
        };
        brief.registry.sinks.iter().map(describe).collect()
    }
}

fn idle(state: &str, reason: Option<String>) -> Value {
    json!({"state": state, "reason": reason, "received": 0, "sent": 0, "failed": 0, "dropped": 0})
}

/// The sum over all partitions, as they were last committed.
fn source_health(name: &str, brief: &Brief, roster: &Roster) -> Value {
    let readings = roster.values().filter_map(|(status, _)| status.sources.get(name));
    let readings: Vec<&Reading> = readings.filter(|it| it.added == brief.registry.sources[name].added).collect();
    let mut health = match readings.iter().find_map(|reading| reading.fault.clone()) {
        Some(reason) => idle("down", Some(reason)),
        None => idle(if Some(readings.len()) == brief.registry.partitions { "up" } else { "connecting" }, None),
    };
    for (key, count) in readings.iter().flat_map(|reading| &reading.counts) {
        health[key] = (health[key].as_u64().unwrap_or(0) + count).into();
    }
    health["behind"] = readings.iter().map(|reading| reading.behind).sum::<u64>().into();
    health["offsets"] = readings.iter().flat_map(|it| &it.offsets).map(|(lane, at)| (lane.clone(), *at)).collect();
    health["last_reject"] = readings.iter().find_map(|reading| reading.last_reject.clone()).into();
    health["last_warning"] = misplaced_keys(&brief.registry, roster).remove(name).into();
    health
}
