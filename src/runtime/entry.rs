//! All that can happen to a machine. These types are the journal's format: add variants at the end, and change none.

use arrow::array::RecordBatch;
use arrow::ipc::MetadataVersion;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use espial_connectors::records::Reject;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use crate::engine::Share;

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Entry {
    /// Events join the reorder buffer. Without `timing`, their times are those of arrival and are in order.
    Events {
        source: String,
        lane: String,
        stream: String,
        rows: Rows,
        timing: Option<Timing>,
    },
    /// Where a source resumes.
    Offsets {
        source: String,
        offsets: Vec<(String, i64)>,
    },
    /// No more events are coming to say whether a lane's leaps in time are real.
    Settle {
        source: String,
        lane: String,
        horizon: i64,
    },
    /// The clock moves, and the events that it passes reach the engine.
    Advance(Mark),
    Change(Change),
    /// What a rule file held when it was last deployed.
    RuleFile {
        module: String,
        text: Option<String>,
    },
    /// A source or sink is registered, or with `None` removed.
    Source {
        name: String,
        origin: Option<Origin>,
    },
    Sink {
        name: String,
        origin: Option<Origin>,
    },
    /// An event for `SourceStatus`.
    Status {
        source: String,
        up: bool,
        reason: Option<String>,
    },
    /// Alert numbers up to this one are taken.
    SkipAlerts(u64),
    /// Events for `Rejected`. Without a `time`, they go with the lane's newest event.
    Rejected {
        source: String,
        lane: String,
        stream: String,
        records: Vec<RejectedRecord>,
        time: Option<i64>,
    },
    /// The clock of an engine that has seen no event starts here, and again only if its first event is earlier.
    Start(i64),
}

/// What is asked of the engine apart from events and time.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Change {
    Deploy {
        module: String,
        epl: String,
    },
    Undeploy {
        module: String,
    },
    Execute {
        epl: String,
    },
    StateCap(u64),
    /// Replaces all of a table's rows.
    Fill {
        table: String,
        #[serde(serialize_with = "to_ipc", deserialize_with = "from_ipc")]
        rows: RecordBatch,
    },
    /// A deployment whose new statements take their state from a snapshot.
    Warm {
        module: String,
        epl: String,
        #[serde(with = "serde_bytes")]
        state: Vec<u8>,
    },
    /// Replaces all modules, given by name and text, in an engine of a cluster.
    Assume {
        modules: Vec<(String, String)>,
        share: Share,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct RejectedRecord {
    /// The Kafka partition or followed file in which the position counts.
    pub part: Option<String>,
    pub position: Option<i64>,
    pub reason: String,
    pub record: Option<String>,
}

impl RejectedRecord {
    pub fn of(reject: &Reject) -> RejectedRecord {
        let (reason, record) = (reject.cause.clone(), reject.record.clone());
        RejectedRecord { part: None, position: reject.position.try_into().ok(), reason, record }
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) enum Origin {
    /// The configuration file, which is read at each start. Its settings, and their secrets, are not stored.
    File,
    /// The API, with the settings as JSON.
    Api(String),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Timing {
    pub lateness: i64,
    pub drop_late: bool,
    /// A leap beyond this time is an error in the event, whatever its neighbours say.
    pub horizon: i64,
}

/// A reading of the clock beside the wall's.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Mark {
    pub time: i64,
    pub wall: i64,
    /// How far the wall was ahead when no source last held the clock.
    pub lead: Option<i64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Rows {
    #[serde(serialize_with = "to_ipc", deserialize_with = "from_ipc")]
    pub batch: RecordBatch,
    pub times: Vec<i64>,
}

fn to_ipc<S: Serializer>(batch: &RecordBatch, serializer: S) -> Result<S::Ok, S::Error> {
    let bytes = IpcWriteOptions::try_new(8, false, MetadataVersion::V5).and_then(|options| {
        // Columns that share a buffer each count all of it.
        let room = Vec::with_capacity(batch.get_array_memory_size().min(2 << 20));
        let mut writer = StreamWriter::try_new_with_options(room, batch.schema_ref(), options)?;
        writer.write(batch)?;
        writer.into_inner()
    });
    serializer.serialize_bytes(&bytes.map_err(ser::Error::custom)?)
}

fn from_ipc<'de, D: Deserializer<'de>>(deserializer: D) -> Result<RecordBatch, D::Error> {
    let mut reader = StreamReader::try_new(<&[u8]>::deserialize(deserializer)?, None).map_err(de::Error::custom)?;
    reader.next().ok_or_else(|| de::Error::custom("no batch"))?.map_err(de::Error::custom)
}
