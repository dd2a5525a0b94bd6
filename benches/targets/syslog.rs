//! Rules over syslog files, timed as whole commands.

use std::fmt::Write;
use std::process::Command;

use crate::support::{ESPIAL, Folder, Random, repository};
use crate::{fastest_in_turns, output, report, timed};

const LINES: u64 = 2_000_000;

/// A log of 200 lines a second from 50 hosts.
fn log(mut line: impl FnMut(u64, &mut Random) -> (u64, &'static str, String)) -> String {
    let (mut text, mut random) = (String::new(), Random(1));
    for number in 0..LINES {
        let ((host, app, message), second) = (line(number, &mut random), number / 200);
        let (hour, minute, pid) = (second / 3600, second / 60 % 60, 1000 + random.below(30_000));
        writeln!(text, "Mar  4 {hour:02}:{minute:02}:{:02} web{host:02} {app}[{pid}]: {message}", second % 60).unwrap();
    }
    text
}

/// The alerts that a command prints, and the seconds that it takes.
fn count_alerts(command: &mut Command, folder: &Folder) -> (usize, f64) {
    let (alerts, seconds) = timed(|| output(command.current_dir(folder.root())));
    (alerts.lines().count(), seconds)
}

fn run(folder: &Folder, rules: &str) -> (usize, f64) {
    let arguments = ["run", rules, "--input", "log", "--format", "syslog", "--year", "2025", "--threads", "1"];
    count_alerts(Command::new(ESPIAL).args(arguments), folder)
}

fn millions_a_second(seconds: f64) -> f64 {
    LINES as f64 / seconds / 1e6
}

/// SEC goes by the wall clock. Each address is seen for just a second of the log, so that both find the same.
fn sshd_line(number: u64, random: &mut Random) -> (u64, &'static str, String) {
    let (second, place) = (number / 200, number % 200);
    // In each second three addresses guess passwords, and the rest come once.
    let visitor = if place < 150 { place % 3 } else { place };
    let src = format!("10.{}.{}.{visitor}", second / 256, second % 256);
    let (account, port) =
        (["root", "admin", "deploy", "oracle"][random.below(4) as usize], 1024 + random.below(60_000));
    let message = match if place < 150 { place / 3 % 5 } else { 5 + random.below(5) } {
        _ if place == 147 && second % 10 == 0 => format!("Accepted password for {account} from {src} port {port} ssh2"),
        0 => format!("Invalid user {account} from {src} port {port}"),
        1 => format!("pam_unix(sshd:auth): authentication failure; logname= uid=0 euid=0 tty=ssh ruser= rhost={src}"),
        2 => format!("Failed password for invalid user {account} from {src} port {port} ssh2"),
        3 => format!("Received disconnect from {src} port {port}:11: Bye Bye [preauth]"),
        4 => format!("Disconnected from invalid user {account} {src} port {port} [preauth]"),
        5 => format!("Failed password for {account} from {src} port {port} ssh2"),
        6 => format!(
            "Accepted publickey for {account} from {src} port {port} ssh2: ED25519 SHA256:{:016x}",
            random.below(u64::MAX)
        ),
        7 => format!("pam_unix(sshd:session): session opened for user {account}(uid=1000) by (uid=0)"),
        8 => format!("pam_unix(sshd:session): session closed for user {account}"),
        _ => format!("Connection closed by {src} port {port} [preauth]"),
    };
    ((second + visitor) % 50, "sshd", message)
}

pub fn beside_sec() {
    let folder = Folder::with(&[("log", &log(sshd_line))]);
    let (mut sec, mut alerts) = (Command::new("sec"), 0);
    sec.arg(format!("--conf={}", repository("benches/targets/ssh.sec"))).args(["--input=log", "--notail", "--debug=1"]);
    let times = fastest_in_turns(|| {
        let (own, theirs) = (run(&folder, &repository("queries/ssh.epl")), count_alerts(&mut sec, &folder));
        assert_eq!(own.0, theirs.0, "the alert counts differ");
        alerts = own.0;
        [own.1, theirs.1]
    });
    let [own, sec] = times.map(millions_a_second);
    report(
        "An sshd log beside SEC",
        &format!("{own:.2} against {sec:.3} M lines/s, {alerts} alerts: {:.1} times", own / sec),
    );
}

const SUBJECTS: &str = "interface neighbor tunnel session volume fan supply sensor route peer lease queue worker \
    mirror module license certificate pool disk replica";
const TROUBLES: &str = "failed flapped stalled expired overheated restarted refused degraded vanished overflowed \
    desynchronised halted rebooted leaked throttled collided drifted jammed corrupted starved unplugged aborted \
    disagreed crashed froze";

/// A rule for each subject and trouble, in four forms, and a log in which one line in twenty concerns a rule.
pub fn many_regexes() {
    let [subjects, troubles] = [SUBJECTS, TROUBLES].map(|words| Vec::from_iter(words.split_whitespace()));
    let pairs =
        Vec::from_iter(subjects.iter().flat_map(|subject| troubles.iter().map(move |trouble| (subject, trouble))));
    assert_eq!(pairs.len(), 500);
    let rule = |(number, (subject, trouble))| {
        let source = match number % 4 {
            0 => format!(r"Syslog(message regexp r'{subject} \S+ has {trouble} after \d+ .*')"),
            1 => format!(r"Syslog#extract(message, r'{subject} (?<unit>\S+) has {trouble}')"),
            2 => format!(r"Syslog(message regexp r'(?i).*\b{subject} [a-z]+\d+ (has|had) {trouble}.*')"),
            _ => format!(r"Syslog#extract(message, r'^{subject} .* {trouble} after (?<tries>\d+)', tries: int)"),
        };
        format!("@name('r{number}') select host from {source};\n")
    };
    let (rules, mut expected) = (Vec::from_iter(pairs.iter().copied().enumerate().map(rule)), [0, 0]);
    let log = log(|_, random| {
        let (pair, unit, count) = (random.below(500) as usize, random.below(100), random.below(1000));
        let ((subject, trouble), is_trouble) = (pairs[pair], random.below(20) == 0);
        expected = [expected[0] + usize::from(is_trouble && pair == 0), expected[1] + usize::from(is_trouble)];
        let state = if is_trouble {
            format!("has {trouble} after {count} attempts")
        } else {
            format!("is in service, with {count} requests since the last report")
        };
        (random.below(50), "monitor", format!("{subject} unit{unit} {state}"))
    });
    let folder = Folder::with(&[("log", &log), ("one.epl", &rules[0]), ("all.epl", &rules.concat())]);
    let times = fastest_in_turns(|| {
        let [one, all] = ["one.epl", "all.epl"].map(|rules| run(&folder, rules));
        assert_eq!([one.0, all.0], expected);
        [one.1, all.1]
    });
    let [one, all] = times.map(millions_a_second);
    report("500 regexes against one", &format!("{all:.2} against {one:.2} M lines/s: {:.2}", all / one));
}
