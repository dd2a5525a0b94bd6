//! Requests to one HTTP server. Redirects are never followed, so a request goes only to the host that was named.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use ureq::Agent;
use ureq::http::header::{self, HeaderMap, HeaderName, HeaderValue};
use ureq::http::{Method, Request, StatusCode, Uri};
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use crate::sink::{Failure, Outlook};
use crate::tls;

const LONGEST_ANSWER: u64 = 8 << 20;
const LONGEST_EXCERPT: usize = 1000;
/// A mistaken `Retry-After` must not silence a sink for days.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);
const OWN_HEADERS: [&str; 6] =
    ["host", "content-length", "content-type", "transfer-encoding", "connection", "idempotency-key"];

/// An `http` or `https` URL. Its path and query may be secret, so no error shows them.
pub struct Url {
    uri: Uri,
    pub host: String,
    pub port: u16,
}

impl Url {
    pub fn parse(text: &str) -> Result<Url, String> {
        let invalid = || "it should be a URL such as https://host:port/path".to_owned();
        let uri: Uri = text.parse().map_err(|_| invalid())?;
        let (default_port, authority) = match (uri.scheme_str(), uri.authority()) {
            (Some("http"), Some(authority)) => (80, authority),
            (Some("https"), Some(authority)) => (443, authority),
            _ => return Err(invalid()),
        };
        if authority.as_str().contains('@') {
            return Err("give the user and the password as `username` and `password`, not in the URL".into());
        }
        let (host, port) = crate::address::split(authority.as_str()).map_err(|_| invalid())?;
        Ok(Url { host: host.to_owned(), port: port.unwrap_or(default_port), uri })
    }

    /// The scheme, host and port.
    pub fn origin(&self) -> String {
        format!("{}://{}", self.uri.scheme_str().unwrap_or(""), self.uri.authority().map_or("", |it| it.as_str()))
    }

    pub fn is_only_origin(&self) -> bool {
        self.uri.path() == "/" && self.uri.query().is_none()
    }

    /// `path` begins with a slash, and may have a query.
    fn join(&self, path: &str) -> String {
        let joint = if path.contains('?') { '&' } else { '?' };
        let query = self.uri.query().map(|query| format!("{joint}{query}")).unwrap_or_default();
        format!("{}{}{path}{query}", self.origin(), self.uri.path().trim_end_matches('/'))
    }
}

/// Trusts the authorities in a file, or without one the system's.
pub fn tls_config(ca: Option<&Path>) -> Result<TlsConfig, String> {
    let roots = Vec::from_iter(tls::authorities(ca)?.iter().map(|root| Certificate::from_der(root).to_owned()));
    let config = TlsConfig::builder().root_certs(RootCerts::new_with_certs(&roots));
    Ok(config.unversioned_rustls_crypto_provider(tls::provider()).build())
}

pub struct Endpoint {
    url: Url,
    headers: HeaderMap,
    agent: Agent,
}

pub(crate) struct Answer {
    pub status: StatusCode,
    pub body: Vec<u8>,
    retry_after: Duration,
}

impl Endpoint {
    /// `login` is a user and a password.
    pub fn new(
        url: Url,
        given_headers: &BTreeMap<String, String>,
        login: Option<(&str, &str)>,
        ca: Option<&Path>,
        timeout: Duration,
    ) -> Result<Endpoint, String> {
        let mut headers = HeaderMap::new();
        let basic = login.map(|(user, password)| BASE64_STANDARD.encode(format!("{user}:{password}")));
        let basic = basic.map(|encoded| ("authorization".to_owned(), format!("Basic {encoded}")));
        for (name, value) in given_headers.clone().into_iter().chain(basic) {
            let name = HeaderName::try_from(name).map_err(|_| "headers: a name has characters that HTTP forbids")?;
            if OWN_HEADERS.contains(&name.as_str()) {
                return Err(format!("headers: `{name}` is set by espial"));
            }
            let value = header_value(&value).map_err(|cause| format!("headers: `{name}`: {cause}"))?;
            headers.try_insert(name, value).map_err(|_| "headers: there are too many")?;
        }
        let tls = if url.uri.scheme_str() == Some("https") { tls_config(ca)? } else { TlsConfig::default() };
        let config = Agent::config_builder()
            .tls_config(tls)
            .timeout_global(Some(timeout))
            .max_redirects(0)
            .proxy(None)
            .http_status_as_error(false)
            .user_agent(concat!("espial/", env!("CARGO_PKG_VERSION")));
        Ok(Endpoint { url, headers, agent: config.build().new_agent() })
    }

