//! The admin API.

mod access;
mod alerts;
mod backtest;
mod cluster;
mod connectors;
mod console;
mod events;
mod listener;
mod metrics;
mod models;
mod openapi;
mod problem;
mod queries;
mod writes;

pub(crate) use access::Access;
use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::middleware::{from_fn_with_state, map_response};
pub(crate) use listener::Api;
use tokio::sync::watch;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use self::problem::Problem;
use crate::runtime::config::Limits;
use crate::runtime::service::Service;

type App = State<Service>;

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Path)]
struct Name {
    /// A new one has up to 100 letters, digits, `_`, `-` and `.`, and no leading `.`.
    #[param(pattern = "^[A-Za-z0-9_-][A-Za-z0-9_.-]{0,99}$", example = "links")]
    name: String,
}

fn router(runtime: Service, access: watch::Receiver<Access>, limits: Limits) -> Router {
    let (router, description) = OpenApiRouter::new()
        .routes(routes!(queries::list))
        .routes(routes!(queries::show, queries::put, queries::delete))
        .routes(routes!(queries::switch))
        .routes(routes!(queries::execute))
        .routes(routes!(backtest::post))
        .routes(routes!(models::list))
        .routes(routes!(connectors::list_sources))
        .routes(routes!(connectors::show_source, connectors::put_source, connectors::delete_source))
        .routes(routes!(connectors::list_sinks))
        .routes(routes!(connectors::show_sink, connectors::put_sink, connectors::delete_sink))
        .routes(routes!(events::post))
        .routes(routes!(alerts::list))
        .routes(routes!(alerts::stream))
        .routes(routes!(cluster::show))
        .routes(routes!(metrics::show))
        .route_layer(from_fn_with_state(writes::Room::new(limits), writes::admit))
        .route_layer(from_fn_with_state(access.clone(), access::check_token))
        // The routes from here on need no token.
        .routes(routes!(liveness))
        .routes(routes!(readiness))
        .split_for_parts();
    router
        .route("/openapi.json", openapi::route(description))
        .merge(console::routes())
        .layer(DefaultBodyLimit::disable())
        .layer(from_fn_with_state(access, access::check_host_and_origin))
        .layer(map_response(problem::as_problem))
        .with_state(runtime)
}

/// Says that the process is running.
#[utoipa::path(get, path = "/healthz", tag = "probes", security(()), responses((status = 200, description = "It is.", body = String)))]
async fn liveness() -> &'static str {
    "ok\n"
}

/// Says that the server takes requests.
#[utoipa::path(get, path = "/readyz", tag = "probes", security(()), responses((status = 200, description = "It does.", body = String)))]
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
