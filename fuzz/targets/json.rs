//! JSON gives rows or rejects, and the shortcut for a known layout gives what the parser does.

#![no_main]

use espial_connectors::file::FileFormat;
use espial_fuzz::{EVERY_KIND, read_file, rows};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    read_file(bytes, FileFormat::Json);

    let (mut together, mut apart) = (EVERY_KIND.decoder(), EVERY_KIND.decoder());
    let text = bytes.repeat(4);
    together.push_lines(&text, 0);
    for (line, number) in text.split_inclusive(|byte| *byte == b'\n').zip(1..) {
        if !line.trim_ascii().is_empty() {
            apart.push(line, number, 0, None);
        }
    }
    let [together, apart] = [together.finish(), apart.finish()].map(|decoded| (rows(&decoded), decoded.rejects));
    assert_eq!(together, apart);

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
