//! Many statements: the cost of an event that concerns one of them, and the time to deploy them.

use crate::events::{Events, SCHEMA, engine_with, host};
use crate::{fastest, fastest_in_turns, of_esper, report, timed, workload};

const FORMS: [(&str, &str); 2] = [
    ("each event an alert", "select host, latency from Event(host = 'HOST')"),
    (
        "each with a window",
        "select avg(latency) as latency from Event(host = 'HOST')#length(10) having avg(latency) > 800",
    ),
];

pub fn many_equalities() {
    for (name, form) in FORMS {
        let mut setups = [100, 10_000].map(|count| {
            let rules: String = (0..count)
                .map(|number| format!("@name('r{number}') {};", form.replace("HOST", &host(number))))
                .collect();
            (engine_with(&format!("{SCHEMA}{rules}")), Events::new(count))
        });
        let times = fastest_in_turns(|| {
            setups.each_mut().map(|(engine, events)| {
                let (alerts, seconds) = events.play(engine, 2_000_000);
                assert!(alerts > 0);
                seconds
            })
        });
        let [few, many] = times.map(|seconds| 1e-6 / seconds);
        report(
            &format!("10,000 statements against 100, {name}"),
            &format!("{many:.1} against {few:.1} M events/s: {:.2}", many / few),
        );
    }
}

/// The first batch is included, since that is when filters are indexed.
pub fn deploying() {
    let (epl, (batch, times)) = (workload("rules1000"), Events::new(10).batch());
    let (_, own) = fastest(|| {
        timed(|| {
            let mut engine = engine_with(&epl);
            engine.push("Event", &batch.slice(0, 1), &times[..1]).unwrap();
            engine
        })
    });
    let esper = of_esper("--compile", "rules1000");
    report(
        "Deploying 1,000 statements",
        &format!("{:.0} ms, against {esper:.1} s for Esper to compile them: {:.0} times", own * 1e3, esper / own),
    );
}
