//! Routes for modules and on-demand queries.

use arrow::datatypes::{DataType, Field, Fields};
use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use espial_connectors::file::to_text;
use espial_connectors::json::{RowWriter, holds_json};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{App, Problem, created_or_ok};
use crate::engine::{Deployment, Error, StatementReport};
use crate::runtime::live::Refusal;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PutOptions {
    #[serde(default)]
    dry_run: bool,
}

pub(super) async fn put(
    State(runtime): App,
    Path(name): Path<String>,
    Query(PutOptions { dry_run }): Query<PutOptions>,
    body: Bytes,
) -> Result<(StatusCode, Json<Value>), Problem> {
    let epl = to_text(&body).map_err(Problem::bad_request)?;
    if epl.trim().is_empty() {
        return Err(Problem::bad_request("the body is empty; it should be the module's EPL"));
    }
    let (deployment, new) = runtime.deploy(name, epl, dry_run).await?;
    let mut shown = module(&deployment, |statement| vec![("kept_state", statement.kept_state.into())]);
    shown["dry_run"] = dry_run.into();
    Ok((created_or_ok(new && !dry_run), Json(shown)))
}

pub(super) async fn list(State(runtime): App) -> Result<Json<Value>, Problem> {
    Ok(Json(json!({ "queries": Vec::from_iter(runtime.modules().await?.iter().map(|it| module(it, counters))) })))
}

pub(super) async fn show(State(runtime): App, Path(name): Path<String>) -> Result<Json<Value>, Problem> {
    let found = runtime.modules().await?.into_iter().find(|module| module.name == name);
    Ok(Json(module(&found.ok_or(Refusal::Engine(Error::UnknownModule(name)))?, counters)))
}

pub(super) async fn delete(State(runtime): App, Path(name): Path<String>) -> Result<StatusCode, Problem> {
    runtime.undeploy(name).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn execute(State(runtime): App, body: Bytes) -> Result<impl IntoResponse, Problem> {
    let rows = runtime.execute(to_text(&body).map_err(Problem::bad_request)?).await?;
    let writer = RowWriter::new(&rows);
    let rows = Vec::from_iter((0..rows.num_rows()).map(|row| writer.text(row))).join(",");
    Ok(([(header::CONTENT_TYPE, "application/json")], format!(r#"{{"rows":[{rows}]}}"#)))
}

type Details = Vec<(&'static str, Value)>;

fn counters(statement: &StatementReport) -> Details {
    vec![
        ("events_in", statement.events_in.into()),
        ("rows_out", statement.rows_out.into()),
        ("state_bytes", statement.state_bytes.into()),
        ("suspended", statement.suspended.as_deref().into()),
    ]
}

fn module(deployment: &Deployment, details: impl Fn(&StatementReport) -> Details) -> Value {
    let statements = deployment.statements.iter().map(|statement| {
        let output = statement.output.as_ref().map(|schema| fields(schema.fields()));
        let mut shown =
            json!({ "name": statement.name, "line": statement.line, "text": statement.text, "output": output });
        details(statement).into_iter().for_each(|(key, value)| shown[key] = value);
        shown
    });
    let warnings = deployment.warnings.iter().map(|warning| {
        json!({ "detail": warning.message, "line": warning.line, "column": warning.column, "diagnostic": warning.rendered })
    });
    let (statements, warnings) = (Value::from_iter(statements), Value::from_iter(warnings));
    json!({ "name": deployment.name, "text": deployment.text, "statements": statements, "warnings": warnings })
}

fn fields(fields: &Fields) -> Value {
    fields.iter().map(|field| json!({ "name": field.name(), "type": type_name(field) })).collect()
}

fn type_name(field: &Field) -> String {
    match field.data_type() {
        _ if holds_json(field) => "object".into(),
        DataType::Boolean => "boolean".into(),
        DataType::Int32 => "int".into(),
        DataType::Int64 => "long".into(),
        DataType::Float32 => "float".into(),
        DataType::Float64 => "double".into(),
        DataType::Utf8 => "string".into(),
        DataType::List(item) => format!("{}[]", type_name(item)),
        DataType::Struct(members) => {
            format!(
                "({})",
                Vec::from_iter(members.iter().map(|it| format!("{} {}", it.name(), type_name(it)))).join(", ")
            )
        }
        other => other.to_string().to_lowercase(),
    }
}
