//! Routes that read the alert log: in pages, and as server-sent events.

use std::convert::Infallible;

use axum::Extension;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, header};
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use futures::{StreamExt, stream};
use serde::Deserialize;
use serde_json::json;
use utoipa::IntoParams;
use utoipa::openapi::{RefOr, Schema};
use utoipa::{PartialSchema, ToSchema};

use super::access::Grant;
use super::{App, Problem};
use crate::runtime::live::{Page, Selection, Subscription};
use crate::runtime::service::Service;

const DEFAULT_LIMIT: usize = 1000;
const LARGEST_LIMIT: usize = 10_000;
const LARGEST_REPLY: usize = 4 << 20;

/// Stands for a page in the API's description. The alerts are passed on as the text that the log holds.
struct AlertPage;

impl ToSchema for AlertPage {}

impl PartialSchema for AlertPage {
    fn schema() -> RefOr<Schema> {
        let text = json!({"type": "string"});
        let alert = json!({"type": "object", "required": ["id", "statement", "kind", "time", "event"], "properties": {
            "id": text, "statement": text, "kind": {"type": "string", "enum": ["insert", "remove"]},
            "time": {"type": "string", "format": "date-time"}, "event": {"type": "object"}}});
        let page = json!({"type": "object", "required": ["alerts", "next"], "properties": {
            "alerts": {"type": "array", "items": alert}, "next": text,
            "missed": {"type": "integer", "description": "Alerts that retention removed first, if there were any."}}});
        serde_json::from_value(page).expect("it is a schema")
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct Filter {
    /// Names or patterns, with commas between them.
    statement: Option<String>,
    /// An alert's `id`, or a page's `next`.
    after: Option<String>,
    /// Without `after`: begins this many alerts, of any statement, before the end of the log.
    last: Option<usize>,
    /// 1,000 by default. A page has at most 10,000.
    limit: Option<usize>,
}

impl Filter {
    fn subscribe(&self, runtime: &Service, without_after: u64) -> Result<Subscription, Problem> {
        let feed = runtime.feed();
        let after = match self.after.as_deref().filter(|id| !id.is_empty()) {
            Some(id) => {
                feed.number(id).ok_or_else(|| Problem::bad_request(format!("`{id}` is not an id from this server")))?
            }
            None => self.last.map_or(without_after, |last| feed.head().saturating_sub(last as u64)),
        };
        let patterns = self.statement.as_deref().filter(|patterns| !patterns.is_empty()).unwrap_or("*");
        Ok(feed.subscribe(Selection::new(patterns.split(',')), after))
    }
}

async fn read(mut subscription: Subscription, limit: usize) -> std::io::Result<(Subscription, Page)> {
    tokio::task::spawn_blocking(move || subscription.read(limit).map(|page| (subscription, page))).await?
}

/// Gives a page of alerts, oldest first.
#[utoipa::path(get, path = "/v1/alerts", tag = "alerts", operation_id = "list_alerts", params(Filter),
    responses((status = 200, description = "The page.", body = AlertPage)))]
pub(super) async fn list(State(runtime): App, Query(filter): Query<Filter>) -> Result<impl IntoResponse, Problem> {
    let limit = filter.limit.unwrap_or(DEFAULT_LIMIT).min(LARGEST_LIMIT);
    let (mut subscription, head) = (filter.subscribe(&runtime, 0)?, runtime.feed().head());
    let (mut alerts, mut bytes, mut missed) = (Vec::new(), 0, 0);
    while subscription.last() < head && alerts.len() < limit && bytes < LARGEST_REPLY {
        let page;
        (subscription, page) = read(subscription, limit - alerts.len()).await.map_err(Problem::internal)?;
        missed += page.missed;
        bytes += page.alerts.iter().map(|alert| alert.json.len()).sum::<usize>();
        alerts.extend(page.alerts.into_iter().map(|alert| alert.json));
    }
    let (alerts, next) = (alerts.join(","), runtime.feed().id(subscription.last()));
    let missed = if missed > 0 { format!(r#","missed":{missed}"#) } else { String::new() };
    Ok(([(header::CONTENT_TYPE, "application/json")], format!(r#"{{"alerts":[{alerts}],"next":"{next}"{missed}}}"#)))
}

/// Subscribes to alerts, as server-sent events.
#[utoipa::path(get, path = "/v1/alerts/stream", tag = "alerts", operation_id = "stream_alerts",
    params(
        ("statement" = Option<String>, Query, description = "Names or patterns, with commas between them."),
        ("after" = Option<String>, Query, description = "An alert's `id`. Without it or `last`, the next alert comes first."),
        ("last" = Option<usize>, Query, description = "Without `after`: begins this many alerts, of any statement, before the end of the log."),
        ("Last-Event-ID" = Option<String>, Header, description = "Takes the place of `after`.")),
    responses((status = 200, description = "An event for each alert.", body = String, content_type = "text/event-stream")))]
pub(super) async fn stream(
    State(runtime): App,
    Extension(grant): Extension<Grant>,
    headers: HeaderMap,
    Query(mut filter): Query<Filter>,
) -> Result<impl IntoResponse, Problem> {
    if filter.limit.is_some() {
        return Err(Problem::bad_request("a stream takes no `limit`"));
    }
    // A client that reconnects repeats its first URL, so the header is the newer of the two.
    if let Some(id) = headers.get("last-event-id").filter(|id| !id.is_empty()) {
        filter.after = Some(String::from_utf8_lossy(id.as_bytes()).into_owned());
    }
    let subscription = filter.subscribe(&runtime, runtime.feed().head())?;
    let pages = stream::unfold(subscription, async |mut subscription| {
        subscription.wait().await.then_some(())?;
        let read = read(subscription, usize::MAX).await;
        let (subscription, page) = read.inspect_err(|error| tracing::error!("a subscription failed: {error}")).ok()?;
        Some((page, subscription))
    });
    let events = pages.flat_map(move |page| {
        let gap = (page.missed > 0).then(|| Event::default().event("missed").data(page.missed.to_string()));
        let alerts = page.alerts.into_iter().map(|it| Event::default().id(runtime.feed().id(it.number)).data(it.json));
        stream::iter(Vec::from_iter(gap.into_iter().chain(alerts)))
    });
    let greeting = stream::iter([Event::default().comment("subscribed")]);
    Ok(Sse::new(greeting.chain(events).take_until(grant.revoked()).map(Ok::<_, Infallible>))
        .keep_alive(KeepAlive::default()))
}
