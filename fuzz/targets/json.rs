//! JSON gives rows or rejects, and the shortcut for a known layout gives what the parser does.

#![no_main]

use espial_connectors::file::FileFormat;
use espial_fuzz::{EVERY_KIND, read_file, rows};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    read_file(bytes, FileFormat::Json);

    let mut lines = bytes.split(|byte| *byte == b'\n');
    let (Some(primer), Some(record)) = (lines.next(), lines.next()) else { return };
    let [primed, fresh] = [2, 0].map(|lessons| {
        let mut decoder = EVERY_KIND.decoder();
        (0..lessons).for_each(|_| decoder.push(primer, 0, 0, None));
        decoder.finish();
        decoder.push(record, 1, 0, None);
        let decoded = decoder.finish();
        (rows(&decoded), decoded.rejects)
    });
    assert_eq!(primed, fresh);
});
