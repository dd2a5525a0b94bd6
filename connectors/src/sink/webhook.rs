//! Posts alerts to a URL.

use ureq::http::header::{CONTENT_TYPE, HeaderName, HeaderValue};

use super::template::is_json;
use super::{Alert, Failure, Sink, Template};
use crate::http::{Endpoint, header_value};

/// What is sent of an alert.
pub enum Payload {
    Json { bare: bool },
    Filled(Template),
}

impl Payload {
    pub(super) fn of(&self, alert: &Alert<'_>) -> Result<String, Failure> {
        match self {
            Payload::Json { bare } => Ok(alert.payload(*bare).to_owned()),
            Payload::Filled(template) => Ok(template.fill(&alert.parse()?)),
        }
    }
}

pub struct WebhookSink {
    name: String,
    endpoint: Endpoint,
    payload: Payload,
    content_type: HeaderValue,
    /// Whether a body is a JSON array, even of one. Otherwise it has a line for each alert.
    as_array: bool,
}

impl WebhookSink {
    pub fn new(
        name: &str,
        endpoint: Endpoint,
        payload: Payload,
        content_type: &str,
        batched: bool,
    ) -> Result<WebhookSink, String> {
        let as_array = batched && is_json(content_type);
        let content_type = header_value(content_type).map_err(|cause| format!("content_type: {cause}"))?;
        Ok(WebhookSink { name: name.to_owned(), endpoint, payload, content_type, as_array })
    }

    /// It has the sink's name, since two sinks may post one alert to one server. The quotes are the header's syntax.
    fn idempotency_key(&self, alerts: &[Alert<'_>]) -> String {
        let last = alerts[1..].last().map(|last| format!("..{}", last.number)).unwrap_or_default();
        format!("\"{}/{}{last}\"", self.name, alerts[0].id())
    }
}

impl Sink for WebhookSink {
    fn deliver(&mut self, alerts: &[Alert<'_>]) -> Result<(), Failure> {
        let parts = alerts.iter().map(|alert| self.payload.of(alert)).collect::<Result<Vec<_>, _>>()?;
        let body = if self.as_array { format!("[{}]", parts.join(",")) } else { parts.join("\n") };
        let key = (HeaderName::from_static("idempotency-key"), header_value(&self.idempotency_key(alerts))?);
        self.endpoint.post(None, &[(CONTENT_TYPE, self.content_type.clone()), key], &body)
    }
}
