//! Errors, as `application/problem+json` (RFC 9457).

use std::fmt::Display;

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use crate::engine::Error;
use crate::runtime::live::Refusal;

const CONTENT_TYPE: &str = "application/problem+json";

pub(super) struct Problem {
    status: StatusCode,
    body: Box<Value>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Display) -> Problem {
        let body =
            json!({ "title": status.canonical_reason(), "status": status.as_u16(), "detail": detail.to_string() });
        Problem { status, body: Box::new(body) }
    }

    pub fn bad_request(detail: impl Display) -> Problem {
        Problem::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn internal(detail: impl Display) -> Problem {
        Problem::new(StatusCode::INTERNAL_SERVER_ERROR, detail)
    }

    pub fn with(mut self, key: &str, value: impl Into<Value>) -> Problem {
        self.body[key] = value.into();
        self
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Problem {
        let status = match &refusal {
            Refusal::Engine(Error::Compile(diagnostic)) => {
                return Problem::bad_request(&diagnostic.message)
                    .with("line", diagnostic.line)
                    .with("column", diagnostic.column)
                    .with("diagnostic", diagnostic.rendered.as_str());
            }
            Refusal::Engine(Error::UnknownModule(_) | Error::UnknownStream { .. }) | Refusal::NotFound(_) => {
                StatusCode::NOT_FOUND
            }
            Refusal::Engine(Error::InUse { .. }) | Refusal::Conflict(_) => StatusCode::CONFLICT,
            Refusal::Engine(_) | Refusal::Invalid(_) => StatusCode::BAD_REQUEST,
            Refusal::Forbidden(_) => StatusCode::FORBIDDEN,
            Refusal::Stopped => StatusCode::SERVICE_UNAVAILABLE,
        };
        Problem::new(status, refusal)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.status, [(header::CONTENT_TYPE, CONTENT_TYPE)], self.body.to_string()).into_response()
    }
}

/// Gives the framework's own refusals the same form.
pub(super) async fn as_problem(response: Response) -> Response {
    let status = response.status();
    if status.as_u16() < 400 || response.headers().get(header::CONTENT_TYPE).is_some_and(|it| it == CONTENT_TYPE) {
        return response;
    }
    let (parts, body) = response.into_parts();
    let text = axum::body::to_bytes(body, 4096).await.unwrap_or_default();
    let detail = match status {
        StatusCode::NOT_FOUND => "there is no such route".into(),
        StatusCode::METHOD_NOT_ALLOWED => "the route does not take this method".into(),
        StatusCode::PAYLOAD_TOO_LARGE => format!("a body may have at most {} MiB", super::LARGEST_BODY >> 20),
        _ => String::from_utf8_lossy(&text).into_owned(),
    };
    let mut problem = Problem::new(status, detail).into_response();
    problem.headers_mut().extend(parts.headers.get(header::ALLOW).map(|methods| (header::ALLOW, methods.clone())));
    problem
}
