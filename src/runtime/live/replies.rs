//! Takes what a sink's program prints as events, as the API would take them.

use arrow::datatypes::SchemaRef;
use espial_connectors::sink::Replies;
use espial_connectors::{body, time};
use tokio::runtime::Handle;

use super::Caller;

pub(super) struct ProgramReplies {
    pub sink: String,
    pub stream: String,
    pub caller: Caller,
    pub handle: Handle,
    pub accepted: u64,
    pub rejected: u64,
}

impl ProgramReplies {
    fn schema(&self) -> Result<SchemaRef, String> {
        self.handle.block_on(self.caller.schema(self.stream.clone())).map_err(|refusal| refusal.to_string())
    }

    fn reject(&mut self, count: usize, cause: &str) {
        self.rejected += count as u64;
        tracing::warn!("sink `{}` rejected its program's output ({} so far): {cause}", self.sink, self.rejected);
    }
}

impl Replies for ProgramReplies {
    fn check(&mut self) -> Result<(), String> {
        self.schema().map(drop)
    }

    fn take(&mut self, output: Result<&[u8], String>) -> Result<(), String> {
        let schema = self.schema()?;
        let decoded = match output.and_then(|text| body::decode(as_text(text)?, schema.clone(), time::now())) {
            Ok(decoded) => decoded,
            Err(cause) => {
                self.reject(1, &cause);
                return Ok(());
            }
        };
        if let Some(first) = decoded.rejects.first() {
            self.reject(decoded.rejects.len(), &format!("record {}: {}", first.position, first.cause));
        }
        let events = decoded.times.len() as u64;
        if events > 0 {
            let stored = self.handle.block_on(self.caller.accept(self.stream.clone(), schema, decoded));
            stored.map_err(|refusal| refusal.to_string())?;
        }
        self.accepted += events;
        Ok(())
    }

    fn figures(&self) -> Vec<(&'static str, u64)> {
        vec![("replies", self.accepted), ("rejected_replies", self.rejected)]
    }
}

/// The decoder would take these bytes for Arrow, whose reader can panic.
fn as_text(output: &[u8]) -> Result<&[u8], String> {
    if output.starts_with(&[0xff; 4]) { Err("the output is not JSON".into()) } else { Ok(output) }
}
