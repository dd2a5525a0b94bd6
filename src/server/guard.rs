//! Checks that apply to every request.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use tokio::sync::Semaphore;

use super::Problem;
use crate::runtime::config::{host_of, is_loopback};

/// Keeps web pages out: a page elsewhere sends its own `Origin`, and one that rebinds its name sends that as `Host`.
pub(super) async fn local_clients_only(request: Request, next: Next) -> Result<Response, Problem> {
    let headers = request.headers();
    let value = |name| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let host = value(header::HOST);
    if host.is_some_and(|host| !is_loopback(host_of(host))) {
        return Err(Problem::new(StatusCode::FORBIDDEN, "the Host header must name localhost or a loopback address"));
    }
    if value(header::ORIGIN).is_some_and(|origin| host.is_none() || origin.strip_prefix("http://") != host) {
        return Err(Problem::new(StatusCode::FORBIDDEN, "requests from pages of another origin are refused"));
    }
    Ok(next.run(request).await)
}

/// Limits the requests that change something, and runs each to its end even if its client goes away.
pub(super) async fn finish_writes(
    State(places): State<Arc<Semaphore>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    if request.method().is_safe() {
        return Ok(next.run(request).await);
    }
    let busy = |_| Problem::new(StatusCode::TOO_MANY_REQUESTS, "too many requests are in progress; try again");
    let place = places.try_acquire_owned().map_err(busy)?;
    let task = tokio::spawn(async move { (next.run(request).await, place).0 });
    task.await.map_err(Problem::internal)
}
