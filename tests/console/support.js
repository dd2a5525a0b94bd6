// Gives each test a server and a page, and fails it on a page error, a breach of the policy or a request elsewhere.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { launch, newPage } from "./browser.js";
import { Server } from "./server.js";

const PATIENCE = Number(process.env.CONSOLE_PATIENCE ?? 60_000);

export const ECHO = "create schema E(host string, n long);\n@name('echo') select host, n from E;\n";
export const SYSLOG_SOURCE = `[sources.routers]\ntype = "syslog"\ntcp = "127.0.0.1:0"\n`;
export const MARKUP = `<img src=x onerror="document.title='taken'"><script>alert(1)</script></td><b>&amp;</b>`;

let launched;

export async function closeBrowser() {
  await (await launched)?.close();
}

/** `body` gets the server, the page, and `open`, which loads the console at a place such as `flow`. */
export function consoleTest(name, { config = "", ...pageOptions }, body) {
  test(name, async (t) => {
    const server = new Server();
    t.after(() => server.remove());
    server.configure(config);
    const [page] = await Promise.all([(launched ??= launch()).then((it) => newPage(it, pageOptions)), server.start()]);
    const [faults, home] = [[], server.url];
    page.setDefaultTimeout(PATIENCE);
    page.on("pageerror", (error) => faults.push(error.stack));
    page.on("request", (request) => request.url().startsWith(home) || faults.push(request.url()));
    // Chromium logs each breach of the policy as an error, and also each refusal by the API, which is no fault.
    page.on("console", (message) => {
      const isRefusal = message.text().startsWith("Failed to load") && !message.location().url.includes("/console/");
      if (message.type() === "error" && !isRefusal) faults.push(message.text());
    });
    try {
      await body({ server, page, open: (place = "") => page.goto(`${server.url}#${place}`) });
    } finally {
      await page.context().close();
      assert.deepEqual(faults, []);
    }
  });
}

/** Waits until `read` gives `wanted`, or text that matches it. */
export async function eventually(read, wanted) {
  const deadline = Date.now() + PATIENCE;
  for (;;) {
    const found = await read();
    try {
      return wanted instanceof RegExp ? assert.match(found, wanted) : assert.deepEqual(found, wanted);
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
    await sleep(50);
  }
}

const tidy = (text) => text.trim().replace(/\s+/g, " ");

/** The visible text of each element. */
export const texts = async (locator) => (await locator.allInnerTexts()).map(tidy);

export const says = (locator, wanted) => eventually(async () => tidy(await locator.innerText()), wanted);

export const press = (scope, name) => scope.getByRole("button", { name, exact: true }).click();

export const alertRows = (page) => page.locator(".alert-list tbody tr:visible");

/** Waits until the rows of the alert list have these events. */
export const lists = (page, wanted) => eventually(() => texts(alertRows(page).locator("td:last-child")), wanted);

export const numbered = (count, event) => Array.from({ length: count }, (_, n) => event(n));
