//! Admits the requests that have a body or change something, within limits on their number, size and time.

use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::{MatchedPath, Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::Response;
use http_body_util::BodyExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Problem;
use crate::runtime::config::{Limits, Size};

const MOST_AT_ONCE: usize = 256;
const MOST_BYTES_AT_ONCE: usize = 256 << 20;
/// EPL is compiled on the thread that also runs the rules.
const LARGEST_OTHER_BODY: u64 = 4 << 20;

#[derive(Clone)]
pub(super) struct Room {
    limits: Limits,
    places: Arc<Semaphore>,
    bytes: Arc<Semaphore>,
}

fn reserve(room: &Arc<Semaphore>, amount: u64) -> Result<OwnedSemaphorePermit, Problem> {
    let reserved = u32::try_from(amount).ok().and_then(|amount| room.clone().try_acquire_many_owned(amount).ok());
    reserved.ok_or_else(|| Problem::new(StatusCode::TOO_MANY_REQUESTS, "too many requests are in progress; try again"))
}

impl Room {
    pub fn new(limits: Limits) -> Room {
        Room { limits, places: Semaphore::new(MOST_AT_ONCE).into(), bytes: Semaphore::new(MOST_BYTES_AT_ONCE).into() }
    }

    /// A body that declares its length is refused before any of it is read.
    async fn read(&self, mut body: Body, largest: u64) -> Result<(Vec<u8>, OwnedSemaphorePermit), Problem> {
        let (mut bytes, mut reserved) = (Vec::new(), reserve(&self.bytes, 0)?);
        let mut make_room = |length: u64| {
            if length > largest {
                let detail = format!("this request's body may have at most {}", Size(largest));
                return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail));
            }
            reserve(&self.bytes, length.saturating_sub(reserved.num_permits() as u64)).map(|more| reserved.merge(more))
        };
        make_room(body.size_hint().lower())?;
        bytes.reserve(body.size_hint().lower() as usize);
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| Problem::bad_request(format!("the body is incomplete: {error}")))?;
            let data = frame.into_data().unwrap_or_default();
            make_room((bytes.len() + data.len()) as u64)?;
            bytes.extend_from_slice(&data);
        }
        Ok((bytes, reserved))
    }
}

/// Once its body has come, a request runs to its end even if its client goes away, unless it is a backtest.
pub(super) async fn admit(
    State(room): State<Room>,
    route: MatchedPath,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    if request.method().is_safe() {
        return Ok(next.run(request).await);
    }
    let (place, Limits { body: Size(for_events), timeout, .. }) = (reserve(&room.places, 1)?, room.limits);
    let largest = if route.as_str() == super::events::ROUTE { for_events } else { LARGEST_OTHER_BODY };
    let (head, body) = request.into_parts();
    let late = |_| Problem::new(StatusCode::REQUEST_TIMEOUT, format!("the body did not come within {timeout}"));
    let (bytes, reserved) =
        tokio::time::timeout(timeout.duration(), room.read(body, largest)).await.map_err(late)??;
    let work = async move { (next.run(Request::from_parts(head, bytes.into())).await, place, reserved).0 };
    if route.as_str() == super::backtest::ROUTE {
        return Ok(work.await);
    }
    tokio::spawn(work).await.map_err(Problem::internal)
}
