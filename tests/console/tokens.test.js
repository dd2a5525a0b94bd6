// Signing in, and what each role may do.

import assert from "node:assert/strict";

import { consoleTest, ECHO, eventually, lists, press, says } from "./support.js";

const secret = (name) => `${name}-0123456789abcdef`;
const tokens = (roles) =>
  [
    "[tokens]",
    ...Object.entries(roles).map(([name, role]) => `${name} = { role = "${role}", secret = "${secret(name)}" }`),
  ].join("\n");
const config = tokens({ ops: "admin", viewer: "read", agent: "ingest" });

async function signIn(page, token) {
  await page.getByLabel("Token").fill(token);
  await page.keyboard.press("Enter");
}

consoleTest("a read token sees all and changes nothing", { config }, async ({ server, page, open }) => {
  server.token = secret("ops");
  await server.deploy("e", `${ECHO} create window W#length(5) as E; insert into W select * from E;`);
  await server.send("E", { n: 1 });
  page.on("request", (request) => assert.ok(!request.url().includes("0123456789abcdef")));
  await open();
  for (const [token, refusal] of [
    ["wrong", /does not know/],
    [secret("agent"), /may only send events/],
    ["ключ", /does not know/],
  ]) {
    await signIn(page, token);
    await says(page.getByRole("alert"), refusal);
  }
  await signIn(page, secret("viewer"));
  await lists(page, ["n 1"]);
  await page.reload();
  await page.getByText("Read-only").waitFor();
  await open("tables");
  await says(page.locator(".rows tbody"), "null 1");
  await open("rules");
  await says(page.getByRole("status", { name: "Findings" }), /may only read/);
  assert.equal(await page.getByLabel("EPL").isEditable(), false);
  assert.ok(await page.getByRole("button", { name: "Deploy…" }).isDisabled());
  await open("flow");
  await page.locator(".box.alert").click();
  assert.ok(await page.getByRole("button", { name: "Switch off…" }).isDisabled());

  await press(page, "Sign out");
  await page.getByLabel("Token").waitFor();
  assert.deepEqual(await page.evaluate(() => [sessionStorage.length, localStorage.length]), [0, 0]);
});

consoleTest(
  "a revoked token locks the page, and a new one loses no alert or edit",
  { config },
  async ({ server, page, open }) => {
    server.token = secret("ops");
    await server.deploy("e", ECHO);
    await open("rules");
    await signIn(page, secret("ops"));
    await page.getByText("Compiles").waitFor();
    await page.getByLabel("EPL").fill(`${ECHO}// Edited`);

    server.configure(tokens({ next: "admin" }));
    await page.getByText("no longer accepts the token").waitFor();
    assert.equal(await page.getByRole("main").count(), 0);
    server.token = secret("next");
    await server.send("E", { n: 1 });
    await signIn(page, secret("next"));
    await press(page, "Deploy…");
    await press(page, "Replace");
    await eventually(async () => (await server.get("v1/queries/e")).text, `${ECHO}// Edited`);
    await open("alerts");
    await lists(page, ["n 1"]);
  },
);
