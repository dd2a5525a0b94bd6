//! The Alertmanager sink, against Prometheus's own Alertmanager.

use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::*;

const RULES: &str = "
    create schema Port(host string, vlan int, up boolean);
    @name('alarm') create window Alarms#keepall as (host string, vlan int);
    insert into Alarms select host, vlan from Port(not up);
    on Port(up) p delete from Alarms a where a.host = p.host and a.vlan = p.vlan;
    create schema Login(user string);
    @name('many') select irstream user, count(*) from Login#length(3) group by user having count(*) >= 2;
    create schema Reboot(host string);
    @name('reboot') select host from Reboot;";

struct Alertmanager {
    address: String,
    process: Option<Process>,
    folder: Folder,
    /// Gets its notifications.
    receiver: Mock,
}

impl Alertmanager {
    fn start() -> Alertmanager {
        let receiver = Mock::accepting();
        let route = json!({"receiver": "r", "group_by": ["..."], "group_wait": "0s", "group_interval": "1s"});
        let receivers = json!([{"name": "r", "webhook_configs": [{"url": receiver.url("/")}]}]);
        let folder = Folder::with(&[("a.yml", &json!({"route": route, "receivers": receivers}).to_string())]);
        let mut alertmanager = Alertmanager { address: spare_address(), process: None, folder, receiver };
        alertmanager.restart();
        alertmanager
    }

    fn restart(&mut self) {
        self.process = None;
        let mut command = tool("prometheus-alertmanager");
        command.args(["--config.file=a.yml", "--storage.path=data", "--cluster.listen-address="]);
        command.arg(format!("--web.listen-address={}", self.address)).current_dir(self.folder.root());
        let log = std::fs::File::create(self.folder.path("log")).unwrap();
        let process = self.process.insert(Process::spawn(command.stdin(Stdio::null()).stderr(log)));
        until("Alertmanager", || {
            assert!(process.0.try_wait().unwrap().is_none(), "it ended:\n{}", self.folder.read("log"));
            self.folder.read("log").contains("Listening on").then_some(())
        });
    }

    fn sink(&self, more: Value) -> Value {
        merged(json!({"type": "alertmanager", "url": format!("http://{}", self.address)}), more)
    }

    /// The labels and annotations of what is firing.
    fn firing(&self) -> Value {
        let listed = Outcome::of(tool("curl").arg("-sS").arg(format!("http://{}/api/v2/alerts", self.address)), b"");
        let alerts: Vec<Value> = serde_json::from_str(&listed.out).unwrap();
        let mut alerts = Vec::from_iter(alerts.iter().map(|it| json!([it["labels"], it["annotations"]])));
        alerts.sort_by_key(Value::to_string);
        alerts.into()
    }

    #[track_caller]
    fn await_firing(&self, expected: Value) {
        until(&format!("{expected} to fire"), || (self.firing() == expected).then_some(()));
    }

    fn await_notice(&self, status: &str) {
        until(status, || self.receiver.heard().iter().any(|it| it.json()["status"] == status).then_some(()));
    }
}

fn port(server: &Server, host: &str, vlan: u32, up: bool) {
    server.send("Port", json!({"host": host, "vlan": vlan, "up": up}).to_string());
    server.await_health("sinks/am", "behind", 0);
}

#[test]
#[ignore = "needs Alertmanager; scripts/test runs it"]
fn an_insert_fires_and_the_last_remove_resolves() {
    let (alertmanager, folder) = (Alertmanager::start(), Folder::with(&[]));
    let server = Server::start(&folder);
    server.deploy("r", RULES);
    server.add_sink("am", alertmanager.sink(json!({})));
    let alarm = |vlan: &str| json!([[{"alertname": "alarm", "host": "r1"}, {"vlan": vlan}]]);
    port(&server, "r1", 10, false);
    assert_eq!(alertmanager.firing(), alarm("10"));
    alertmanager.await_notice("firing");
    port(&server, "r1", 20, false);
    port(&server, "r1", 20, true);
    assert_eq!(alertmanager.firing(), alarm("10"));
    port(&server, "r1", 10, true);
    assert_eq!(alertmanager.firing(), json!([]));
    alertmanager.await_notice("resolved");

    // Each change of an aggregate is an insert and a remove, which must not resolve it.
    let many = |user: &str, count: &str| json!([[{"alertname": "many", "user": user}, {"count___": count}]]);
    for (user, firing) in
        [("a", json!([])), ("a", many("a", "2")), ("a", many("a", "3")), ("b", many("a", "2")), ("b", many("b", "2"))]
    {
        server.send("Login", json!({"user": user}).to_string());
        server.await_health("sinks/am", "behind", 0);
        assert_eq!(alertmanager.firing(), firing);
    }
    assert_eq!(server.get("/v1/sinks/am")["health"]["firing"], 1);
    server.expect(400, "PUT /v1/sinks/am", alertmanager.sink(json!({"labels": {"a-b": "c"}})).to_string());
}

#[test]
#[ignore = "needs Alertmanager; scripts/test runs it"]
fn what_fires_outlives_either_side_and_what_has_no_remove_times_out() {
    let (mut alertmanager, folder) = (Alertmanager::start(), Folder::with(&[]));
    let server = Server::start(&folder);
    server.deploy("r", RULES);
    let templates =
        json!({"labels": {"on": "{{event.host}}", "severity": "page"}, "annotations": {"summary": "{{statement}}!"}});
    server.add_sink("am", merged(alertmanager.sink(json!({"resend": "1s", "resolve_after": "6s"})), templates));
    let alert =
        |name: &str| json!([{"alertname": name, "on": "r1", "severity": "page"}, {"summary": format!("{name}!")}]);
    port(&server, "r1", 10, false);
    server.send("Reboot", r#"{"host":"r1"}"#);
    alertmanager.await_firing(json!([alert("alarm"), alert("reboot")]));
    alertmanager.await_firing(json!([alert("alarm")]));

    drop(server);
    alertmanager.restart();
    assert_eq!(alertmanager.firing(), json!([]));
    let server = Server::start(&folder);
    alertmanager.await_firing(json!([alert("alarm")]));
    alertmanager.restart();
    alertmanager.await_firing(json!([alert("alarm")]));
    port(&server, "r1", 10, true);
    assert_eq!(alertmanager.firing(), json!([]));

    // A new sink does not take over what fired for a removed one of its name.
    port(&server, "r1", 10, false);
    server.expect(204, "DELETE /v1/sinks/am", "");
    server.add_sink("am", alertmanager.sink(json!({})));
    assert_eq!(server.await_health("sinks/am", "state", "up")["firing"], 0);
}
