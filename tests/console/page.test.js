// The page as a whole: how it is served, its empty states, the keyboard, themes and narrow windows.

import assert from "node:assert/strict";

import { consoleTest, ECHO, eventually, lists, says, SYSLOG_SOURCE, texts } from "./support.js";

const VIEWS = ["Alerts", "Rules", "Flow", "Tables", "Topology"];
const visit = (page, name) => page.getByRole("navigation", { name: "Views" }).getByRole("link", { name }).click();

consoleTest("files have their types, a policy and a tag to revalidate by", {}, async ({ server }) => {
  const types = {
    "": "text/html",
    "console/main.js": "text/javascript",
    "console/styles/base.css": "text/css",
    "console/icon.svg": "image/svg+xml",
  };
  const tags = new Set();
  for (const [path, type] of Object.entries(types)) {
    const { headers } = await fetch(server.url + path);
    assert.equal(headers.get("content-type").split(";")[0], type);
    assert.equal(headers.get("cache-control"), "no-cache");
    assert.match(
      headers.get("content-security-policy"),
      /default-src 'none'; script-src 'self';.*frame-ancestors 'none'; require-trusted-types-for 'script'/,
    );
    const statusWith = async (tag) => (await fetch(server.url + path, { headers: { "If-None-Match": tag } })).status;
    assert.deepEqual([await statusWith(headers.get("etag")), await statusWith('"old"')], [304, 200]);
    tags.add(headers.get("etag"));
  }
  assert.equal(tags.size, 4);
  for (const path of ["console/none.js", "console/styles"]) assert.equal((await fetch(server.url + path)).status, 404);
});

consoleTest("an empty server says what to do next, and the advice works", {}, async ({ server, page, open }) => {
  await open();
  const advice = page.locator(".empty:visible");
  for (const [view, said] of [
    ["Topology", /create model/],
    ["Tables", /create window/],
    ["Flow", /Deploy a rule/],
    ["Alerts", /No rule raises alerts yet/],
  ]) {
    await visit(page, view);
    await says(advice, said);
  }
  await advice.getByRole("link", { name: "Write a rule" }).click();
  await page.getByRole("button", { name: "Deploy…" }).click();
  await page.getByRole("dialog").getByRole("button", { name: "Deploy" }).click();
  await page.getByText("Deployed untitled.").waitFor();
  await visit(page, "Alerts");
  const [, body, url] = /curl -d '(.*)' (\S+)/.exec(await advice.locator("pre").innerText());
  assert.ok(url.startsWith(server.url));
  await fetch(url, { method: "POST", body });
  await lists(page, ["host r1 message test"]);
});

consoleTest("the keyboard reaches alerts, the editor and the drawing", {}, async ({ server, page, open }) => {
  await server.deploy("e", ECHO);
  await server.send("E", [{ host: "a" }, { host: "b" }]);
  await open();
  await lists(page, ["host b", "host a"]);
  const focused = page.locator(":focus");
  const type = async (...keys) => {
    for (const key of keys) await page.keyboard.press(key);
  };
  const tabTo = async (selector) => {
    for (let stops = 0; stops < 40 && !(await page.locator(`${selector}:focus`).count()); stops++) await type("Tab");
    assert.equal(await page.locator(`${selector}:focus-visible`).count(), 1, selector);
  };

  await type("/", "Tab", "Tab", "ArrowDown");
  await says(page.getByRole("complementary", { name: "Alert" }), /host a/);
  assert.equal(await focused.evaluate((it) => getComputedStyle(it).outlineStyle), "solid");
  await type("Escape", "p");
  await page.getByText("Paused").waitFor();
  assert.equal(await page.getByRole("complementary").count(), 0);
  await says(focused, /host a/);

  await tabTo("header a[href='#rules']");
  await type("Enter");
  await page.getByText("Compiles").waitFor();
  await tabTo("textarea");
  await type("Control+Enter");
  await says(page.getByRole("region", { name: "Results" }), /Nothing has been changed/);

  await tabTo("header a[href='#flow']");
  await type("Enter");
  await page.locator(".box.alert").waitFor();
  await tabTo(".box.alert");
  await type("ArrowLeft", "Enter");
  await says(page.getByRole("complementary", { name: "Details" }).getByRole("heading"), "E");
});

/** The least contrast of any visible text with the colour behind it, and the controls that have no name. */
function audit() {
  const canvas = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  const luminance = (colours) => {
    for (const colour of colours) {
      canvas.fillStyle = colour;
      canvas.fillRect(0, 0, 1, 1);
    }
    const linear = [...canvas.getImageData(0, 0, 1, 1).data].map((it) => ((it / 255 + 0.055) / 1.055) ** 2.4);
    return 0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2] + 0.05;
  };
  const behind = (it) => (it ? [...behind(it.parentElement), getComputedStyle(it).backgroundColor] : []);
  const visible = [...document.querySelectorAll("body *")].filter((it) => it.checkVisibility());
  const written = visible.filter(
    (it) => [...it.childNodes].some((child) => child.data?.trim()) && !it.closest(".underlines, :disabled"),
  );
  const faint = written.filter((it) => {
    const ratio = luminance(behind(it)) / luminance([getComputedStyle(it).color]);
    return Math.max(ratio, 1 / ratio) < 4.5;
  });
  const nameless = visible.filter(
    (it) =>
      it.matches("a, button, input, select, textarea") &&
      !(it.ariaLabel || it.labels?.length || (it.matches("a, button") && it.textContent)),
  );
  const { scrollWidth, clientWidth } = document.documentElement;
  return {
    faint: faint.map((it) => it.outerHTML),
    nameless: nameless.map((it) => it.outerHTML),
    overflow: scrollWidth - clientWidth,
  };
}

consoleTest(
  "every view is legible and labelled, in both themes and in a narrow window",
  { config: SYSLOG_SOURCE, colorScheme: "dark" },
  async ({ server, page, open }) => {
    await server.deploy(
      "e",
      `${ECHO} create table Causes(cause string primary key, effect string primary key); // Why
    create model M edges Causes(cause, effect);
    @name('cause') select problem from E#time(1 hour) diagnose (using M symptom (host));`,
    );
    await server.execute("insert into Causes values ('fan', 'hot'), ('fan', 'loud')");
    await server.send("E", { host: "hot" });
    await open();
    const ready = {
      Alerts: ".alert-list td",
      Rules: ".findings .good",
      Flow: ".box",
      Tables: ".rows td",
      Topology: ".spot.root",
    };
    const background = () => page.evaluate(() => getComputedStyle(document.documentElement).backgroundColor);
    const auditAll = async () => {
      for (const view of VIEWS) {
        await visit(page, view);
        await page.locator(ready[view]).first().waitFor();
        assert.deepEqual({ view, ...(await page.evaluate(audit)) }, { view, faint: [], nameless: [], overflow: 0 });
      }
    };
    await auditAll();
    assert.equal(await background(), "rgb(14, 18, 24)");
    await page.getByLabel("Theme").selectOption("light");
    await page.setViewportSize({ width: 360, height: 700 });
    await page.reload();
    await eventually(background, "rgb(242, 244, 247)");
    await auditAll();
    assert.deepEqual(await texts(page.locator("header [aria-current=page]")), ["Topology"]);
  },
);
