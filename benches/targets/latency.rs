//! The time from a syslog datagram to its alert, and the least that the machine allows.

use std::fs::File;
use std::io::Write;
use std::net::UdpSocket;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use crate::report;
use crate::serving::ROUTERS;
use crate::support::{Folder, Server, pause, repository};

const LINES: u64 = 1_000_000;
const MICROS_APART: u64 = 20;
/// One line in so many is an alert, and carries the microsecond at which it was sent.
const PROBE_EVERY: u64 = 100;
const PROBE: &str = "<30>1 - web01 probe - - - ";

/// Returns the lines a second.
fn send(address: &str, began: Instant) -> f64 {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(address).unwrap();
    for number in 0..LINES {
        thread::sleep(Duration::from_micros(number * MICROS_APART).saturating_sub(began.elapsed()));
        let line = match number % PROBE_EVERY {
            0 => format!("{PROBE}{}", began.elapsed().as_micros()),
            _ => format!(
                "<38>1 - web01 sshd 7 - - Connection closed by 192.0.2.{} port {} [preauth]",
                number % 250,
                number % 60_000
            ),
        };
        socket.send(line.as_bytes()).unwrap();
    }
    LINES as f64 / began.elapsed().as_secs_f64()
}

fn delay(sent: &str, began: Instant) -> u128 {
    began.elapsed().as_micros() - sent.parse::<u128>().unwrap()
}

fn percentiles(mut delays: Vec<u128>) -> String {
    delays.sort_unstable();
    let [median, tail] = [50, 99].map(|share| delays[delays.len() * share / 100] as f64 / 1e3);
    format!("p50 {median:.1} ms, p99 {tail:.1} ms")
}

pub fn udp_to_subscriber() {
    through_espial();
    to_disk_alone();
}

fn through_espial() {
    let folder = Folder::with(&[("espial.toml", ROUTERS)]);
    let server = Server::start(&folder);
    server.deploy("ssh", &std::fs::read_to_string(repository("queries/ssh.epl")).unwrap());
    server.deploy("probe", "@name('probe') select message from Syslog(app = 'probe');");
    let (subscriber, address, began) =
        (server.subscribe("statement=probe", ""), server.syslog_address("routers", "udp"), Instant::now());
    let (delays, rate) = thread::scope(|scope| {
        let sender = scope.spawn(|| send(&address, began));
        let alerts = subscriber.take((LINES / PROBE_EVERY) as usize);
        let delays = alerts.map(|alert| delay(alert["event"]["message"].as_str().unwrap(), began));
        (Vec::from_iter(delays), sender.join().unwrap())
    });
    pause(500);
    let dropped = LINES - server.get("/v1/sources/routers")["health"]["received"].as_u64().unwrap();
    report("UDP syslog to a subscriber", &format!("{rate:.0} lines/s, {dropped} dropped, {}", percentiles(delays)));
}

/// One thread receives, and another forces all that has come to disk. Nothing is parsed or passed on.
fn to_disk_alone() {
    let (folder, socket) = (Folder::with(&[]), UdpSocket::bind("127.0.0.1:0").unwrap());
    socket.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
    let (mut file, address) = (File::create(folder.path("journal")).unwrap(), socket.local_addr().unwrap().to_string());
    let ((lines, arrivals), began, mut delays) = (mpsc::channel(), Instant::now(), Vec::new());
    thread::scope(|scope| {
        scope.spawn(|| send(&address, began));
        scope.spawn(move || {
            let mut buffer = [0; 256];
            while let Ok(length) = socket.recv(&mut buffer) {
                lines.send(String::from_utf8_lossy(&buffer[..length]).into_owned()).unwrap();
            }
        });
        while let Ok(first) = arrivals.recv() {
            let batch = Vec::from_iter([first].into_iter().chain(arrivals.try_iter()));
            file.write_all(batch.concat().as_bytes()).and_then(|()| file.sync_data()).unwrap();
            delays.extend(batch.iter().filter_map(|line| Some(delay(line.strip_prefix(PROBE)?, began))));
        }
    });
    report("The same lines, only forced to disk", &percentiles(delays));
}
