//! The syslog of six routers and three servers. Each minute one part of the network fails and the last is mended.
//!
//! A minute's lines depend on its number alone, so traffic that is started again goes on with the same story.

use chrono::DateTime;

use crate::runtime::alert::Rfc3339;

pub(super) const PART_LINKS: &str = include_str!("../../../demo/part_links.csv");
pub(super) const MINUTE: i64 = 60_000;

/// A router is `agg1`, its card `agg1/1` and that card's port `agg1/1/2`. A cable is named for its routers.
const FAULTS: [&str; 7] = ["agg1", "core1-core2", "core2/1", "agg2-edge2", "edge1", "core1/1", "core2-agg1"];
const ROUTERS: [&str; 6] = ["core1", "core2", "agg1", "agg2", "edge1", "edge2"];
const SERVERS: [&str; 2] = ["web1", "db1"];
const MONITOR: &str = "mon1";

pub(super) struct Line {
    pub time: i64,
    pub host: String,
    pub text: String,
}

/// Lines in the making, each at so many milliseconds into the minute.
struct Log {
    minute: i64,
    lines: Vec<Line>,
}

/// The lines of the minute with this number since the epoch, in order.
pub(super) fn lines(minute: i64) -> Vec<Line> {
    let mut log = Log { minute, lines: Vec::new() };
    log.fault(100, pick(&FAULTS, minute - 1), "up");
    log.fault(2500, pick(&FAULTS, minute), "down");
    log.password_guessing();
    log.nuisances();
    log.routine();
    log.lines.sort_by_key(|line| line.time);
    log.lines
}

fn pick<T: Copy>(choices: &[T], turn: i64) -> T {
    choices[turn.rem_euclid(choices.len() as i64) as usize]
}

/// Each cable, once for each of its ports.
fn cable_ends() -> impl Iterator<Item = (&'static str, &'static str)> {
    PART_LINKS.lines().filter_map(|row| row.strip_suffix(",Joins")?.split_once(','))
}

impl Log {
    /// In the form of IOS, whose mnemonics hold their severity.
    fn router(&mut self, at: i64, host: &str, mnemonic: &str, message: &str) {
        let time = self.minute * MINUTE + at;
        let priority = 184 + mnemonic.split('-').find_map(|part| part.parse::<u8>().ok()).unwrap_or(6);
        let stamp = DateTime::from_timestamp_millis(time).unwrap_or_default().format("%b %e %H:%M:%S%.3f UTC");
        let text = format!("<{priority}>{}: {host}: {stamp}: %{mnemonic}: {message}", time / 100 % 1_000_000);
        self.lines.push(Line { time, host: host.to_owned(), text });
    }

    /// In the form of RFC 5424.
    fn server(&mut self, at: i64, host: &str, app: &str, message: &str) {
        let time = self.minute * MINUTE + at;
        let text = format!("<38>1 {} {host} {app} {} - - {message}", Rfc3339(time), 1000 + time / 500 % 30_000);
        self.lines.push(Line { time, host: host.to_owned(), text });
    }

    fn link(&mut self, at: i64, port: &str, state: &str) {
        let (host, number) = port.split_once('/').unwrap_or_default();
        let change = format!("Interface GigabitEthernet{number}, changed state to {state}");
        self.router(at, host, "LINK-3-UPDOWN", &change);
        self.router(at + 1000, host, "LINEPROTO-5-UPDOWN", &format!("Line protocol on {change}"));
    }

    fn fault(&mut self, at: i64, part: &str, state: &str) {
        let (is_router, is_down) = (ROUTERS.contains(&part), state == "down");
        let is_inside = |port: &str| port.strip_prefix(part).is_some_and(|rest| rest.starts_with('/'));
        let is_hit = |cable: &str| cable == part || cable_ends().any(|(own, port)| own == cable && is_inside(port));
        // A dead router says nothing itself.
        let ports = cable_ends().filter(|(cable, port)| is_hit(cable) && !(is_router && is_inside(port)));
        for (turn, (_, port)) in (0..).zip(ports) {
            self.link(at + 130 * turn, port, state);
        }
        if let Some((host, slot)) = part.split_once('/') {
            let word = if is_down { "offline" } else { "online" };
            let mnemonic = format!("IOSXE_OIR-6-{}CARD", word.to_uppercase());
            self.router(at - 50, host, &mnemonic, &format!("Card (cc) {word} in slot {slot}"));
        } else if is_router {
            let verdict = if is_down { "unreachable" } else { "alive" };
            self.server(at + 1800, MONITOR, "fping", &format!("{part} is {verdict}"));
        }
    }

    /// Someone new tries each minute, and every fifth gets in.
    fn password_guessing(&mut self) {
        let (host, address) = (pick(&SERVERS, self.minute), format!("203.0.113.{}", 1 + self.minute % 250));
        for turn in 0..7 {
            let account = pick(&["root", "invalid user admin", "root", "invalid user test", "deploy"], turn);
            let message = format!("Failed password for {account} from {address} port {} ssh2", 40_112 + 6 * turn);
            self.server(200 + 600 * turn, host, "sshd", &message);
        }
        if self.minute % 5 == 0 {
            self.server(9000, host, "sshd", &format!("Accepted password for deploy from {address} port 40180 ssh2"));
        }
    }

    /// An access port that bounces, and a processor that is busy for a while.
    fn nuisances(&mut self) {
        for turn in 0..4 + self.minute % 3 {
            let at = 5000 + 9000 * turn + 700 * (self.minute % 4);
            self.link(at, "edge2/0/24", "down");
            self.link(at + 2300, "edge2/0/24", "up");
        }
        let (host, load) = (self.living_router(self.minute), 91 + self.minute % 8);
        let usage = |load| format!("Threshold: Total CPU Utilization(Total/Intr): {load}%/2%");
        self.router(26_000, host, "SYS-1-CPURISINGTHRESHOLD", &usage(load));
        self.router(47_000, host, "SYS-1-CPUFALLINGTHRESHOLD", &usage(load - 60));
    }

    /// What no rule should report.
    fn routine(&mut self) {
        for turn in 0..240 {
            let (at, mixed) = (250 * turn + turn * 37 % 200, self.minute + turn * turn / 3);
            let (router, server, port) = (self.living_router(mixed), pick(&SERVERS, turn / 8), 32_768 + mixed % 28_000);
            match turn % 40 {
                0 => {
                    self.router(at, router, "SYS-5-CONFIG_I", "Configured from console by netops on vty0 (192.0.2.10)")
                }
                8 | 16 => {
                    let message = format!("Accepted publickey for deploy from 192.0.2.10 port {port} ssh2");
                    self.server(at, server, "sshd", &message);
                }
                24 | 32 => self.server(at, server, "CRON", "(root) CMD (/usr/local/bin/collect-metrics)"),
                _ => {
                    let flow =
                        format!("198.51.100.{}({port}) -> 192.0.2.80({})", 1 + mixed % 250, pick(&[23, 445], turn));
                    self.router(at, router, "SEC-6-IPACCESSLOGP", &format!("list inbound denied tcp {flow}, 1 packet"));
                }
            }
        }
    }

    fn living_router(&self, turn: i64) -> &'static str {
        pick(&Vec::from_iter(ROUTERS.into_iter().filter(|router| *router != pick(&FAULTS, self.minute))), turn)
    }
}
