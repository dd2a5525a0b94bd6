// The view of live alerts.

import assert from "node:assert/strict";
import { rmSync } from "node:fs";
import { join } from "node:path";

import {
  alertRows,
  consoleTest,
  ECHO,
  eventually,
  lists,
  MARKUP,
  numbered,
  press,
  says,
  SYSLOG_SOURCE,
  texts,
} from "./support.js";

const details = (page) => page.getByRole("complementary", { name: "Alert" });

consoleTest("alerts come live, and can be filtered and paused", {}, async ({ server, page, open }) => {
  await server.deploy("e", ECHO);
  await server.send("E", { host: "core1" });
  await open();
  await lists(page, ["host core1"]);
  await server.call("POST", "v1/events/E", '[{"host":"edge 1"}, {"host":"core2","n":9007199254740993}]');
  await lists(page, ["host core2 n 9007199254740993", "host edge 1", "host core1"]);
  await eventually(() => page.locator(".plot").getAttribute("aria-label"), /: 3 alerts/);
  const barsHeight = () =>
    page.locator(".bar b").evaluateAll((bars) => bars.reduce((sum, it) => sum + it.offsetHeight, 0));
  const whole = await barsHeight();

  const filter = page.getByRole("searchbox", { name: "Filter" });
  await filter.fill("host=CORE -n=9007199254740993");
  await lists(page, ["host core1"]);
  assert.equal(Math.round(whole / (await barsHeight())), 3);
  await filter.fill("nothing");
  await page.getByText("No alert matches").waitFor();
  await filter.fill('echo "edge 1"');
  await page.reload();
  await lists(page, ["host edge 1"]);

  await press(page, "Pause");
  await server.send("E", [{ host: "edge 10" }, { host: "other" }]);
  await page.getByText("Paused · 1 new").waitFor();
  await lists(page, ["host edge 1"]);
  await press(page, "Resume");
  await lists(page, ["host edge 10", "host edge 1"]);
});

consoleTest("an alert's evidence is on a time line", {}, async ({ server, page, open }) => {
  await server.deploy(
    "e",
    `create schema Down(host string); create schema Up(host string);
    @Evidence @name('bounce') select d.host as host from pattern [every d=Down -> u=Up -> timer:interval(0.3 sec)];`,
  );
  await server.send("Down", { host: "r1" });
  await server.send("Up", { host: "r2" });
  await open();
  await lists(page, ["host r1"]);
  await alertRows(page).click();
  assert.deepEqual(await texts(details(page).locator(".lanes > span")), ["Down", "Up", "Alert"]);
  assert.match(
    (await texts(details(page).locator(".steps summary"))).join("|"),
    /^Down .* host r1\|Up .* −300 ms host r2$/,
  );
  const [{ time, event }] = (await server.get("v1/alerts")).alerts;
  const times = [...event.evidence.map((it) => it.time), Date.parse(time)];
  const places = await details(page)
    .locator(".lane i")
    .evaluateAll((marks) => marks.map((it) => parseFloat(it.style.left)));
  assert.equal(places.length, 3);
  places.forEach((place, index) =>
    assert.ok(Math.abs(place - (100 * (times[index] - times[0])) / (times[2] - times[0])) < 0.01),
  );
  await details(page).getByRole("link", { name: "Open the rule" }).click();
  await eventually(
    () => page.getByLabel("EPL").evaluate((it) => it.value.slice(it.selectionStart).trim().slice(0, 9)),
    "@Evidence",
  );
});

consoleTest(
  "a log line full of HTML stays text in every view",
  { config: SYSLOG_SOURCE },
  async ({ server, page, open }) => {
    await server.deploy(
      "e",
      `// ${MARKUP}
    @Evidence @name('<i>line</i>') select message as \`<u>\` from Syslog;
    create table Causes(cause string primary key, effect string primary key);
    on Syslog as s merge Causes when not matched then insert select s.message as cause, s.host as effect;
    create model M edges Causes(cause, effect);
    select problem from Syslog#time(1 hour) diagnose (using M symptom (host));`,
    );
    await server.sendSyslog("routers", `<11>1 - r1 app - - - ${MARKUP}`);
    const staysText = async (selector, text = MARKUP) => {
      await eventually(
        async () => (await texts(page.locator(`${selector}:visible`))).some((it) => it.includes(text)),
        true,
      );
      assert.equal(await page.locator("main :is(img, script, u), main b:text('&'), main i:text('line')").count(), 0);
    };
    await open();
    await staysText(".alert-list td");
    await alertRows(page).click();
    await staysText(".panel dd");
    await staysText(".steps summary");
    await open("rules");
    await staysText(".colours");
    await open("flow");
    await staysText(".box", "<i>line</i>");
    await open("tables");
    await staysText(".rows td");
    await open("topology");
    await staysText(".diagnosis");
    assert.equal(await page.title(), "Topology · espial");
  },
);

consoleTest(
  "a storm is counted in full, kept within bounds, and hides no alert that is looked for",
  {},
  async ({ server, page, open }) => {
    await server.deploy("e", ECHO);
    await open("alerts?filter=rare");
    await says(page.getByRole("status", { name: "Connection" }), "Live");
    await server.send(
      "E",
      numbered(30_000, (n) => ({ host: n === 7 ? "rare" : "common", n })),
    );
    await eventually(() => page.locator(".plot").getAttribute("aria-label"), /: 30,000 alerts/);
    await lists(page, ["host rare n 7"]);
    await page.getByRole("searchbox", { name: "Filter" }).fill("");
    await page.getByText("1–100 of 5,000").waitFor();
    assert.equal(await alertRows(page).count(), 100);
    await says(alertRows(page).first(), /n 29999$/);
    await press(page, "Next");
    await says(alertRows(page).first(), /n 29899$/);
    await page.getByText("Paused").waitFor();
  },
);

consoleTest("after a restart no alert is lost or repeated", {}, async ({ server, page, open }) => {
  await server.deploy("e", ECHO);
  await open();
  await server.send("E", { n: 1 });
  await lists(page, ["n 1"]);
  await server.stop();
  await says(page.getByRole("alert"), /The server does not answer/);
  // It raises this one at another address, where the page cannot see it.
  const { address } = server;
  server.address = "127.0.0.1:0";
  await server.start();
  await server.send("E", { n: 2 });
  await server.stop();
  server.address = address;
  await server.start();
  await server.send("E", { n: 3 });
  await lists(page, ["n 3", "n 2", "n 1"]);
  await eventually(() => page.getByRole("alert").count(), 0);

  await server.stop();
  rmSync(join(server.folder, "espial-data"), { recursive: true });
  await server.start();
  await server.deploy("e", ECHO);
  await server.send("E", { n: 4 });
  await lists(page, ["n 4"]);
});

consoleTest("alerts that retention removed during a break are reported", {}, async ({ server, page, open }) => {
  await server.deploy("e", ECHO);
  // A real gap takes a large log, so the stream's first answer is made up.
  await page.route("**/v1/alerts/stream*", (route) => route.fulfill({ body: "event: missed\ndata: 1200\n\n" }), {
    times: 1,
  });
  await open();
  await page.getByText("Retention removed 1,200 alerts").waitFor();
  await server.send("E", { n: 1 });
  await lists(page, ["n 1"]);
});
