//! Routes that read the alert log: in pages, and as server-sent events.

use std::convert::Infallible;

use axum::extract::{Query, State};
use axum::http::{HeaderMap, header};
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use futures::{StreamExt, stream};
use serde::Deserialize;

use super::{App, Problem};
use crate::runtime::live::{Page, Runtime, Selection, Subscription};

const DEFAULT_LIMIT: usize = 1000;
const LARGEST_LIMIT: usize = 10_000;
const LARGEST_REPLY: usize = 16 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Filter {
    statement: Option<String>,
    after: Option<String>,
    limit: Option<usize>,
}

impl Filter {
    fn subscribe(&self, runtime: &Runtime, without_after: u64) -> Result<Subscription, Problem> {
        let feed = runtime.feed();
        let after = match self.after.as_deref().filter(|id| !id.is_empty()) {
            Some(id) => {
                feed.number(id).ok_or_else(|| Problem::bad_request(format!("`{id}` is not an id from this server")))?
            }
            None => without_after,
        };
        let patterns = self.statement.as_deref().filter(|patterns| !patterns.is_empty()).unwrap_or("*");
        Ok(feed.subscribe(Selection::new(patterns.split(',')), after))
    }
}

async fn read(mut subscription: Subscription, limit: usize) -> std::io::Result<(Subscription, Page)> {
    tokio::task::spawn_blocking(move || subscription.read(limit).map(|page| (subscription, page))).await?
}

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

pub(super) async fn stream(
    State(runtime): App,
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
    Ok(Sse::new(greeting.chain(events).map(Ok::<_, Infallible>)).keep_alive(KeepAlive::default()))
}
