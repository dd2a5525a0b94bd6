//! What `serve` and the API talk to: one server, or one node of a cluster.

use std::sync::Arc;

use arrow::array::RecordBatch;
use serde_json::Value;

use super::cluster::Node;
use super::config::{Config, SinkSettings, SourceSettings};
use super::live::{Caller, Delays, Ended, Refusal, Runtime};
use super::rules::RuleFile;
use super::store::Feed;
use crate::engine::Deployment;

#[derive(Clone)]
pub(crate) enum Service {
    Single(Arc<Runtime>),
    Clustered(Arc<Node>),
}

/// Declares the methods that both kinds have.
macro_rules! of_either {
    ($(fn $name:ident($($argument:ident: $kind:ty),*) -> $answer:ty;)*) => {$(
        pub async fn $name(&self, $($argument: $kind),*) -> $answer {
            match self {
                Service::Single(runtime) => runtime.$name($($argument),*).await,
                Service::Clustered(node) => node.$name($($argument),*).await,
            }
        }
    )*};
}

impl Service {
    /// Nothing flows until `start`.
    pub async fn open(config: Config) -> Result<(Service, Ended), String> {
        match config.cluster {
            None => Runtime::open(config).map(|(runtime, ended)| (Service::Single(runtime), ended)),
            Some(_) => Node::open(config).await.map(|(node, ended)| (Service::Clustered(node), ended)),
        }
    }

    of_either! {
        fn start(files: Vec<RuleFile>) -> Result<(), Vec<String>>;
        fn reload(config: &Config, files: Vec<RuleFile>) -> Vec<String>;
        fn stop() -> ();
        fn deploy(module: String, epl: String, dry_run: bool) -> Result<(Deployment, bool), Refusal>;
        fn undeploy(module: String) -> Result<(), Refusal>;
        fn modules() -> Result<Vec<Deployment>, Refusal>;
        fn delays() -> Result<Delays, Refusal>;
        fn put_source(name: &str, settings: SourceSettings) -> Result<bool, Refusal>;
        fn delete_source(name: &str) -> Result<(), Refusal>;
        fn describe_sources() -> Result<Vec<Value>, Refusal>;
        fn put_sink(name: &str, settings: SinkSettings) -> Result<bool, Refusal>;
        fn delete_sink(name: &str) -> Result<(), Refusal>;
        fn describe_sinks() -> Vec<Value>;
    }

    /// A node's front refuses the queries whose answers are elsewhere.
    fn local(&self) -> &Runtime {
        match self {
            Service::Single(runtime) => runtime,
            Service::Clustered(node) => &node.front,
        }
    }

    pub async fn execute(&self, epl: String, may_write: bool) -> Result<RecordBatch, Refusal> {
        self.local().execute(epl, may_write).await
    }

    pub fn is_ready(&self) -> bool {
        self.local().is_ready()
    }

    pub fn feed(&self) -> &Feed {
        match self {
            Service::Single(runtime) => runtime.feed(),
            Service::Clustered(node) => &node.feed,
        }
    }

    /// Where events of a type are given in.
    pub async fn intake(&self, stream: &str) -> Result<&Caller, Refusal> {
        match self {
            Service::Single(runtime) => Ok(&runtime.caller),
            Service::Clustered(node) => node.intake(stream).await,
        }
    }

    /// For what needs all events, or all state, in one process.
    pub fn single(&self, what: &str) -> Result<&Arc<Runtime>, Refusal> {
        match self {
            Service::Single(runtime) => Ok(runtime),
            Service::Clustered(_) => {
                Err(Refusal::Conflict(format!("a cluster offers no {what}, since no node has all the events")))
            }
        }
    }
}
