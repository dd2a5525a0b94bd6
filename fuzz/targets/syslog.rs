//! A stream gives the same frames wherever it is split, and every frame becomes an event.

#![no_main]

use std::sync::{Arc, LazyLock};

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Field, Schema};
use chrono_tz::Europe::Zurich;
use espial_connectors::records::{Decoding, Format};
use espial_connectors::syslog::{Calendar, Frame, Framer};

static DECODING: LazyLock<Decoding> = LazyLock::new(|| {
    let schema = Schema::new(vec![Field::new("ts", DataType::Int64, true), Field::new("data", DataType::Utf8, true)]);
    Decoding::new(Format::Syslog(Calendar::archive(Zurich, None)), Arc::new(schema), &["ts"], Zurich).unwrap()
});

fn frames(stream: &[u8], piece: usize) -> Vec<Frame> {
    let (mut framer, mut frames) = (Framer::default(), Vec::new());
    stream.chunks(piece).for_each(|piece| framer.feed(piece, &mut frames));
    framer.finish(&mut frames);
    frames
}

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    let whole = frames(stream, usize::MAX);
    assert_eq!(whole, frames(stream, 1 + stream.len() % 7));
    let mut decoder = DECODING.decoder();
    whole.iter().for_each(|frame| decoder.push(&frame.bytes, 0, 1_741_083_301_000, None));
    let decoded = decoder.finish();
    assert_eq!(decoded.times.len(), whole.len(), "{:?}", decoded.rejects);
    for data in decoded.batch.column(1).as_string::<i32>().iter().flatten() {
        assert!(serde_json::from_str::<serde_json::Value>(data).unwrap().is_object());
    }
});
