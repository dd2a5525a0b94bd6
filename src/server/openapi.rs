//! Completes the API's description, which the routes and their types generate.

use std::sync::{Arc, LazyLock};

use axum::http::header;
use axum::routing::{MethodRouter, get};
use serde_json::{Value, json};
use utoipa::PartialSchema;
use utoipa::openapi::OpenApi;

use super::problem::{self, Details};

/// What the checks in front of the routes can answer.
const ANY_REQUEST: [(&str, &str); 2] = [
    (
        "403",
        "The Host, the Origin or the token's role is refused, or the settings are for the configuration file only.",
    ),
    ("503", "The server is stopping, has too many connections, or cannot reach its cluster's brokers."),
];
const GUARDED: [(&str, &str); 2] = [("400", "The request is not valid."), ("401", "A valid token is needed.")];
const NAMED: [(&str, &str); 1] = [("404", "Nothing has that name.")];
const WRITES: [(&str, &str); 4] = [
    ("408", "The body came too slowly."),
    ("409", "It is in use, or the configuration file defines it."),
    ("413", "The body is too large."),
    ("429", "Too many requests are in progress."),
];

pub(super) fn route<S: Clone + Send + Sync + 'static>(generated: OpenApi) -> MethodRouter<S> {
    let text = Arc::new(LazyLock::new(move || complete(&generated).to_string()));
    get(async move || ([(header::CONTENT_TYPE, "application/json")], String::clone(&text)))
}

fn members(value: &mut Value) -> impl Iterator<Item = (&String, &mut Value)> {
    value.as_object_mut().into_iter().flatten()
}

fn complete(generated: &OpenApi) -> Value {
    let mut api = json!(generated);
    let (version, description) = (env!("CARGO_PKG_VERSION"), env!("CARGO_PKG_DESCRIPTION"));
    api["info"] = json!({"title": "espial", "version": version, "description": description});
    api["security"] = json!([{"token": []}]);
    let needed = "Needed when the configuration has `tokens`.";
    api["components"]["securitySchemes"] =
        json!({"token": {"type": "http", "scheme": "bearer", "description": needed}});
    api["components"]["schemas"]["Problem"] = json!(Details::schema());
    for (path, operations) in members(&mut api["paths"]) {
        for (method, operation) in members(operations) {
            let groups = [
                (&ANY_REQUEST[..], true),
                (&GUARDED, operation.get("security").is_none()),
                (&NAMED, path.contains('{')),
                (&WRITES, method != "get"),
            ];
            for (status, description) in groups.into_iter().filter(|(_, applies)| *applies).flat_map(|(it, _)| it) {
                let content = json!({problem::CONTENT_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}});
                operation["responses"][status] = json!({"description": description, "content": content});
            }
        }
    }
    for settings in ["SourceSettings", "SinkSettings"] {
        move_tags_inside(&mut api, settings);
    }
    api
}

/// A kind of settings is generated as all of its keys and `type`. Since the keys allow no others, nothing would fit.
fn move_tags_inside(api: &mut Value, settings: &str) {
    let mut kinds = api["components"]["schemas"][settings]["oneOf"].take();
    for kind in kinds.as_array_mut().into_iter().flatten() {
        let (reference, tag) = (kind["allOf"][0]["$ref"].take(), kind["allOf"][1]["properties"]["type"].take());
        if let Some(keys) = reference.as_str().and_then(|reference| api.pointer_mut(&reference[1..])) {
            keys["properties"]["type"] = tag;
            keys["required"] =
                keys["required"].as_array().into_iter().flatten().cloned().chain(["type".into()]).collect();
        }
        *kind = json!({"$ref": reference});
    }
    api["components"]["schemas"][settings]["oneOf"] = kinds;
}
