//! Errors, as `application/problem+json` (RFC 9457).

use std::fmt::Display;

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use super::events::Receipt;
use crate::engine::Error;
use crate::epl::Diagnostic;
use crate::runtime::live::Refusal;

pub(super) const CONTENT_TYPE: &str = "application/problem+json";

pub(super) struct Problem {
    status: StatusCode,
    details: Box<Details>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Details {
    title: &'static str,
    status: u16,
    /// The cause.
    detail: String,
    /// For a compile error, as are `column` and `diagnostic`.
    #[serde(skip_serializing_if = "Option::is_none")]
    line: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    column: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    diagnostic: Option<String>,
    #[serde(flatten)]
    #[schema(ignore, value_type = Object)]
    receipt: Option<Receipt>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Display) -> Problem {
        let (title, detail) = (status.canonical_reason().unwrap_or(""), detail.to_string());
        let (line, column, diagnostic, receipt) = Default::default();
        let details = Details { title, status: status.as_u16(), detail, line, column, diagnostic, receipt };
        Problem { status, details: Box::new(details) }
    }

    pub fn bad_request(detail: impl Display) -> Problem {
        Problem::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn internal(detail: impl Display) -> Problem {
        Problem::new(StatusCode::INTERNAL_SERVER_ERROR, detail)
    }

    pub fn with_receipt(mut self, receipt: Receipt) -> Problem {
        self.details.receipt = Some(receipt);
        self
    }

    fn of_diagnostic(diagnostic: &Diagnostic) -> Problem {
        let mut problem = Problem::bad_request(&diagnostic.message);
        (problem.details.line, problem.details.column) = (Some(diagnostic.line), Some(diagnostic.column));
        problem.details.diagnostic = Some(diagnostic.rendered.clone());
        problem
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Problem {
        let status = match &refusal {
            Refusal::Engine(Error::Compile(diagnostic)) => return Problem::of_diagnostic(diagnostic),
            Refusal::Engine(Error::UnknownModule(_) | Error::UnknownStream { .. }) | Refusal::NotFound(_) => {
                StatusCode::NOT_FOUND
            }
            Refusal::Engine(Error::InUse { .. }) | Refusal::Conflict(_) => StatusCode::CONFLICT,
            Refusal::Engine(_) | Refusal::Invalid(_) => StatusCode::BAD_REQUEST,
            Refusal::Forbidden(_) => StatusCode::FORBIDDEN,
            Refusal::Unavailable(_) | Refusal::Stopped => StatusCode::SERVICE_UNAVAILABLE,
        };
        Problem::new(status, refusal)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response =
            (self.status, [(header::CONTENT_TYPE, CONTENT_TYPE)], axum::Json(self.details)).into_response();
        let advice = match self.status {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "1")),
            _ => None,
        };
        response.headers_mut().extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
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
        _ => String::from_utf8_lossy(&text).into_owned(),
    };
    let mut problem = Problem::new(status, detail).into_response();
    problem.headers_mut().extend(parts.headers.get(header::ALLOW).map(|methods| (header::ALLOW, methods.clone())));
    problem
}
