//! The admin API.

mod alerts;
mod connectors;
mod events;
mod guard;
mod problem;
mod queries;

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::{get, post};
use tokio::sync::Semaphore;

use self::problem::Problem;
use crate::runtime::live::Runtime;

const LARGEST_BODY: usize = 32 << 20;
/// With the body's limit, this bounds the memory that requests can hold.
const MOST_WRITES_AT_ONCE: usize = 256;

type App = State<Arc<Runtime>>;

pub(crate) fn router(runtime: Arc<Runtime>) -> Router {
    let writes = Arc::new(Semaphore::new(MOST_WRITES_AT_ONCE));
    Router::new()
        .route("/v1/queries", get(queries::list))
        .route("/v1/queries/{name}", get(queries::show).put(queries::put).delete(queries::delete))
        .route("/v1/execute", post(queries::execute))
        .route("/v1/sources", get(connectors::list_sources))
        .route(
            "/v1/sources/{name}",
            get(connectors::show_source).put(connectors::put_source).delete(connectors::delete_source),
        )
        .route("/v1/sinks", get(connectors::list_sinks))
        .route("/v1/sinks/{name}", get(connectors::show_sink).put(connectors::put_sink).delete(connectors::delete_sink))
        .route("/v1/events/{type}", post(events::post))
        .route("/v1/alerts", get(alerts::list))
        .route("/v1/alerts/stream", get(alerts::stream))
        .route_layer(from_fn_with_state(writes, guard::finish_writes))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .layer(DefaultBodyLimit::max(LARGEST_BODY))
        .layer(from_fn(guard::local_clients_only))
        .layer(axum::middleware::map_response(problem::as_problem))
        .with_state(runtime)
}

async fn readiness(State(runtime): App) -> Result<&'static str, Problem> {
    if runtime.is_ready() {
        Ok("ready\n")
    } else {
        Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the server is stopping"))
    }
}

fn created_or_ok(new: bool) -> StatusCode {
    if new { StatusCode::CREATED } else { StatusCode::OK }
}
