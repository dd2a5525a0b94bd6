// A running `espial`, in a folder of its own.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const ESPIAL = process.env.ESPIAL ?? resolve(ROOT, process.env.CARGO_TARGET_DIR ?? "target", "debug/espial");

export class Server {
  folder = mkdtempSync(join(tmpdir(), "espial-console-"));
  address = "127.0.0.1:0";
  token = "";
  #process;

  get url() {
    return `http://${this.address}/`;
  }

  configure(toml) {
    writeFileSync(join(this.folder, "espial.toml"), toml);
    this.#process?.kill("SIGHUP");
  }

  /** After a stop, it listens where it did before. */
  async start(command = ["serve", "--config", "espial.toml"]) {
    const options = { cwd: this.folder, stdio: ["ignore", "ignore", "pipe"] };
    const child = (this.#process = spawn(ESPIAL, [...command, "--listen", this.address], options));
    let log = "";
    this.address = await new Promise((resolve, reject) => {
      child.on("error", reject).on("close", () => reject(new Error(`espial ended:\n${log}`)));
      child.stderr.on("data", (text) => {
        log += text;
        const said = /listening on http:\/\/([\d.:]+)\s/.exec(log);
        if (said) resolve(said[1]);
      });
    });
  }

  async stop(signal = "SIGKILL") {
    const child = this.#process;
    this.#process = undefined;
    if (child?.kill(signal)) await once(child, "close");
  }

  async remove(signal) {
    await this.stop(signal);
    rmSync(this.folder, { recursive: true });
  }

  async call(method, path, body) {
    const headers = { Authorization: `Bearer ${this.token}`, Connection: "close" };
    const response = await fetch(this.url + path, { method, body, headers });
    const text = await response.text();
    if (!response.ok) throw new Error(`${method} ${path}: ${text}`);
    return text && JSON.parse(text);
  }

  get = (path) => this.call("GET", path);
  deploy = (name, epl) => this.call("PUT", `v1/queries/${name}`, epl);
  execute = (epl) => this.call("POST", "v1/execute", epl);
  send = (type, events) => this.call("POST", `v1/events/${type}`, JSON.stringify(events));

  async sendSyslog(source, line) {
    const [host, port] = (await this.get(`v1/sources/${source}`)).health.listening.tcp.split(":");
    await once(connect(Number(port), host).end(`${line}\n`).resume(), "close");
  }
}
