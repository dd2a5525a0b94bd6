//! The folders of a cluster's nodes, and what tests wait for in it.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{Broker, Folder, Server, until, without_ids};

pub struct Cluster {
    pub snapshots: Folder,
    /// Those of the nodes `a`, `b` and `c`.
    pub folders: [Folder; 3],
}

impl Cluster {
    /// `settings` go on from the `[cluster]` table. `$BROKERS` in them is the broker's address.
    pub fn new(broker: &Broker, rules: &str, settings: &str) -> Cluster {
        let snapshots = Folder::with(&[]);
        let folders = ["a", "b", "c"].map(|node| {
            let config = format!(
                "queries = ['rules.epl']
                 [cluster]
                 name = 'net'
                 node = '{node}'
                 brokers = '$BROKERS'
                 snapshots = 'file://{}'
                 session_timeout = '4s'
                 {settings}",
                snapshots.root().display()
            );
            Folder::with(&[("rules.epl", rules), ("espial.toml", &config.replace("$BROKERS", &broker.address))])
        });
        Cluster { snapshots, folders }
    }

    pub fn start(&self, node: usize) -> Server<'_> {
        Server::start(&self.folders[node])
    }
}

/// Waits until just these nodes, named by their letters, own all partitions, with no fault.
#[track_caller]
pub fn await_owners(asked: &Server<'_>, nodes: &str) -> Vec<Value> {
    until(&format!("the partitions to be with {nodes}"), || {
        let partitions = asked.get("/v1/cluster")["partitions"].as_array().unwrap().clone();
        let owners = partitions.iter().map(|it| it["owner"].as_str().filter(|_| it["fault"].is_null()));
        let owners: BTreeSet<_> = owners.collect::<Option<_>>()?;
        (String::from_iter(owners) == nodes).then_some(partitions)
    })
}

/// The order of different partitions' alerts is open, so they are compared sorted.
#[track_caller]
pub fn assert_same_alerts(found: &[Value], expected: &[Value]) {
    let [mut found, mut expected] = [found, expected].map(without_ids);
    found.sort();
    expected.sort();
    let first = found.iter().zip(&expected).find(|(found, expected)| found != expected);
    assert_eq!((first, found.len()), (None, expected.len()), "the first difference, and the count");
}
