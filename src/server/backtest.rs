//! The route that runs a module over the journal.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use futures::{StreamExt, stream};
use serde::Deserialize;
use serde_json::json;
use tokio::sync::{Semaphore, SemaphorePermit, watch};
use utoipa::IntoParams;

use super::access::Grant;
use super::{App, Problem};
use crate::runtime::backtest::{Moment, Progress, Report, Request};

pub(super) const ROUTE: &str = "/v1/backtest";
const DEFAULT_LIMIT: usize = 1000;
const BETWEEN_PROGRESS_LINES: Duration = Duration::from_millis(200);

/// Each takes a processor, and two copies of the engine's state.
static REPLAYS: Semaphore = Semaphore::const_new(2);
/// Long enough for a replay that has just been cancelled to give up its place.
const WAIT_FOR_PLACE: Duration = Duration::from_secs(2);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct Options {
    /// The module that the EPL would replace or add.
    name: Option<String>,
    /// RFC 3339, epoch milliseconds, or a duration before now such as `1h`. By default the journal's beginning.
    from: Option<String>,
    /// In the same forms. By default now.
    to: Option<String>,
    /// The most alerts in each list; 1,000 by default.
    limit: Option<usize>,
    /// Answers in JSON Lines: progress, and then the result or an `error`.
    #[serde(default)]
    progress: bool,
}

/// A place among the backtests and warm deployments that may run at once.
pub(super) async fn place() -> Result<SemaphorePermit<'static>, Problem> {
    let place = tokio::time::timeout(WAIT_FOR_PLACE, REPLAYS.acquire()).await.ok().and_then(Result::ok);
    place
        .ok_or_else(|| Problem::new(StatusCode::TOO_MANY_REQUESTS, "two replays of the journal are running; try again"))
}

fn moment(key: &str, text: Option<String>) -> Result<Option<Moment>, Problem> {
    let parsed = text.filter(|text| !text.is_empty()).map(|text| text.parse()).transpose();
    parsed.map_err(|cause| Problem::bad_request(format!("{key}: {cause}")))
}

/// Says what a module would have raised, and how that differs from what the deployed version raised.
///
/// Nothing is deployed, and nothing reaches a sink. Closing the connection cancels it.
#[utoipa::path(post, path = ROUTE, tag = "queries", operation_id = "backtest", params(Options),
    request_body(content = String, description = "EPL.", example = "@name('severe') select host from Syslog(severity < 3)"),
    responses((status = 200, description = "The result.",
        content((Report = "application/json"), (String = "application/x-ndjson")))))]
pub(super) async fn post(
    State(runtime): App,
    Extension(grant): Extension<Grant>,
    Query(options): Query<Options>,
    body: Bytes,
) -> Result<Response, Problem> {
    let request = Request {
        name: options.name.filter(|name| !name.is_empty()),
        epl: super::queries::module_text(&body)?,
        from: moment("from", options.from)?,
        to: moment("to", options.to)?,
        limit: options.limit.unwrap_or(DEFAULT_LIMIT),
    };
    let place = place().await?;
    let (sender, progress) = watch::channel(Progress::default());
    let finished = Box::pin(runtime.single("backtest")?.prepare_backtest(request).await?.finish(sender, place));
    if !options.progress {
        return Ok(Json(finished.await?).into_response());
    }
    let lines = stream::unfold(Some((finished, progress)), async |running| {
        let (mut finished, progress) = running?;
        let line = tokio::select! {
            biased;
            outcome = &mut finished => return Some((match outcome {
                Ok(report) => serde_json::to_string(&report).expect("a report can be written as JSON"),
                Err(refusal) => json!({"error": refusal.to_string()}).to_string(),
            }, None)),
            () = tokio::time::sleep(BETWEEN_PROGRESS_LINES) => json!({"progress": *progress.borrow()}).to_string(),
        };
        Some((line, Some((finished, progress))))
    });
    let first = stream::iter([json!({"progress": Progress::default()}).to_string()]);
    let lines = first.chain(lines).take_until(grant.revoked()).map(|line| Ok::<_, Infallible>(line + "\n"));
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines)).into_response())
}
