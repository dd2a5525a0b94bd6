//! What each transaction of a partition says of it: where its state is, how far it has read, and what time it is
//! there. Its next owner resumes from the last of these, and all nodes follow them. These types are a stored format.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::clock::Standing;
use super::exchange::Ledger;
use super::keys::Sample;
use super::snapshots::Pointer;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Status {
    pub node: String,
    /// By its node's wall clock.
    pub written: i64,
    /// The version of the registry that it runs.
    pub version: u64,
    pub state: Pointer,
    pub sources: BTreeMap<String, Reading>,
    pub standing: Standing,
    pub ledger: Ledger,
}

/// How far one partition of a source has been read.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Reading {
    /// As in the registry.
    pub added: u64,
    pub offsets: BTreeMap<String, i64>,
    /// Offsets that have yet to be read.
    pub behind: u64,
    /// The counters of a source's health, by their keys there.
    pub counts: BTreeMap<String, u64>,
    /// What `SourceStatus` last said.
    pub was_up: Option<bool>,
    /// Why it is down.
    pub fault: Option<String>,
    pub last_reject: Option<String>,
    pub keys: Sample,
}

/// Each partition's latest status, and when this node got it.
pub(super) type Roster = BTreeMap<usize, (Arc<Status>, Instant)>;
