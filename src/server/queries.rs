//! Routes for modules, their statements, and on-demand queries.

use arrow::datatypes::{DataType, Field, Fields};
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use espial_connectors::file::to_text;
use espial_connectors::json::{RowWriter, holds_json};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::access::Grant;
use super::{App, Name, Problem, created_or_ok};
use crate::engine::{Deployment, Error, StatementReport};
use crate::runtime::config::{Role, Span};
use crate::runtime::live::{Refusal, Warmth};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct PutOptions {
    /// Only reports what would happen.
    #[serde(default)]
    dry_run: bool,
    /// Gives the new statements the state that so much of the journal, such as `1h`, leaves them in.
    warm: Option<Span>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Switch {
    off: bool,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Modules {
    queries: Vec<Module>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Module {
    name: String,
    text: String,
    statements: Vec<Statement>,
    /// What is probably a mistake, such as state that nothing bounds.
    warnings: Vec<Warning>,
    /// Only after `PUT`.
    #[serde(skip_serializing_if = "Option::is_none")]
    dry_run: Option<bool>,
    /// Only after `PUT` with `warm`.
    #[serde(skip_serializing_if = "Option::is_none")]
    warmed: Option<Warmth>,
}

#[derive(Serialize, ToSchema)]
struct Statement {
    name: Option<String>,
    line: usize,
    text: String,
    output: Option<Vec<Column>>,
    /// The streams, named windows and tables that it reads, sorted.
    reads: Vec<String>,
    /// Those that it inserts into or changes.
    writes: Vec<String>,
    /// For a `create`, what it makes.
    declares: Option<Declaration>,
    #[serde(flatten)]
    more: StatementState,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum StatementState {
    /// After `PUT`.
    Deployed { kept_state: bool },
    /// After `GET`.
    Running { events_in: u64, rows_out: u64, state_bytes: usize, suspended: Option<String>, off: bool },
}

#[derive(Serialize, ToSchema)]
struct Declaration {
    /// `schema`, `window`, `table`, `variable`, `context`, `model`, `expression` or `index`.
    kind: &'static str,
    name: String,
}

#[derive(Serialize, ToSchema)]
struct Column {
    name: String,
    #[serde(rename = "type")]
    kind: String,
}

#[derive(Serialize, ToSchema)]
struct Warning {
    detail: String,
    line: usize,
    column: usize,
    diagnostic: String,
}

/// Deploys or replaces a module.
#[utoipa::path(put, path = "/v1/queries/{name}", tag = "queries", operation_id = "put_query", params(Name, PutOptions),
    request_body(content = String, description = "EPL.", example = "@name('severe') select host from Syslog(severity < 3)"),
    responses(
        (status = 201, description = "Deployed.", body = Module),
        (status = 200, description = "Replaced, or only tried.", body = Module)))]
pub(super) async fn put(
    State(runtime): App,
    Path(Name { name }): Path<Name>,
    Query(PutOptions { dry_run, warm }): Query<PutOptions>,
    body: Bytes,
) -> Result<(StatusCode, Json<Module>), Problem> {
    let epl = module_text(&body)?;
    let (deployment, new, warmed) = match warm.filter(|_| !dry_run) {
        None => runtime.deploy(name, epl, dry_run).await.map(|(deployment, new)| (deployment, new, None))?,
        Some(span) => {
            let _place = super::backtest::place().await?;
            runtime
                .single("warming")?
                .deploy_warm(name, epl, span)
                .await
                .map(|(deployment, new, how)| (deployment, new, Some(how)))?
        }
    };
    let shown = module(deployment, |statement| StatementState::Deployed { kept_state: statement.kept_state });
    Ok((created_or_ok(new && !dry_run), Json(Module { dry_run: Some(dry_run), warmed, ..shown })))
}

pub(super) fn module_text(body: &[u8]) -> Result<String, Problem> {
    let epl = to_text(body).map_err(Problem::bad_request)?;
    if epl.trim().is_empty() {
        return Err(Problem::bad_request("the body is empty; it should be the module's EPL"));
    }
    Ok(epl)
}

/// Lists the modules.
#[utoipa::path(get, path = "/v1/queries", tag = "queries", operation_id = "list_queries",
    responses((status = 200, description = "All of them.", body = Modules)))]
pub(super) async fn list(State(runtime): App) -> Result<Json<Modules>, Problem> {
    Ok(Json(Modules { queries: runtime.modules().await?.into_iter().map(|it| module(it, counters)).collect() }))
}

/// Gives a module's text, statements and counters.
#[utoipa::path(get, path = "/v1/queries/{name}", tag = "queries", operation_id = "show_query", params(Name),
    responses((status = 200, description = "The module.", body = Module)))]
