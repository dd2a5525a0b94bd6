//! Routes for sources and sinks.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use espial_connectors::file::to_text;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{App, Problem, created_or_ok};
use crate::runtime::config;

type Shown = Result<Json<Value>, Problem>;
type Put = Result<(StatusCode, Json<Value>), Problem>;

/// The content type is not looked at, since `curl -d` calls everything a form.
fn settings<T: DeserializeOwned>(body: &[u8]) -> Result<T, Problem> {
    let text = to_text(body).map_err(Problem::bad_request)?;
    let value = serde_json::from_str(&text).map_err(|error| Problem::bad_request(format!("invalid JSON: {error}")))?;
    config::from_value(value).map_err(Problem::bad_request)
}

fn find(all: Vec<Value>, what: &str, name: &str) -> Shown {
    let found = all.into_iter().find(|one| one["name"] == name);
    found.map(Json).ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, format!("no {what} is named `{name}`")))
}

pub(super) async fn list_sources(State(runtime): App) -> Shown {
    Ok(Json(json!({ "sources": runtime.describe_sources().await? })))
}

pub(super) async fn show_source(State(runtime): App, Path(name): Path<String>) -> Shown {
    find(runtime.describe_sources().await?, "source", &name)
}

pub(super) async fn put_source(app: App, Path(name): Path<String>, body: Bytes) -> Put {
    let new = app.put_source(&name, settings(&body)?).await?;
    Ok((created_or_ok(new), show_source(app, Path(name)).await?))
}

pub(super) async fn delete_source(State(runtime): App, Path(name): Path<String>) -> Result<StatusCode, Problem> {
    runtime.delete_source(&name).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn list_sinks(State(runtime): App) -> Json<Value> {
    Json(json!({ "sinks": runtime.describe_sinks().await }))
}

pub(super) async fn show_sink(State(runtime): App, Path(name): Path<String>) -> Shown {
    find(runtime.describe_sinks().await, "sink", &name)
}

pub(super) async fn put_sink(app: App, Path(name): Path<String>, body: Bytes) -> Put {
    let new = app.put_sink(&name, settings(&body)?).await?;
    Ok((created_or_ok(new), show_sink(app, Path(name)).await?))
}

pub(super) async fn delete_sink(State(runtime): App, Path(name): Path<String>) -> Result<StatusCode, Problem> {
    runtime.delete_sink(&name).await?;
    Ok(StatusCode::NO_CONTENT)
}
