//! Files as people save them.

use std::io::Write;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

const RULES: &str = "create schema S(ts long, host string, load double, bytes int, up boolean);
                     @name('all') select * from S where host != 'bâle';";
const CSV: &str = "ts,host,load,bytes,up\n2025-03-04T10:15:01Z,zürich 1,0.75,1200,true\n\
                   2025-03-14T10:15:02Z,b,1234.5,,false\n2025-03-14T10:15:03Z,bâle,1,1,true\n";
const JSON: &str = r#"{"ts":1741083301000,"host":"zürich 1","load":0.75,"bytes":1200,"up":true}
{"ts":1741947302000,"host":"b","load":1234.5,"bytes":null,"up":false}
{"ts":1741947303000,"host":"bâle","load":1,"bytes":1,"up":true}
"#;

fn events(outcome: &Outcome) -> Vec<Value> {
    outcome.alerts().iter().map(|alert| alert["event"].clone()).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

/// The ways in which any text may be saved.
fn savings(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let (marked, windows) = (format!("\u{feff}{text}"), text.replace('\n', "\r\n"));
    let (head, tail) = text.as_bytes().split_at(text.len() / 2);
    vec![
        ("plain", text.into()),
        ("byte-order mark", marked.clone().into()),
        ("UTF-16", marked.replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("UTF-16 with no mark", text.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("Windows-1252", windows.chars().map(|c| u8::try_from(c).unwrap()).collect()),
        ("CR", text.replace('\n', "\r").into()),
        ("blank lines", format!("\n{}", text.replace('\n', "\n \n")).into()),
        ("no final newline", text.trim_end().into()),
        ("gzip in two members", [gzip(head), gzip(tail)].concat()),
    ]
}

#[track_caller]
fn assert_same_events(folder: &Folder, arguments: &str, input: &[u8], what: &str) {
    let outcome = folder.espial(arguments, input);
    assert_eq!(events(&outcome), json_lines(JSON)[..2], "{what}: {}", outcome.err);
    assert_contains(&outcome.err, "3 events, 0 rejected");
}

#[test]
fn every_format_gives_the_same_events_however_it_is_saved() {
    let folder = Folder::with(&[("r.epl", RULES)]);
    let array = serde_json::to_string_pretty(&json_lines(JSON)).unwrap();
    for (format, text) in [("JSON Lines", JSON), ("an array", &array), ("CSV", CSV)] {
        for (way, bytes) in savings(text) {
            folder.write("data", &bytes);
            assert_same_events(&folder, "run r.epl --input data", b"", &format!("{format}, {way}"));
            assert_same_events(&folder, "run r.epl", &bytes, &format!("{format}, {way}, piped"));
        }
    }
}

#[test]
fn rules_scenarios_configurations_and_logs_read_the_same_however_they_are_saved() {
    let folder = Folder::with(&[("log.epl", "@name('all') select message from Syslog")]);
    let scenario = "case c\nload r.epl\nsend S {\"host\":\"bâle\"}\nsend S {\"host\":\"é\"}\n\
                    + all 0 {\"ts\":null,\"host\":\"\\u00e9\",\"load\":null,\"bytes\":null,\"up\":null}\n";
    let texts = [
        RULES,
        scenario,
        "data_dir = 'données'\nqueries = ['r.epl']\n",
        "Mar  4 10:15:01 h a: é\nMar  4 10:15:02 h a: 2\n",
    ];
    let saved = texts.map(savings);
    for way in 0..saved[0].len() {
        ["r.epl", "s.scenario", "espial.toml", "log"]
            .iter()
            .zip(&saved)
            .for_each(|(name, it)| folder.write(name, &it[way].1));
        assert_same_events(&folder, "run r.epl", JSON.as_bytes(), saved[0][way].0);
        assert_contains(&folder.espial("test s.scenario", "").err, "1 passed, 0 failed");
        assert_eq!(field(&folder.espial("run log.epl --input log", "").alerts(), "message"), json!(["é", "2"]));
        Server::start(&folder).get("/v1/queries/r");
        std::fs::remove_dir_all(folder.path("données")).unwrap();
    }
    folder.write("r.epl", RULES.replace("bâle", "ba\u{302}le").replace(' ', "\u{a0}"));
    assert_same_events(&folder, "run r.epl", JSON.as_bytes(), "rules from a web page");
    folder.write("espial.toml", "\ndata_dir\u{a0}= 'd'");
    folder.espial("serve --config espial.toml", "").assert_fails(1, "espial.toml:2: the line has a no-break space");
}

#[test]
fn spreadsheets_and_scripts_spell_the_same_events_in_their_own_ways() {
    let folder = Folder::with(&[("r.epl", RULES)]);
    for text in [
        "Load report;;\nHost;core\n\nUP;Bytes;LOAD;Host ;TS;remark\nTRUE;1.200;0,75;zürich 1;04.03.2025 10:15:01;x\n\
         FALSE;;1.234,5;b;14.03.2025 10:15:02;\n;;;;;\nTRUE;1;1;bâle;14.03.2025 10:15:03;\n",
        "\"ts\", \"host\", \"load\", \"bytes\", \"up\"\n\"3/4/2025 10:15:01 AM\", \"zürich 1\", \".75\", \"1,200\", \"yes\"\n\
         \"3/14/2025 10:15:02 AM\", \"b\", \"1,234.5\", \"\", \"no\"\n1741947303, bâle, 1, 1, yes\n",
        "ts\thost\tload\tbytes\tup\n1741083301\tzu\u{308}rich\u{a0}1\t7.5E-1\t1 200\t1\n1741947302.0\t\x1b[1mb\x1b[0m\t1234.5\t\t0\n\
         1741947303\tbâle\t1\t1\t1\n",
        r#"[{"TS":"/Date(1741083301000)/","Host":"zürich\u00a01","Load":"0.75","Bytes":"1200","Up":"True"},
            {"TS":1741947302000000,"Host":"b","Load":1234.5,"Up":false},{"TS":1741947303000000,"Host":"bâle"},]"#,
    ] {
        assert_same_events(&folder, "run r.epl", text.as_bytes(), text);
    }
    let exact = folder.espial("run r.epl --exact-text", JSON.replace(" 1", "\u{a0}1"));
    assert_eq!(events(&exact)[0]["host"], "zürich\u{a0}1");
}

#[test]
fn what_is_ambiguous_names_the_option_that_settles_it() {
    let folder = Folder::with(&[("r.epl", RULES)]);
    for (csv, option, field, value) in [
        (&b"ts,load\n03/04/2025,1"[..], "--date-order dmy", "ts", json!(1_743_638_400_000_i64)),
        (b"ts,load\n03/04/2025,1", "--date-order mdy", "ts", json!(1_741_046_400_000_i64)),
        (b"ts;load\n1;1.234", "--decimal comma", "load", json!(1234.0)),
        (b"ts;load\n1;1,234", "--decimal comma", "load", json!(1.234)),
        (b"ts,load\n1.5,1", "--epoch-unit s", "ts", json!(1500)),
        (b"ts,load\n45720,1", "--epoch-unit ms", "ts", json!(45_720)),
        (b"ts,load\n900000000,1", "--epoch-unit s", "ts", json!(900_000_000_000_i64)),
        (b"ts,load\n2025-03-04 08:00 CST,1", "--timezone Asia/Shanghai", "ts", json!(1_741_046_400_000_i64)),
        (b"ts,host\n1,\xcc\xe8\xf0", "--encoding cp1251", "host", json!("Мир")),
    ] {
        folder.write("r.epl", RULES.replace(" where host != 'bâle'", ""));
        let doubtful = folder.espial("run r.epl", csv).err;
        assert_contains(&doubtful, "standard input:2: ");
        assert_contains(&doubtful, option.split(' ').next().unwrap());
        let settled = folder.espial(&format!("run r.epl {option}"), csv);
        assert_eq!(events(&settled)[0][field], value);
        assert!(!settled.err.contains("--"), "{}", settled.err);
    }
}

#[test]
fn the_first_records_settle_the_spelling_for_every_thread() {
    let rows = (0..60_000).map(|n| format!("{};{n}\n", if n == 9 { "31/01/2025" } else { "01/02/2025" }));
    let folder = Folder::with(&[("e.epl", &ECHO.replace("from E", "from E(n = 59999)"))]);
    folder.write("e.csv.gz", gzip(format!("ts;n\n{}x;1\n", String::from_iter(rows)).as_bytes()));
    for threads in [1, 3] {
        let outcome = folder.espial(&format!("run e.epl --input e.csv.gz --threads {threads}"), "");
        assert_eq!(outcome.alerts()[0]["time"], "2025-02-01T00:00:00.000Z");
        assert_contains(&outcome.err, "e.csv.gz:60002: rejected");
        assert_contains(&outcome.err, "60000 events, 1 rejected");
    }
}

#[test]
fn a_clock_that_began_at_zero_does_not_leap_to_seconds() {
    let days = (0..15).map(|day| day * 86_400_000_i64);
    let input = String::from_iter(days.clone().map(|ts| format!("{{\"ts\":{ts},\"n\":1}}\n")));
    let outcome = Folder::with(&[("e.epl", ECHO)]).espial("run e.epl", input);
    assert_eq!(Vec::from_iter(outcome.alerts().iter().map(millis)), Vec::from_iter(days));
    assert_contains(&outcome.err, "standard input:13: the time may be in seconds");
}

#[test]
fn a_wrong_value_goes_to_the_rejected_stream_and_a_field_that_no_record_has_is_named() {
    let rules = format!("{RULES} @name('rejected') select * from Rejected;");
    let csv = "ts,hostname,load,bytes,up\nsoon,a,1,1,y\n1000,a,1,1,y\n2000,a,n/a,1,y\n3000,a,1,1.5,y\n4000,a,1,1,y\n";
    let folder = Folder::with(&[("r.epl", &rules), ("s.csv", csv)]);
    let outcome = folder.espial("run r.epl --input s.csv", "");
    let alerts = outcome.alerts();
    assert_eq!(field(&alerts, "position"), json!([2, 4, 5]));
    assert_eq!(Vec::from_iter(alerts.iter().map(millis)), [1000; 3]);
    let expected = json!({"source": "s.csv", "part": null, "stream": "S", "position": 4,
        "reason": "field `load`: expected a number, found \"n/a\"",
        "record": r#"{"ts":"2000","load":"n/a","bytes":"1","up":"y"}"#});
    assert_eq!(alerts[1]["event"], expected);
    assert_contains(&outcome.err, "warning: s.csv: no record has a value for `host`\n");
}

#[test]
fn a_run_that_reads_nothing_or_not_all_fails() {
    let folder = Folder::with(&[("r.epl", RULES)]);
    for (input, cause) in [
        (&b""[..], "no record could be read"),
        (b"ts,host\n", "no record could be read"),
        (b"when,where\n1,2\n", "a header with any of the fields ts, host"),
        (b"PK\x03\x04rest", "save the sheet as CSV"),
        (&[2; 100], "it is not text"),
    ] {
        folder.espial("run r.epl", input).assert_fails(1, cause);
    }
    let packed = gzip(JSON.as_bytes());
    for (cut_short, cause) in
        [(&packed[..packed.len() - 4], "gzip data is damaged"), (format!("[{JSON}").as_bytes(), "never closed")]
    {
        let outcome = folder.espial("run r.epl", cut_short);
        outcome.assert_fails(1, cause);
        assert_eq!(outcome.out.lines().count(), 2);
    }
}

#[test]
#[ignore = "needs script, for a terminal; scripts/test runs it"]
fn progress_is_shown_on_a_terminal_and_nowhere_else() {
    let folder = Folder::with(&[("r.epl", RULES), ("s.csv", CSV)]);
    let command = format!("stty cols 100 rows 20; '{ESPIAL}' run r.epl --input s.csv >alerts");
    let mut script = Command::new("script");
    script.args(["-qec", &command, "/dev/null"]).env("TERM", "xterm").current_dir(folder.root());
    let shown = Outcome::of(&mut script, b"").out;
    assert_contains(&shown, &format!("{0} B of {0} B", CSV.len()));
    assert_contains(shown.rsplit("\x1b[2K").next().unwrap(), "3 events, 0 rejected");
    assert_eq!(json_lines(&folder.read("alerts")).len(), 2);
    assert_eq!(folder.espial("run r.epl --input s.csv", "").err.lines().count(), 1);
}
