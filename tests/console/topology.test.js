// The drawing of a model, with its diagnoses.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";

import { ROOT } from "./server.js";
import { consoleTest, eventually, numbered, press, says } from "./support.js";

const marked = (page) => page.locator(".spot:not(.plain)").evaluateAll((spots) => spots.map((it) => it.ariaLabel));
const places = (page) => page.locator(".spot").evaluateAll((spots) => spots.map((it) => [it.offsetLeft, it.offsetTop]));

consoleTest("a root cause and its symptoms are marked while they stand", {}, async ({ server, page, open }) => {
  await server.deploy(
    "root_cause",
    readFileSync(join(ROOT, "queries/root_cause.epl"), "utf8").replace("= 10 sec", "= 0.1 sec"),
  );
  await open("topology");
  await page.getByText("Network has no nodes yet").waitFor();
  await server.execute(`insert into Parts values ('a', 'Router'), ('a/0', 'Card'), ('a/0/1', 'Port'), ('a/0/2', 'Port'),
    ('b/0/1', 'Port'), ('c/0/1', 'Port'), ('ab', 'Cable'), ('ac', 'Cable'), ('z', 'Port')`);
  await server.execute(`insert into PartLinks values ('a', 'a/0', 'Holds'), ('a/0', 'a/0/1', 'Holds'), ('a/0', 'a/0/2', 'Holds'),
    ('ab', 'a/0/1', 'Joins'), ('ab', 'b/0/1', 'Joins'), ('ac', 'a/0/2', 'Joins'), ('ac', 'c/0/1', 'Joins')`);
  await page.getByText("9 nodes, 7 links").waitFor();
  await page.getByText("No fault is diagnosed now").waitFor();
  const before = await places(page);
  before.forEach(([x, y], index) =>
    assert.ok(before.slice(index + 1).every((it) => Math.hypot(it[0] - x, it[1] - y) > 50)),
  );

  const symptoms = [
    ["a", "Unreachable"],
    ["b/0/1", "LinkDown"],
    ["c/0/1", "LinkDown"],
    ["z", "LinkDown"],
  ].map(([part, name]) => ({ part, name }));
  await server.send("Symptom", symptoms);
  const ofRouter = [
    "a, Router, Root cause Dead",
    "a/0/1, Port, Expected, not seen LinkDown",
    "a/0/2, Port, Expected, not seen LinkDown",
    "b/0/1, Port, Symptom LinkDown",
    "c/0/1, Port, Symptom LinkDown",
  ];
  await eventually(() => marked(page), [...ofRouter, "z, Port, Unexplained LinkDown"]);
  assert.deepEqual(await places(page), before);
  await says(page.locator(".diagnosis").first(), /^a Dead root cause Certainty 60% · root_cause Explains 3 symptoms/);
  await press(page, "a Dead");
  assert.deepEqual(await marked(page), ofRouter);
  await page.getByRole("button", { name: "ab, Cable" }).click();
  await says(page.locator(".node"), /ab Joins a\/0\/1 ab Joins b\/0\/1/);

  await server.send(
    "Symptom",
    symptoms.map((it) => ({ ...it, cleared: true })),
  );
  await eventually(() => marked(page), []);
});

consoleTest("a model too large to draw whole is drawn around its fault", {}, async ({ server, page, open }) => {
  await server.deploy(
    "m",
    `create table Causes(cause string primary key, effect string primary key);
    create model Tree edges Causes(cause, effect) problems Causes(cause);
    create schema Edge(cause string, effect string); insert into Causes select cause, effect from Edge;
    create schema Alarm(name string);
    select problem from Alarm#time(1 hour) diagnose (using Tree symptom (name));`,
  );
  await server.send(
    "Edge",
    numbered(2500, (n) => ({ cause: `n${Math.floor(n / 4)}`, effect: `n${n + 1}` })),
  );
  await server.send(
    "Alarm",
    [2401, 2402, 2403, 2404].map((n) => ({ name: `n${n}` })),
  );
  await open("topology");
  await page.getByText("2,000 nodes, 1,999 links: only the part nearest").waitFor();
  assert.deepEqual(await marked(page), [...[2401, 2402, 2403, 2404].map((n) => `n${n}, Symptom`), "n600, Root cause"]);
  assert.ok(await page.locator(".spot.root span").isVisible());
  assert.equal(await page.locator(".spot").count(), 60);
  await page.getByLabel("Find a node").fill("n100");
  await eventually(() => page.locator(".spot").count(), 2000);
  await says(page.locator(".spot[aria-pressed=true]"), "n100");
});
