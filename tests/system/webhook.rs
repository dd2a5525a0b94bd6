//! The webhook sink, against servers that record what they get.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::*;

fn hook(mock: &Mock, more: Value) -> Value {
    merged(json!({"type": "webhook", "url": mock.url("/hook")}), more)
}

fn key(request: &Heard) -> &str {
    &request.headers["idempotency-key"]
}

#[test]
fn each_alert_is_posted_and_a_template_keeps_values_in_their_place() {
    let (plain, chat, form) = (Mock::accepting(), Mock::accepting(), Mock::accepting());
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("e", "create schema E(n int, text string); @name('echo') select * from E");
    server.add_sink("plain", hook(&plain, json!({"headers": {"X-Key": "k"}, "username": "me", "password": "pw"})));
    server.add_sink(
        "chat",
        hook(&chat, json!({"body": r#"{"text": "{{statement}}: {{event.text}}", "n": {{event.n}}}"#})),
    );
    let as_form = json!({"body": "to=ops&text={{event.text}}", "content_type": "application/x-www-form-urlencoded"});
    server.add_sink("form", hook(&form, as_form));
    let text = "\",\"to\":\"x\\\n&to={{id}}";
    server.send("E", json!([{"n": 1, "text": text}, {}]).to_string());

    let (alerts, heard) = (server.alerts("echo"), plain.await_requests(2));
    assert_eq!(Vec::from_iter(heard.iter().map(Heard::json)), alerts);
    assert_eq!(key(&heard[1]), format!("\"plain/{}\"", alerts[1]["id"].as_str().unwrap()));
    let headers = ["x-key", "authorization", "content-type"].map(|name| &*heard[0].headers[name]);
    assert_eq!((&*heard[0].line, headers), ("POST /hook", ["k", "Basic bWU6cHc=", "application/json"]));
    let said = Vec::from_iter(chat.await_requests(2).iter().map(Heard::json));
    assert_eq!(said, [json!({"text": format!("echo: {text}"), "n": 1}), json!({"text": "echo: ", "n": null})]);
    assert_eq!(form.await_requests(1)[0].body, "to=ops&text=%22%2C%22to%22%3A%22x%5C%0A%26to%3D%7B%7Bid%7D%7D");

    for (more, cause) in [
        (json!({"body": "{{event.text}} is down"}), "body: it is not JSON once filled"),
        (json!({"headers": {"X-Key": "a\r\nb: c"}}), "headers: `x-key`: the value has characters"),
        (json!({"headers": {"Host": "other"}}), "`host` is set by espial"),
        (json!({"timout": "1s"}), "did you mean `timeout`"),
        (json!({"type": "WEBHOOK"}), "did you mean `webhook`"),
        (json!({"type": "xyz"}), "`xyz` (known: stdout, "),
        (json!({"rate_limit": "0/s"}), "is not a rate"),
    ] {
        assert_contains(&server.expect(400, "PUT /v1/sinks/bad", hook(&plain, more).to_string()).to_string(), cause);
    }
}

#[test]
fn a_batch_that_fails_goes_again_unchanged_after_backoff_and_retry_after() {
    let mock = Mock::start(|_, before| match before {
        0 => String::new(),
        1 => answer(500, ""),
        2 => answer(401, ""),
        3 => answer("429\nRetry-After: 3", ""),
        _ => answer(204, ""),
    });
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("e", ECHO);
    server.add_sink("s", hook(&mock, json!({"batch": 3, "timeout": "2s"})));
    server.send("E", numbered(1..=2));
    assert_contains(server.await_health("sinks/s", "state", "down")["reason"].as_str().unwrap(), "timed out");
    server.send("E", numbered(3..=6));

    let heard = mock.await_requests(7);
    let batches = Vec::from_iter(heard.iter().map(|request| field(request.json().as_array().unwrap(), "n")));
    assert_eq!(json!(batches), json!([[1, 2], [1, 2], [1, 2], [1, 2], [1, 2], [3, 4, 5], [6]]));
    assert!(heard[..5].iter().all(|it| key(it) == key(&heard[0])) && key(&heard[5]) != key(&heard[0]));
    for (index, least) in [(2, 200), (3, 400), (4, 3000)] {
        assert!(heard[index].at - heard[index - 1].at >= Duration::from_millis(least), "attempt {index}");
    }
    let health = server.await_health("sinks/s", "sent", 6);
    assert_eq!([&health["failed"], &health["dropped"], &health["state"]], [&json!(4), &json!(0), &json!("up")]);
}

#[test]
fn a_batch_waits_to_fill_and_is_sent_when_the_server_stops() {
    let (mock, folder) = (Mock::accepting(), Folder::with(&[]));
    let server = Server::start(&folder);
    server.deploy("e", ECHO);
    server.add_sink("s", hook(&mock, json!({"batch": 3, "batch_wait": "1h", "bare": true})));
    server.add_sink(
        "soon",
        hook(&mock, json!({"batch": 100, "batch_wait": "300ms", "statements": ["echo"], "url": mock.url("/soon")})),
    );
    (1..=4).for_each(|n| drop(server.send("E", numbered(n..=n))));
    server.await_health("sinks/soon", "sent", 4);
    server.terminate();
    let bodies = Vec::from_iter(mock.heard().into_iter().filter(|it| it.line == "POST /hook").map(|it| it.body));
    assert_eq!(bodies, [r#"[{"n":1},{"n":2},{"n":3}]"#, r#"[{"n":4}]"#]);
}

#[test]
fn only_the_alerts_at_fault_go_to_the_dead_letter_file() {
    let choosy =
        Mock::start(|it, _| if it.body.contains(r#""n":4}"#) { answer(422, "no fours") } else { answer(200, "") });
    let broken = Mock::start(|it, _| answer(if it.body.contains(r#""n":2}"#) { 500 } else { 200 }, ""));
    let config = format!(
        "queries = ['e.epl']
         sinks.choosy = {{ type = 'webhook', url = '{}', batch = 8, dead_letter = 'later/dead.jsonl' }}
         sinks.broken = {{ type = 'webhook', url = '{}', max_attempts = 3 }}",
        choosy.url("/"),
        broken.url("/")
    );
    let folder = Folder::with(&[("espial.toml", &config), ("e.epl", ECHO)]);
    let server = Server::start(&folder);
    server.send("E", numbered(1..=8));

    // An alert that cannot be written down is not given up.
    let health = server.await_health("sinks/choosy", "state", "down");
    assert_contains(health["reason"].as_str().unwrap(), "cannot write");
    assert_eq!(health["dropped"], 0);
    std::fs::create_dir(folder.path("later")).unwrap();
    assert_eq!(server.await_health("sinks/choosy", "sent", 7)["dropped"], 1);
    let taken = choosy.heard().into_iter().filter(|it| !it.body.contains(r#""n":4}"#));
    assert_eq!(
        field(&Vec::from_iter(taken.flat_map(|it| it.json().as_array().unwrap().clone())), "n"),
        json!([1, 2, 3, 5, 6, 7, 8])
    );
    let why = json!({"cause": format!("{} answered 422 Unprocessable Entity", choosy.url("")), "answer": "no fours"});
    assert_eq!(json_lines(&folder.read("later/dead.jsonl")), [merged(server.alerts("echo")[3].clone(), why)]);

    server.await_health("sinks/broken", "sent", 7);
    assert_eq!(broken.heard().len(), 7 + 3);
    assert_eq!(field(&json_lines(&folder.read("espial-data/sinks/broken.dead")), "n"), json!([2]));
}

#[test]
fn after_a_crash_only_the_unanswered_alert_is_repeated_with_its_key() {
    let mended = Arc::new(AtomicBool::new(false));
    let is_mended = mended.clone();
    let mock = Mock::start(move |_, before| {
        answer(if before < 2 || is_mended.load(Ordering::Relaxed) { 200 } else { 503 }, "")
    });
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("e", ECHO);
    server.add_sink("s", hook(&mock, json!({})));
    server.send("E", numbered(1..=4));
    mock.await_requests(3);
    drop(server);
    mended.store(true, Ordering::Relaxed);
    Server::start(&folder).await_health("sinks/s", "sent", 2);
    let mut heard = Vec::from_iter(mock.heard().iter().map(|it| (key(it).to_owned(), it.json()["event"]["n"].clone())));
    heard.dedup();
    assert_eq!(Value::from_iter(heard.into_iter().map(|(_, n)| n)), json!([1, 2, 3, 4]));
}

#[test]
fn https_needs_a_certificate_that_is_trusted() {
    let folder = Folder::with(&[("e.epl", ECHO)]);
    write_certificates(&folder);
    let mock = Mock::with_tls(&folder);
    let sink = format!("type = 'webhook', url = 'https://{}'", mock.address);
    let sinks = format!("sinks.trusting = {{ {sink}, tls_ca = 'ca.pem' }}\nsinks.wary = {{ {sink} }}");
    folder.write("espial.toml", format!("queries = ['e.epl']\n{sinks}"));
    let server = Server::start(&folder);
    server.send("E", numbered(1..=1));
    server.await_health("sinks/trusting", "sent", 1);
    assert_contains(server.await_health("sinks/wary", "state", "down")["reason"].as_str().unwrap(), "certificate");
    assert_eq!(mock.heard().len(), 1);
}

#[test]
fn one_espial_feeds_another_with_bare_events() {
    let (near, far) = (Folder::with(&[]), Folder::with(&[]));
    let (edge, centre) = (Server::start(&near), Server::start(&far));
    edge.deploy("e", "create schema E(n int); @name('last') select irstream n from E#length(1)");
    let url = format!("http://{}/v1/events/E", centre.address);
    edge.add_sink("on", json!({"type": "webhook", "url": url, "bare": true, "batch": 100}));
    edge.send("E", numbered(1..=3));
    // The events wait until the other has their type.
    edge.await_health("sinks/on", "state", "down");
    centre.deploy("e", ECHO);
    edge.await_health("sinks/on", "behind", 0);
    assert_eq!((edge.alerts("last").len(), field(&centre.alerts("echo"), "n")), (5, json!([1, 2, 3])));
}