pub(super) async fn show(State(runtime): App, Path(Name { name }): Path<Name>) -> Result<Json<Module>, Problem> {
    let found = runtime.modules().await?.into_iter().find(|module| module.name == name);
    Ok(Json(module(found.ok_or(Refusal::Engine(Error::UnknownModule(name)))?, counters)))
}

/// Removes a module.
#[utoipa::path(delete, path = "/v1/queries/{name}", tag = "queries", operation_id = "delete_query", params(Name),
    responses((status = 204, description = "Removed.")))]
pub(super) async fn delete(State(runtime): App, Path(Name { name }): Path<Name>) -> Result<StatusCode, Problem> {
    runtime.undeploy(name).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Switches the statements of a name off, which clears their state, or on.
#[utoipa::path(put, path = "/v1/statements/{name}", tag = "queries", operation_id = "switch_statement",
    params(("name" = String, Path, description = "A statement's `@name`.", example = "link_down")),
    request_body = Switch,
    responses((status = 200, description = "Switched, or it was so already.", body = Switch)))]
pub(super) async fn switch(
    State(runtime): App,
    Path(name): Path<String>,
    body: Bytes,
) -> Result<Json<Switch>, Problem> {
    let switch: Switch = super::connectors::settings(&body)?;
    let statements = runtime.modules().await?.into_iter().flat_map(|module| module.statements);
    let named = Vec::from_iter(statements.filter(|statement| statement.name.as_ref() == Some(&name)));
    let conflict = |cause: &str| Problem::new(StatusCode::CONFLICT, format!("`{name}` cannot be switched: {cause}"));
    if named.is_empty() {
        return Err(Problem::new(StatusCode::NOT_FOUND, format!("no statement is named `{name}`")));
    } else if named.iter().all(|statement| statement.flow.declares.is_some()) {
        return Err(conflict("it is a `create`"));
    } else if named.iter().all(|statement| statement.suspended.is_some()) {
        return Err(conflict("it is suspended until its module is deployed again"));
    }
    let quoted = name.replace('\\', r"\\").replace('\'', r"\'");
    match runtime.execute(format!("set statement '{quoted}' {}", if switch.off { "off" } else { "on" }), true).await {
        Ok(_) => Ok(Json(switch)),
        Err(Refusal::Engine(Error::Compile(diagnostic))) => Err(conflict(&diagnostic.message)),
        Err(refusal) => Err(refusal.into()),
    }
}

/// Runs an on-demand query over named windows and tables.
#[utoipa::path(post, path = "/v1/execute", tag = "queries",
    request_body(content = String, description = "EPL.", example = "select * from Alarms"),
    responses((status = 200, description = "The result, under the key `rows`.", body = HashMap<String, Vec<Object>>)))]
pub(super) async fn execute(
    State(runtime): App,
    Extension(grant): Extension<Grant>,
    body: Bytes,
) -> Result<impl IntoResponse, Problem> {
    let rows = runtime.execute(to_text(&body).map_err(Problem::bad_request)?, grant.role == Role::Admin).await?;
    let writer = RowWriter::new(&rows);
    let rows = Vec::from_iter((0..rows.num_rows()).map(|row| writer.text(row))).join(",");
    Ok(([(header::CONTENT_TYPE, "application/json")], format!(r#"{{"rows":[{rows}]}}"#)))
}

fn counters(statement: &StatementReport) -> StatementState {
    let StatementReport { events_in, rows_out, state_bytes, .. } = *statement;
    StatementState::Running {
        events_in,
        rows_out,
        state_bytes,
        suspended: statement.suspended.clone(),
        off: statement.is_off,
    }
}

fn module(deployment: Deployment, more: impl Fn(&StatementReport) -> StatementState) -> Module {
    let Deployment { name, text, statements, warnings } = deployment;
    let statements = statements.into_iter().map(|it| {
        let (output, more) = (it.output.as_ref().map(|schema| columns(schema.fields())), more(&it));
        let [reads, writes] = [it.flow.reads, it.flow.writes].map(Vec::from_iter);
        let declares = it.flow.declares.map(|(kind, name)| Declaration { kind, name });
        Statement { name: it.name, line: it.line, text: it.text, output, reads, writes, declares, more }
    });
    let warnings = warnings.into_iter();
    let warnings =
        warnings.map(|it| Warning { detail: it.message, line: it.line, column: it.column, diagnostic: it.rendered });
    Module { name, text, statements: statements.collect(), warnings: warnings.collect(), dry_run: None, warmed: None }
}

fn columns(fields: &Fields) -> Vec<Column> {
    fields.iter().map(|field| Column { name: field.name().clone(), kind: type_name(field) }).collect()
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
