//! The files for Docker and systemd, as far as they can be checked without either running.

use std::fs::{self, File};
use std::process::Command;

use serde_json::Value;

use crate::support::*;

/// Where the Dockerfile puts the repository's folders.
const SHARED: &str = "/usr/share/espial/";

fn compose() -> Value {
    let convert = "import json, sys, yaml; json.dump(yaml.safe_load(sys.stdin), sys.stdout)";
    let text = fs::read(repository("docker-compose.yml")).unwrap();
    Outcome::of(tool("python3").args(["-c", convert]), &text).alerts().remove(0)
}

fn words(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().map(|word| word.as_str().unwrap())
}

#[test]
#[ignore = "needs check-jsonschema; scripts/test runs it"]
fn the_compose_file_fits_its_specification_and_the_image() {
    let check =
        |file: &str| Outcome::of(tool("check-jsonschema").args(["--builtin-schema", "vendor.compose-spec", file]), b"");
    let outcome = check(&repository("docker-compose.yml"));
    assert_eq!(outcome.status, 0, "{}{}", outcome.out, outcome.err);
    let compose = compose();
    let misspelt = Folder::with(&[("compose.yml", &compose.to_string().replace("\"ports\"", "\"port\""))]);
    assert_eq!(check(misspelt.path("compose.yml").to_str().unwrap()).status, 1);

    let ports = Vec::from_iter(compose["services"].as_object().unwrap().values().flat_map(|it| words(&it["ports"])));
    assert_eq!(ports, ["127.0.0.1:9092:9092", "127.0.0.1:7420:7420"]);
    let [dockerfile, ignored] =
        ["Dockerfile", ".dockerignore"].map(|name| fs::read_to_string(repository(name)).unwrap());
    for folder in ["queries", "demo", "deploy"] {
        assert_contains(&dockerfile, &format!("\nCOPY {folder} {SHARED}{folder}\n"));
        assert_contains(&ignored, &format!("\n!{folder}\n"));
    }
    let manifest: toml::Value = toml::from_str(&fs::read_to_string(repository("Cargo.toml")).unwrap()).unwrap();
    for path in manifest["package"]["include"].as_array().unwrap() {
        assert_contains(&ignored, &format!("\n!{}\n", path.as_str().unwrap().trim_matches('/')));
    }
    assert_contains(&dockerfile, &format!("FROM rust:{}-", env!("CARGO_PKG_RUST_VERSION")));
}

#[test]
#[ignore = "needs Kafka and kcat; scripts/test runs it"]
fn the_compose_services_commands_turn_the_traffic_into_alerts_in_kafka() {
    let (broker, folder, services) = (Broker::start(), Folder::with(&[]), compose()["services"].take());
    let inside = services["espial"]["environment"]["BROKERS"].as_str().unwrap();
    assert_contains(services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"].as_str().unwrap(), inside);
    let here = |word: &str| match word {
        "espial" => ESPIAL.to_owned(),
        _ if word == inside => broker.address.clone(),
        _ => word.replace(SHARED, &repository("")).replace("/var/lib/espial", folder.root().to_str().unwrap()),
    };
    let start = || {
        let mut line = words(&services["espial"]["entrypoint"]).chain(words(&services["espial"]["command"])).map(here);
        let mut command = Command::new(line.next().unwrap());
        command.args(line).args(["--listen", "127.0.0.1:0"]).env("BROKERS", &broker.address);
        let process = Process::spawn(command.stderr(File::create(folder.path("stderr")).unwrap()));
        Server { folder: &folder, process, address: String::new() }.ready()
    };
    // The server may well be first, and then its topic is not there yet.
    let server = start();
    let _traffic = Process::spawn(Command::new(ESPIAL).args(words(&services["traffic"]["command"]).map(here)));

    let token = folder.read("token");
    assert_eq!(token.trim().len(), 48);
    let client = |server: &Server<'_>, arguments: &str| {
        folder.espial(&format!("{arguments} --server {} --token {}", server.address, token.trim()), "").alerts()
    };
    server.expect(401, "GET /v1/queries", "");
    let alerts = || server.try_request("GET /v1/alerts", &format!("Authorization: Bearer {}\r\n", token.trim()), b"");
    until("a diagnosis", || alerts().unwrap().body.to_string().contains("root_cause").then_some(()));
    assert!(client(&server, "tail root_cause --all --count 1")[0]["event"]["object"].is_string());
    assert_eq!(broker.await_alerts("alerts", 2)[..2], client(&server, "tail --all --count 2"));
    server.terminate();
    assert_eq!(client(&start(), "status")[0]["sinks"][0]["name"], "bus");
}

#[test]
#[ignore = "needs systemd-analyze; scripts/test runs it"]
fn systemd_accepts_the_unit_and_its_command_serves_a_starter_folder() {
    let folder = Folder::with(&[]);
    let unit =
        fs::read_to_string(repository("deploy/espial.service")).unwrap().replace("/usr/local/bin/espial", ESPIAL);
    folder.write("espial.service", &unit);
    let verified = Outcome::of(tool("systemd-analyze").arg("verify").arg(folder.path("espial.service")), b"");
    // A key that it does not know is only a warning.
    assert!(verified.status == 0 && !verified.err.contains("espial.service"), "{}", verified.err);

    assert_eq!(folder.espial("init etc", "").status, 0);
    folder.write("etc/espial.toml", folder.read("etc/espial.toml").replace(":5514", ":0"));
    let command = unit.lines().find_map(|line| line.strip_prefix(&format!("ExecStart={ESPIAL}"))).unwrap();
    let command = command.replace("/etc/espial", "etc").replace("/var/lib/espial", "state");
    Server::launch(&folder, &format!("set -- \"$1\" {command} --listen 127.0.0.1:0")).ready().terminate();
    assert!(folder.path("state/identity").exists() && !folder.path("etc/espial-data").exists());
}