    pub(crate) fn get(&self, path: &str, accept: &'static str) -> Result<Answer, String> {
        self.request(Method::GET, self.url.join(path), &[(header::ACCEPT, HeaderValue::from_static(accept))], ())
    }

    /// Posts to the URL itself, or to `path` under it. Any answer but a 2xx is a failure.
    pub(crate) fn post(&self, path: Option<&str>, headers: &[Header], body: &str) -> Result<(), Failure> {
        let url = path.map_or_else(|| self.url.uri.to_string(), |path| self.url.join(path));
        let answer = self.request(Method::POST, url, headers, body)?;
        let outlook = match answer.status.as_u16() {
            200..300 => return Ok(()),
            // These are about what was sent. A wrong address or credential can be mended, so its alerts are kept.
            400 | 413 | 422 => Outlook::Refused,
            _ => Outlook::Retry(answer.retry_after),
        };
        let excerpt = String::from_utf8_lossy(&answer.body[..answer.body.len().min(LONGEST_EXCERPT)]);
        Err(Failure { reason: self.describe(&answer), answer: excerpt.into_owned(), outlook })
    }

    pub(crate) fn describe(&self, answer: &Answer) -> String {
        let note = if answer.status.is_redirection() { ", and redirects are not followed" } else { "" };
        format!("{} answered {}{note}", self.url.origin(), answer.status)
    }

    fn request(
        &self,
        method: Method,
        url: String,
        headers: &[Header],
        body: impl ureq::AsSendBody,
    ) -> Result<Answer, String> {
        let failed = |cause: &dyn std::fmt::Display| format!("no answer from {}: {cause}", self.url.origin());
        let needs_body = method == Method::GET;
        let mut request = Request::builder().method(method).uri(url).body(body).map_err(|error| failed(&error))?;
        *request.headers_mut() = self.headers.clone();
        request.headers_mut().extend(headers.iter().cloned());
        let mut response = self.agent.run(request).map_err(|error| match error {
            ureq::Error::Timeout(_) => failed(&"timed out"),
            ureq::Error::Io(error) => failed(&error),
            ureq::Error::BadUri(_) => failed(&"the URL cannot be used"),
            other => failed(&other),
        })?;
        let mut body = Vec::new();
        let read = response.body_mut().as_reader().take(LONGEST_ANSWER).read_to_end(&mut body);
        // The status of a post is final, whatever becomes of the text after it.
        if let Some(error) = read.err().filter(|_| needs_body) {
            return Err(failed(&error));
        }
        let asked = response.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok());
        let retry_after = asked.and_then(|text| retry_after(text, SystemTime::now())).unwrap_or_default();
        Ok(Answer { status: response.status(), body, retry_after })
    }
}

pub(crate) type Header = (HeaderName, HeaderValue);

pub(crate) fn header_value(text: &str) -> Result<HeaderValue, String> {
    let value = HeaderValue::try_from(text).ok().filter(|_| text.is_ascii());
    value.ok_or_else(|| "the value has characters that HTTP forbids".into())
}

/// Seconds or a date, as RFC 9110 allows.
fn retry_after(text: &str, now: SystemTime) -> Option<Duration> {
    let seconds = text.trim().parse().ok().map(Duration::from_secs);
    let wait = seconds.or_else(|| httpdate::parse_http_date(text).ok()?.duration_since(now).ok())?;
    Some(wait.min(LONGEST_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_is_bounded() {
        let seconds = |text| retry_after(text, SystemTime::UNIX_EPOCH + Duration::from_secs(10)).map(|it| it.as_secs());
        assert_eq!([seconds("120"), seconds("99999999")], [Some(120), Some(3600)]);
        assert_eq!(seconds("Thu, 01 Jan 1970 00:01:00 GMT"), Some(50));
        assert_eq!([seconds("Thu, 01 Jan 1970 00:00:01 GMT"), seconds("-1"), seconds("soon")], [None; 3]);
    }

    #[test]
    fn a_url_has_one_reading_of_its_host() {
        let place = |text| Url::parse(text).map(|url| (url.host, url.port)).ok();
        assert_eq!(place("https://a.example/x?b=c@d.example"), Some(("a.example".into(), 443)));
        assert_eq!(place("http://[::1]:81"), Some(("::1".into(), 81)));
        for text in ["http://a.example@b.example/", "http://a.example:99999/", "a.example", "file:///a", "http://a%2eb"]
        {
            assert_eq!(place(text), None, "{text}");
        }
        assert_eq!(Url::parse("http://a/b/?k=v").unwrap().join("/c?d=e"), "http://a/b/c?d=e&k=v");
    }
}
