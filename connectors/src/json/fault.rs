//! Why a JSON record was rejected.

use std::fmt;

use jiter::{Jiter, JiterError, Peek};

use crate::conventions::Misfit;

/// The path of fields, and the cause. Boxed so that the usual `Ok` stays small.
pub(super) struct Fault(Box<(Vec<String>, String)>);

impl Fault {
    pub fn new(cause: String) -> Fault {
        Fault(Box::new((Vec::new(), cause)))
    }

    #[cold]
    pub fn mismatch(expected: &str, json: &mut Jiter<'_>, peek: Peek) -> Fault {
        let start = json.current_index();
        match json.known_skip(peek) {
            Ok(()) => Fault::misfit(&Misfit::Other, expected, json.slice_to_current(start)),
            Err(error) => error.into(),
        }
    }

    #[cold]
    pub fn misfit(misfit: &Misfit, expected: &str, value: &[u8]) -> Fault {
        Fault::new(misfit.explain(expected, &String::from_utf8_lossy(value)))
    }

    /// For a line that people put around JSON.
    #[cold]
    pub fn of_decoration(record: &[u8]) -> Option<Fault> {
        match record.trim_ascii_start() {
            [b'#', ..] | [b'/', b'/' | b'*', ..] => Some(Fault::new("JSON has no comments".into())),
            [b'`', b'`', b'`', ..] => Some(Fault::new("the line is a Markdown code fence".into())),
            _ => None,
        }
    }

    #[cold]
    pub fn within(mut self, field: &str) -> Fault {
        self.0.0.insert(0, field.to_owned());
        self
    }
}

impl From<JiterError> for Fault {
    #[cold]
    fn from(error: JiterError) -> Fault {
        Fault::new(format!("invalid JSON at byte {}: {}", error.index + 1, error.error_type))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.0 {
            (path, cause) if path.is_empty() => f.write_str(cause),
            (path, cause) => write!(f, "field `{}`: {cause}", path.join(".")),
        }
    }
}
