//! Mistakes in EPL: where they are, and how they are shown to the user.

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

/// A range of bytes in a module's text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub start: usize,
    pub end: usize,
}

impl Span {
    pub fn to(self, other: Span) -> Span {
        Span { start: self.start, end: other.end.max(self.end) }
    }
}

/// A mistake or a warning that is not yet tied to a file.
#[derive(Clone, Debug)]
pub(crate) struct Problem {
    pub span: Span,
    pub message: String,
    pub help: Option<String>,
}

pub(crate) type Result<T> = std::result::Result<T, Box<Problem>>;

/// Returns a [`Problem`] at a span from the enclosing function.
macro_rules! refuse {
    ($span:expr, $($message:tt)+) => {
        return Err($crate::epl::Problem::new($span, format!($($message)+)))
    };
}
pub(crate) use refuse;

/// A message about a place in EPL text.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Diagnostic {
    /// What is wrong, with any advice, on one line.
    pub message: String,
    /// The line, from 1.
    pub line: usize,
    /// The column in characters, from 1.
    pub column: usize,
    /// The message with the file name and the underlined line, for a terminal.
    pub rendered: String,
}

impl Problem {
    pub fn new(span: Span, message: impl Into<String>) -> Box<Problem> {
        Box::new(Problem { span, message: message.into(), help: None })
    }

    pub fn help(mut self: Box<Self>, help: impl Into<String>) -> Box<Problem> {
        self.help = Some(help.into());
        self
    }

    /// Adds "did you mean" if one of `known` is close to `written`.
    pub fn suggest<'a>(self: Box<Self>, written: &str, known: impl IntoIterator<Item = &'a str>) -> Box<Problem> {
        match nearest(written, known) {
            Some(name) => self.help(format!("did you mean `{name}`?")),
            None => self,
        }
    }

    pub fn as_error(&self, file: &str, text: &str) -> Diagnostic {
        self.render(Level::ERROR, file, text)
    }

    pub fn as_warning(&self, file: &str, text: &str) -> Diagnostic {
        self.render(Level::WARNING, file, text)
    }

    fn render(&self, level: Level<'static>, file: &str, text: &str) -> Diagnostic {
        let start = text.floor_char_boundary(self.span.start);
        let line_start = text[..start].rfind('\n').map_or(0, |at| at + 1);
        let line_end = text[start..].find(['\n', '\r']).map_or(text.len(), |at| start + at);
        let end = text.floor_char_boundary(self.span.end.clamp(start, line_end));
        let line = text[..line_start].bytes().filter(|&byte| byte == b'\n').count() + 1;
        let place = AnnotationKind::Primary.span(start - line_start..end - line_start);
        let source = if line_start == line_end { " " } else { &text[line_start..line_end] };
        let snippet = Snippet::source(source).line_start(line).path(file).annotation(place);
        let mut report = level.primary_title(&self.message).element(snippet);
        if let Some(help) = &self.help {
            report = report.element(Level::HELP.message(help));
        }
        Diagnostic {
            message: self
                .help
                .as_ref()
                .map_or_else(|| self.message.clone(), |help| format!("{}; {help}", self.message)),
            line,
            column: text[line_start..start].chars().count() + 1,
            rendered: Renderer::plain().render(&[report]),
        }
    }
}

/// The known name that `written` is most likely a slip for.
pub(crate) fn nearest<'a>(written: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const LONGEST_COMPARED: usize = 100;
    if written.len() > LONGEST_COMPARED {
        return None;
    }
    let lower = written.to_lowercase();
    let allowed = (lower.chars().count() / 3).max(1);
    let distance = |name: &str| {
        let name = name.to_lowercase();
        let extends = name.len().min(lower.len()) >= 4 && (name.starts_with(&lower) || lower.starts_with(&name));
        let edits = strsim::osa_distance(&lower, &name);
        if extends { edits.min(allowed) } else { edits }
    };
    known
        .into_iter()
        .filter(|name| *name != written && name.len() <= LONGEST_COMPARED)
        .map(|name| (distance(name), name))
        .filter(|&(edits, _)| edits <= allowed && edits < lower.len())
        .min_by_key(|&(edits, name)| (edits, name.len().abs_diff(written.len()), name))
        .map(|(_, name)| name)
}
