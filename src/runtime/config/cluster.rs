//! The `[cluster]` table.

use std::path::Path;

use espial_connectors::kafka::Cluster;
use serde::Deserialize;

use super::kafka::{self, Properties};
use super::{Span, check_name};

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ClusterSettings {
    pub name: String,
    pub(super) brokers: String,
    pub snapshots: String,
    /// What the API calls this process.
    pub node: Option<String>,
    #[serde(default = "usual_session_timeout")]
    pub session_timeout: Span,
    #[serde(default = "usual_commit_interval")]
    pub commit_interval: Span,
    pub(super) properties: Option<Properties>,
}

fn usual_session_timeout() -> Span {
    Span::seconds(10)
}

fn usual_commit_interval() -> Span {
    Span(100)
}

impl ClusterSettings {
    pub(super) fn check(&self) -> Result<(), String> {
        check_name(&self.name).map_err(|cause| format!("name: {cause}"))?;
        kafka::brokers(&self.brokers)?;
        if !(4000..=300_000).contains(&self.session_timeout.0) {
            return Err("`session_timeout` should be from 4s to 5m".into());
        }
        if self.commit_interval.0 > self.session_timeout.0 / 2 {
            return Err("`commit_interval` may be at most half of `session_timeout`".into());
        }
        if self.snapshots.trim().is_empty() { Err("`snapshots` is empty".into()) } else { self.kafka().map(drop) }
    }

    /// Makes a folder's path relative to `folder`.
    pub(super) fn locate(&mut self, folder: &Path) {
        if !self.snapshots.contains("://") {
            self.snapshots = folder.join(&self.snapshots).to_string_lossy().into_owned();
        }
    }

    pub fn kafka(&self) -> Result<Cluster, String> {
        kafka::cluster(&self.brokers, &self.properties)
    }
}
