//! The route by which events are sent.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use espial_connectors::{body, time};
use serde::Serialize;
use tokio::sync::Semaphore;
use utoipa::ToSchema;

use super::{App, Problem};

pub(super) const ROUTE: &str = "/v1/events/{type}";
const MOST_ERRORS_SHOWN: usize = 100;

/// A decoded body can be many times the size of its text, so few large ones are in hand at once.
static LARGE_BODIES: Semaphore = Semaphore::const_new(4);
const LARGE: usize = 256 * 1024;

#[derive(Serialize, ToSchema)]
pub(super) struct Receipt {
    accepted: usize,
    rejected: usize,
    /// The first 100.
    errors: Vec<RecordError>,
}

#[derive(Serialize, ToSchema)]
struct RecordError {
    /// Counts lines, array items or rows from 1.
    position: u64,
    cause: String,
}

/// Sends events.
///
/// The body is a JSON object, an array of them, JSON Lines or an Arrow IPC stream, and is recognised by its content.
#[utoipa::path(post, path = ROUTE, tag = "events", operation_id = "send_events",
    params(("type" = String, Path, description = "An event type.", example = "Syslog")),
    request_body(content = Option<Value>, content_type = "application/json", example = json!({"host": "r1"})),
    responses((status = 200, description = "The accepted events are on disk.", body = Receipt)))]
pub(super) async fn post(
    State(runtime): App,
    Path(stream): Path<String>,
    body: Bytes,
) -> Result<Json<Receipt>, Problem> {
    let _place = LARGE_BODIES.acquire_many(u32::from(body.len() > LARGE)).await.map_err(Problem::internal)?;
    let intake = runtime.intake(&stream).await?;
    let schema = intake.schema(stream.clone()).await?;
    let declared = schema.clone();
    let decoding = tokio::task::spawn_blocking(move || body::decode(&body, declared, time::now()));
    // Arrow's reader panics on some malformed streams.
    let decoded =
        decoding.await.unwrap_or_else(|_| Err("the body is malformed".into())).map_err(Problem::bad_request)?;
    let (accepted, rejected) = (decoded.times.len(), decoded.rejects.len());
    let errors = decoded.rejects.iter().map(|it| RecordError { position: it.position, cause: it.cause.clone() });
    let receipt = Receipt { accepted, rejected, errors: errors.take(MOST_ERRORS_SHOWN).collect() };
    if accepted > 0 {
        intake.accept(stream, schema, decoded).await?;
    } else if let Some(first) = decoded.rejects.first() {
        let detail = format!("no event was accepted; record {}: {}", first.position, first.cause);
        return Err(Problem::bad_request(detail).with_receipt(receipt));
    }
    Ok(Json(receipt))
}
