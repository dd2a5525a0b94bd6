// The drawing of sources, statements and sinks.

import assert from "node:assert/strict";

import { consoleTest, ECHO, eventually, numbered, press, says, SYSLOG_SOURCE, texts } from "./support.js";

const box = (page, title) => page.locator(`.box[title="${title}"]`);

/** The arrows as they are drawn, by the boxes that their ends touch, and how many boxes overlap. */
function drawn(page) {
  return page.locator(".flow .stage").evaluate((stage) => {
    const boxes = [...stage.querySelectorAll(".box")];
    const touches = (it, { x, y }) =>
      Math.abs(it.offsetLeft - x) <= it.offsetWidth / 2 + 2 && Math.abs(it.offsetTop - y) <= it.offsetHeight / 2 + 2;
    const ends = (edge) =>
      [0, edge.getTotalLength()].map((at) => boxes.find((it) => touches(it, edge.getPointAtLength(at)))?.title);
    const overlap = (a, b) =>
      a !== b &&
      2 * Math.abs(a.offsetLeft - b.offsetLeft) < a.offsetWidth + b.offsetWidth &&
      2 * Math.abs(a.offsetTop - b.offsetTop) < a.offsetHeight + b.offsetHeight;
    return {
      arrows: [...stage.querySelectorAll(".edge")].map((edge) => ends(edge).join(" > ")).sort(),
      overlapping: boxes.filter((a) => boxes.some((b) => overlap(a, b))).length,
    };
  });
}

const SINK = `[sinks.pager]\ntype = "file"\npath = "alerts.jsonl"\nstatements = ["bu?y*"]\n`;

consoleTest(
  "the flow is drawn with its rates, lag and state",
  { config: `${SYSLOG_SOURCE}time_field = "ts"\n${SINK}` },
  async ({ server, page, open }) => {
    await server.deploy("parse", "insert into Line select host from Syslog");
    await server.deploy(
      "count",
      `create window Lines#length(500) as Line; insert into Lines select * from Line;
    @name('busy') select count(*) from Lines; @name('quiet') select host from Line(host = 'none');`,
    );
    await open("flow");
    const arrows = [
      "Line > insert into Lines",
      "Line > quiet",
      "Lines > busy",
      "busy > pager",
      "insert into Lines > Lines",
    ];
    await eventually(() => drawn(page), {
      arrows: [...arrows, "routers > Syslog", "Syslog > insert into Line", "insert into Line > Line"].sort(),
      overlapping: 0,
    });
    await says(box(page, "routers"), /0\/s in/);
    await server.sendSyslog("routers", numbered(500, (n) => `<11>1 - host-${n} app - - - hello`).join("\n"));
    // Rates fall to nothing soon after the last event, so events keep coming while they are awaited.
    const saysUnderTraffic = (locator, wanted) =>
      eventually(async () => {
        await server.sendSyslog("routers", "<11>1 - r1 app - - - hello");
        return (await texts(locator)).join();
      }, wanted);
    await saysUnderTraffic(box(page, "routers"), /[1-9][\d.]*\/s in · lag [\d.]+ m?s/);
    await says(box(page, "quiet"), /in · 0\/s out/);
    await saysUnderTraffic(box(page, "pager"), /[1-9][\d.]*\/s out · lag/);
    await says(box(page, "Lines"), /named window · [\d.]+ KiB/);
    await saysUnderTraffic(page.locator(".figures"), /Alerts [1-9][\d.]*\/s Clock lag [\d.]+ m?s/);

    await box(page, "busy").click();
    const isOff = async () => (await server.get("v1/queries/count")).statements[2].off;
    await press(page, "Switch off…");
    await press(page.getByRole("dialog"), "Switch off");
    await says(box(page, "busy"), /^busy off/);
    assert.equal(await isOff(), true);
    await press(page, "Switch on");
    await eventually(isOff, false);

    await page.getByLabel("Show").selectOption("All modules");
    await eventually(() => drawn(page), {
      arrows: ["count > pager", "parse > count", "routers > parse"],
      overlapping: 0,
    });
    await box(page, "count").click();
    await page.getByRole("link", { name: "Show its statements" }).click();
    await eventually(() => drawn(page), { arrows: [...arrows, "parse > Line"], overlapping: 0 });
    await box(page, "Lines").click();
    await page.getByRole("link", { name: "Browse its rows" }).click();
    await page.getByText("1–100 of 500").waitFor();
  },
);

consoleTest(
  "a loop is drawn, and a statement that it suspends is reported in every view",
  {},
  async ({ server, page, open }) => {
    await server.deploy(
      "loop",
      "create schema A(n int); create schema B(n int); insert into B select n from A; insert into A select n from B;",
    );
    await server.send("A", { n: 1 });
    await open();
    await says(page.getByRole("alert"), /of loop is suspended/);
    await page.getByRole("link", { name: "See the flow" }).click();
    const arrows = ["A > insert into B", "B > insert into A", "insert into A > A", "insert into B > B"];
    await eventually(() => drawn(page), { arrows, overlapping: 0 });
    await says(page.locator(".box.bad").first(), /suspended/);
  },
);

consoleTest("thousands of statements are drawn and edited a part at a time", {}, async ({ server, page, open }) => {
  await server.deploy("many", ECHO + numbered(2000, (n) => `@name('rule_${n}') select n from E(n = ${n});`).join("\n"));
  await open("flow");
  await page.getByText("1,921 more are not drawn").waitFor();
  assert.equal(await page.locator(".box.alert").count(), 80);
  await page.getByLabel("Find statements").fill("rule_1999");
  await box(page, "rule_1999").click();
  await page.getByRole("link", { name: "Open the rule" }).click();
  await says(page.locator(".colours"), /'rule_1999'/);
  assert.ok((await page.locator(".editor *").count()) < 1000);
});

consoleTest("a cluster's partitions are listed", {}, async ({ page, open }) => {
  const partitions = [
    { partition: 0, owner: "a", lag: 1200, clock: "2025-03-04T10:15:16.000Z", fault: null },
    { partition: 1, owner: null, lag: null, clock: null, fault: "no snapshot" },
  ];
  // A cluster needs Kafka, so this one answer is made up.
  await page.route("**/v1/cluster", (route) => route.fulfill({ json: { name: "noc", node: "a", partitions } }));
  await open("flow");
  const rows = page.getByRole("table", { name: "Partitions" }).locator("tbody tr");
  await eventually(
    () => texts(rows),
    ["0 a (this node) 1,200 2025-03-04 10:15:16", "1 no owner – – fault no snapshot"],
  );
  await says(page.getByRole("alert"), /^Partition 1: no snapshot/);
});

consoleTest("a type's name cannot add to the command that is offered", {}, async ({ server, page, open }) => {
  await server.deploy("odd", "create schema `a;b $(c)`(n int); @name('all') select n from `a;b $(c)`;");
  await open("flow");
  await box(page, "a;b $(c)").click();
  await says(page.locator("aside pre"), /\/v1\/events\/a%3Bb%20%24%28c%29$/);
});
