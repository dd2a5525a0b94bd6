//! Fetches schemas from a registry with Confluent's API. A schema never changes, so each is fetched once.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::Value;

use super::Fault;
use super::writer::WriterSchema;
use crate::http::Endpoint;

const MEDIA_TYPES: &str = "application/vnd.schemaregistry.v1+json, application/json";
/// The registry's codes for a subject, a version and a schema that it does not have. Any other 404 is a wrong URL.
const NOT_FOUND: [u64; 3] = [40401, 40402, 40403];
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(10);
const MOST_CACHED: usize = 10_000;
const MOST_REFERENCES: usize = 200;

pub struct Registry {
    endpoint: Endpoint,
    cache: Mutex<Cache>,
}

#[derive(Default)]
struct Cache {
    schemas: HashMap<u32, (Result<Arc<WriterSchema>, Fault>, Instant)>,
    /// The schema that the registry last failed to give.
    awaited: Option<u32>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Registered {
    schema: String,
    /// Left out for Avro.
    schema_type: Option<String>,
    references: Option<Vec<Reference>>,
}

#[derive(Deserialize)]
struct Reference {
    subject: String,
    version: i64,
}

impl Registry {
    pub fn new(endpoint: Endpoint) -> Registry {
        Registry { endpoint, cache: Mutex::default() }
    }

    /// Fails while the schema that reading stopped at still cannot be had.
    pub(crate) fn check(&self) -> Result<(), String> {
        let awaited = self.cache().awaited.take();
        match awaited.map(|id| self.schema(id)) {
            Some(Err(Fault::Registry(reason))) => Err(reason),
            _ => Ok(()),
        }
    }

    fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn schema(&self, id: u32) -> Result<Arc<WriterSchema>, Fault> {
        if let Some((known, asked)) = self.cache().schemas.get(&id)
            && (known.is_ok() || asked.elapsed() < ASK_AGAIN_AFTER)
        {
            return known.clone();
        }
        let (fetched, mut cache) = (self.fetch(id), self.cache());
        if matches!(fetched, Err(Fault::Registry(_))) {
            cache.awaited = Some(id);
        } else {
            if cache.schemas.len() >= MOST_CACHED {
                cache.schemas.clear();
            }
            cache.schemas.insert(id, (fetched.clone(), Instant::now()));
        }
        fetched
    }

    fn fetch(&self, id: u32) -> Result<Arc<WriterSchema>, Fault> {
        let mut texts = Vec::new();
        let parsed = self
            .gather(&format!("/schemas/ids/{id}"), &mut BTreeSet::new(), &mut texts)
            .and_then(|()| WriterSchema::parse(&texts).map_err(Fault::Record));
        parsed.map(Arc::new).map_err(|fault| match fault {
            Fault::Record(cause) => Fault::Record(format!("schema {id}: {cause}")),
            Fault::Registry(cause) => Fault::Registry(format!("the registry did not give schema {id}: {cause}")),
        })
    }

    /// Adds a schema's text after those of the schemas that it refers to.
    fn gather(&self, path: &str, seen: &mut BTreeSet<String>, texts: &mut Vec<String>) -> Result<(), Fault> {
        let Registered { schema, schema_type, references } = self.get(path)?;
        if let Some(other) = schema_type.filter(|name| name != "AVRO") {
            return Err(Fault::Record(format!("it is {other}, not Avro")));
        }
        for Reference { subject, version } in references.unwrap_or_default() {
            let subject = utf8_percent_encode(&subject, NON_ALPHANUMERIC);
            let path = format!("/subjects/{subject}/versions/{version}?deleted=true");
            if seen.len() >= MOST_REFERENCES {
                return Err(Fault::Record(format!("it refers to more than {MOST_REFERENCES} others")));
            } else if seen.insert(path.clone()) {
                self.gather(&path, seen, texts)?;
            }
        }
        texts.push(schema);
        Ok(())
    }

    fn get(&self, path: &str) -> Result<Registered, Fault> {
        let answer = self.endpoint.get(path, MEDIA_TYPES).map_err(Fault::Registry)?;
        let body: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
        match (answer.status.as_u16(), body["error_code"].as_u64()) {
            (200, _) => serde_json::from_value(body).map_err(|_| Fault::Registry("its answer is not a schema".into())),
            (404, Some(code)) if NOT_FOUND.contains(&code) => {
                Err(Fault::Record("the registry does not have it, or one that it refers to".into()))
            }
            _ => Err(Fault::Registry(self.endpoint.describe(&answer))),
        }
    }
}
