//! A mistake in EPL says where it is and what to do, and nothing that can be written overwhelms the compiler.

use espial::{Diagnostic, Engine, Error};

const SCHEMA: &str = "create schema Metric(id int, host string, load double, ports int[]);\n";

fn refusal(epl: &str) -> Diagnostic {
    match Engine::new(0).deploy("rules.epl", &format!("{SCHEMA}{epl}")) {
        Err(Error::Compile(diagnostic)) => diagnostic,
        other => panic!("{epl}: {other:?}"),
    }
}

#[test]
fn a_mistake_gives_file_line_column_underline_and_suggestion() {
    let diagnostic = refusal("select 'é', laod from Metric");
    assert_eq!((diagnostic.line, diagnostic.column), (2, 13));
    let expected =
        ["rules.epl:2:13", "2 | select 'é', laod from Metric", "  |             ^^^^", "did you mean `load`?"];
    assert!(expected.iter().all(|part| diagnostic.rendered.contains(part)), "{}", diagnostic.rendered);
}

#[test]
fn each_kind_of_name_has_suggestions() {
    for (epl, meant) in [
        ("select * from Metrics", "Metric"),
        ("select m.hots from Metric as m", "host"),
        ("select * from Metric#lenght(3)", "length"),
        ("select coalesec(id, 1) from Metric", "coalesce"),
        ("select split_prat(host, '.', 1) from Metric", "split_part"),
        ("select host.toLowercase() from Metric", "toLowerCase"),
        ("select ports.wher(p => p > 1) from Metric", "where"),
        ("create schema A(x strng)", "string"),
        ("selct * from Metric", "select"),
        ("select * form Metric", "from"),
        ("select id form Metric", "from"),
        ("select * from Metric wehre id > 1", "where"),
        ("@nmae('x') select * from Metric", "name"),
        ("select * from pattern [timer:intreval(1 sec)]", "interval"),
        ("select * from Syslog#extract(message, r'(?<port>\\d+)', prot: int)", "port"),
    ] {
        let message = refusal(epl).message;
        assert!(message.ends_with(&format!("did you mean `{meant}`?")), "{epl}: {message}");
    }
}

#[test]
fn what_is_not_wanted_says_what_to_use_instead() {
    for (epl, instead) in [
        ("create schema A as com.example.Event", "list the fields"),
        ("select java.util.UUID.randomUUID() from Metric", "library function"),
        ("select new java.util.Date() from Metric", "new {"),
        ("inlined_class \"\"\"class A {}\"\"\" select * from Metric", "declared expression"),
        ("expression double js:twice(x) [x * 2] select twice(id) from Metric", "write it in EPL"),
        ("select * from sql:inventory ['select * from hosts']", "table"),
        ("create xml schema A()", "JSON"),
        ("create dataflow Flow BeaconSource -> out {}", "sources and sinks"),
        (
            "create window W#keepall as Metric; create index P on W((id, load) pointregionquadtree(0, 0, 9, 9))",
            "between",
        ),
    ] {
        let message = refusal(epl).message;
        assert!(message.contains("not supported") && message.contains(instead), "{epl}: {message}");
    }
}

/// Tests run on threads of 2 MB, the least that the engine is given.
#[test]
fn nesting_is_bounded_and_the_deepest_allowed_runs() {
    let shapes: [fn(usize) -> String; 7] = [
        |n| format!("select {}id{} as x from Metric", "(".repeat(n), ")".repeat(n)),
        |n| format!("select id{} as x from Metric", " + id".repeat(n)),
        |n| format!("select {}id{} as x from Metric", "Math.abs(".repeat(n), ")".repeat(n)),
        |n| format!("select host{} as x from Metric", ".trim()".repeat(n)),
        |n| format!("select {}id > 0 as x from Metric", "not ".repeat(n)),
        |n| format!("select {}id{} as x from Metric", "case when id > 0 then ".repeat(n), " end".repeat(n)),
        |n| format!("select 1 as x from pattern [{}Metric{}]", "(Metric(id < 0) or ".repeat(n), ")".repeat(n)),
    ];
    for shape in shapes {
        assert!(refusal(&shape(100_000)).message.contains("nested more than"));
        let mut engine = Engine::new(0);
        let deepest = (0..120)
            .rev()
            .find(|&n| engine.deploy("deep", &format!("{SCHEMA}@name('x') {}", shape(n))).is_ok())
            .unwrap();
        assert!(deepest >= 40, "{}", shape(1));
        crate::support::send(&mut engine, "Metric", &[r#"{"id":1,"host":"a"}"#]).unwrap();
        assert_eq!(crate::support::rows(&mut engine).len(), 1, "{}", shape(1));
    }
}

#[test]
fn text_that_multiplies_when_written_out_is_refused() {
    let doubling =
        |first: &str, next: fn(usize) -> String| (1..60).map(next).fold(first.to_owned(), |text, line| text + &line);
    for epl in [
        doubling("create expression e0 { x => x + x };", |n| {
            format!("create expression e{n} {{ x => e{0}(e{0}(x)) }};", n - 1)
        }) + "select e59(id) from Metric",
        "create expression again { x => again(x) }; select again(id) from Metric".to_owned(),
        doubling("create schema S0(a int);", |n| format!("create schema S{n}(a S{0}, b S{0});", n - 1)),
        "select * from Metric match_recognize (measures a[0].id as x pattern (((a{999}){999}){999}))".to_owned(),
        "select count(*) from Metric group by cube(id, id+1, id+2, id+3, id+4, id+5, id+6, id+7, id+8, id+9, id+10)"
            .to_owned(),
        "select * from Metric(host regexp '((a{999}){999}){999}')".to_owned(),
    ] {
        assert!(!refusal(&epl).message.is_empty());
    }
}

#[test]
fn unbounded_state_is_warned_of_and_bounded_state_is_not() {
    let warnings = |epl: &str| Engine::new(0).deploy("rules.epl", &format!("{SCHEMA}{epl}")).unwrap().warnings().len();
    for unbounded in [
        "select count(*) from Metric#keepall",
        "select * from pattern [every a=Metric -> b=Metric(host = a.host)]",
        "select * from pattern [every-distinct(a.host) a=Metric]",
        "create context C initiated by Metric",
        "create context C partition by host from Metric",
    ] {
        assert_eq!(warnings(unbounded), 1, "{unbounded}");
    }
    for bounded in [
        "select count(*) from Metric#time(1 min)",
        "select * from pattern [every a=Metric -> b=Metric(host = a.host) where timer:within(1 min)]",
        "select * from pattern [every a=Metric -> (timer:interval(1 min) and not Metric(host = a.host))]",
        "select * from pattern [every (a=Metric -> b=Metric)]",
        "create context C initiated by Metric terminated after 1 min; context C select count(*) from Metric#keepall",
    ] {
        assert_eq!(warnings(bounded), 0, "{bounded}");
    }
}
