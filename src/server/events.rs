//! The route by which events are sent.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use espial_connectors::{body, time};
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::{App, Problem};

const MOST_ERRORS_SHOWN: usize = 100;

/// A decoded body can be many times the size of its text, so few large ones are in hand at once.
static LARGE_BODIES: Semaphore = Semaphore::const_new(4);
const LARGE: usize = 256 * 1024;

pub(super) async fn post(State(runtime): App, Path(stream): Path<String>, body: Bytes) -> Result<Json<Value>, Problem> {
    let _place = LARGE_BODIES.acquire_many(u32::from(body.len() > LARGE)).await.map_err(Problem::internal)?;
    let schema = runtime.schema(stream.clone()).await?;
    let declared = schema.clone();
    let decoding = tokio::task::spawn_blocking(move || body::decode(&body, declared, time::now()));
    // Arrow's reader panics on some malformed streams.
    let decoded =
        decoding.await.unwrap_or_else(|_| Err("the body is malformed".into())).map_err(Problem::bad_request)?;
    let (accepted, rejected) = (decoded.times.len(), decoded.rejects.len());
    let errors = json!(decoded.rejects[..rejected.min(MOST_ERRORS_SHOWN)]);
    if accepted > 0 {
        runtime.accept(stream, schema, decoded).await?;
    } else if let Some(first) = decoded.rejects.first() {
        let detail = format!("no event was accepted; record {}: {}", first.position, first.cause);
        return Err(Problem::bad_request(detail).with("accepted", 0).with("rejected", rejected).with("errors", errors));
    }
    Ok(Json(json!({ "accepted": accepted, "rejected": rejected, "errors": errors })))
}
