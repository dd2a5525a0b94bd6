//! Routes for sources and sinks.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use espial_connectors::file::to_text;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::{App, Name, Problem, created_or_ok};
use crate::runtime::config::{self, SinkSettings, SourceSettings};

type Shown = Result<Json<Connector>, Problem>;
type Put = Result<(StatusCode, Json<Connector>), Problem>;

/// A source or sink: its settings, without those that may be secret, and its health.
#[derive(Serialize, Deserialize, ToSchema)]
pub(super) struct Connector {
    name: String,
    #[serde(rename = "type")]
    kind: String,
    #[serde(flatten)]
    #[schema(value_type = HashMap<String, Value>)]
    settings: Map<String, Value>,
    /// `file` or `api`.
    origin: String,
    health: Health,
}

/// All sources and sinks have these keys. Each kind adds its own.
#[derive(Serialize, Deserialize, ToSchema)]
struct Health {
    /// `connecting`, `up` or `down`, or `standby` for a sink that another node of the cluster runs.
    state: String,
    /// Why it is down.
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    received: u64,
    sent: u64,
    failed: u64,
    dropped: u64,
    #[serde(flatten)]
    #[schema(value_type = HashMap<String, Value>)]
    others: Map<String, Value>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Sources {
    sources: Vec<Connector>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Sinks {
    sinks: Vec<Connector>,
}

fn connectors(described: Vec<Value>) -> Result<Vec<Connector>, Problem> {
    serde_json::from_value(described.into()).map_err(Problem::internal)
}

/// The content type is not looked at, since `curl -d` calls everything a form.
pub(super) fn settings<T: DeserializeOwned>(body: &[u8]) -> Result<T, Problem> {
    let text = to_text(body).map_err(Problem::bad_request)?;
    let value = serde_json::from_str(&text).map_err(|error| Problem::bad_request(format!("invalid JSON: {error}")))?;
    config::from_value(value).map_err(Problem::bad_request)
}

fn find(all: Vec<Value>, what: &str, name: &str) -> Shown {
    let found = connectors(all)?.into_iter().find(|one| one.name == name);
    found.map(Json).ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, format!("no {what} is named `{name}`")))
}

/// Lists the sources.
#[utoipa::path(get, path = "/v1/sources", tag = "sources",
    responses((status = 200, description = "All of them.", body = Sources)))]
pub(super) async fn list_sources(State(runtime): App) -> Result<Json<Sources>, Problem> {
    Ok(Json(Sources { sources: connectors(runtime.describe_sources().await?)? }))
}

/// Gives a source's settings and health.
#[utoipa::path(get, path = "/v1/sources/{name}", tag = "sources", params(Name),
    responses((status = 200, description = "The source.", body = Connector)))]
pub(super) async fn show_source(State(runtime): App, Path(Name { name }): Path<Name>) -> Shown {
    find(runtime.describe_sources().await?, "source", &name)
}

/// Adds or replaces a source.
#[utoipa::path(put, path = "/v1/sources/{name}", tag = "sources", params(Name),
    request_body(content = SourceSettings, example = json!({"type": "syslog", "udp": "127.0.0.1:0"})),
    responses((status = 201, description = "Added.", body = Connector), (status = 200, description = "Replaced.", body = Connector)))]
pub(super) async fn put_source(app: App, Path(Name { name }): Path<Name>, body: Bytes) -> Put {
    let new = app.put_source(&name, settings(&body)?).await?;
    Ok((created_or_ok(new), show_source(app, Path(Name { name })).await?))
}

/// Removes a source.
#[utoipa::path(delete, path = "/v1/sources/{name}", tag = "sources", params(Name),
    responses((status = 204, description = "Removed.")))]
pub(super) async fn delete_source(State(runtime): App, Path(Name { name }): Path<Name>) -> Result<StatusCode, Problem> {
    runtime.delete_source(&name).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Lists the sinks.
#[utoipa::path(get, path = "/v1/sinks", tag = "sinks",
    responses((status = 200, description = "All of them.", body = Sinks)))]
pub(super) async fn list_sinks(State(runtime): App) -> Result<Json<Sinks>, Problem> {
    Ok(Json(Sinks { sinks: connectors(runtime.describe_sinks().await)? }))
}

/// Gives a sink's settings and health.
#[utoipa::path(get, path = "/v1/sinks/{name}", tag = "sinks", params(Name),
    responses((status = 200, description = "The sink.", body = Connector)))]
pub(super) async fn show_sink(State(runtime): App, Path(Name { name }): Path<Name>) -> Shown {
    find(runtime.describe_sinks().await, "sink", &name)
}

/// Adds or replaces a sink.
#[utoipa::path(put, path = "/v1/sinks/{name}", tag = "sinks", params(Name),
    request_body(content = SinkSettings, example = json!({"type": "stdout"})),
    responses((status = 201, description = "Added.", body = Connector), (status = 200, description = "Replaced.", body = Connector)))]
pub(super) async fn put_sink(app: App, Path(Name { name }): Path<Name>, body: Bytes) -> Put {
    let new = app.put_sink(&name, settings(&body)?).await?;
    Ok((created_or_ok(new), show_sink(app, Path(Name { name })).await?))
}

/// Removes a sink.
#[utoipa::path(delete, path = "/v1/sinks/{name}", tag = "sinks", params(Name),
    responses((status = 204, description = "Removed.")))]
pub(super) async fn delete_sink(State(runtime): App, Path(Name { name }): Path<Name>) -> Result<StatusCode, Problem> {
    runtime.delete_sink(&name).await?;
    Ok(StatusCode::NO_CONTENT)
}
