//! Any text parses or gets a diagnostic that points into it.

#![no_main]

// The parser is private to `espial`, and needs none of that crate's long build.
#[path = "../../src/epl/mod.rs"]
pub mod epl;

libfuzzer_sys::fuzz_target!(|text: &str| {
    for outcome in [epl::parse_module(text), epl::parse_query(text).map(|query| vec![query])] {
        match outcome {
            Ok(statements) => {
                for statement in statements {
                    epl::fingerprint(&text[statement.span.start..statement.span.end]);
                    if let epl::ast::Body::Select(select) = &statement.body {
                        std::hint::black_box(select.to_string());
                    }
                }
            }
            Err(problem) => assert!(problem.as_error("fuzz", text).line <= text.split('\n').count()),
        }
    }
});
