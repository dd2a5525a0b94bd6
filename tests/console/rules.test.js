// The editor: colours, errors, dry runs, backtests and deployment.

import assert from "node:assert/strict";

import { consoleTest, ECHO, eventually, lists, numbered, press, says, texts } from "./support.js";

const findings = (page) => page.getByRole("status", { name: "Findings" });
const results = (page) => page.getByRole("region", { name: "Results" });

consoleTest("text is coloured, and mistakes are underlined as it is typed", {}, async ({ page, open }) => {
  await open("rules");
  const editor = page.getByLabel("EPL");
  await editor.fill("// from here\n@name('x') select '😀 from', ");
  await editor.pressSequentially("hots from Syslog");
  await says(findings(page), /^Line 2 .*did you mean `host`/);
  assert.deepEqual(await texts(page.locator(".underlines .error")), ["hots"]);
  assert.deepEqual(await texts(page.locator(".colours .keyword")), ["select", "from"]);
  assert.deepEqual(await texts(page.locator(".colours :is(.comment, .string)")), ["// from here", "'x'", "'😀 from'"]);

  await press(page, "Line 2");
  for (let letters = 0; letters < 4; letters++) await page.keyboard.press("Delete");
  await page.keyboard.type("host");
  await says(findings(page), "Compiles: 1 statement.");
  assert.equal(await page.locator(".underlines span").count(), 0);

  await editor.fill("select host from Syslog#keepall");
  await says(findings(page), /Line 1 unbounded state/);
  assert.deepEqual(await texts(page.locator(".underlines .warning")), ["select host from Syslog#keepall"]);
});

consoleTest("a dry run changes nothing, and a deployment asks first", {}, async ({ server, page, open }) => {
  await server.deploy("e", ECHO.replaceAll("\n", "\r\n"));
  await open("rules?module=e");
  await says(findings(page), "Compiles: 2 statements.");
  const deployed = async () => (await server.get("v1/queries")).queries.map((it) => it.text);
  const edited = ECHO.replace("'echo'", "'renamed'").replace("host, n from", "n from");
  await page.getByLabel("EPL").fill(edited);
  await press(page, "Dry run");
  await eventually(() => texts(results(page).locator("tbody tr")), ["1 schema E kept", "2 renamed new n long"]);
  await page.getByLabel("EPL").fill(`${edited} `);
  await says(results(page), /^Dry run edited since/);
  await page.getByLabel("EPL").fill(edited);

  await server.deploy("e", `${ECHO}// Meanwhile`);
  await open("flow");
  await open("rules");
  await press(page, "Deploy…");
  const dialog = page.getByRole("dialog");
  await says(dialog, /changed on the server.*No more alerts will come from echo/);
  await page.keyboard.press("Escape");
  assert.deepEqual(await deployed(), [`${ECHO}// Meanwhile`]);
  await press(page, "Deploy…");
  await press(dialog, "Replace");
  await page.getByText("Deployed e.").waitFor();
  assert.deepEqual(await deployed(), [edited]);

  await server.deploy("user", "select n from E");
  await page.getByLabel("EPL").fill("create schema E(host string)");
  await says(findings(page), /user/);
  await press(page, "Revert…");
  await press(dialog, "Discard");
  await eventually(() => page.getByLabel("EPL").inputValue(), edited);
  await open("rules?module=user");
  await eventually(() => page.getByLabel("EPL").inputValue(), "select n from E");
  await press(page, "Remove…");
  await press(dialog, "Remove");
  await eventually(deployed, [edited]);
});

consoleTest(
  "a backtest shows what would change, and a deployment can be warmed",
  {},
  async ({ server, page, open }) => {
    const rule = (condition) => ECHO.replace("from E", `from E(${condition})`);
    await server.deploy("e", rule("n < 3"));
    await server.send(
      "E",
      numbered(5, (n) => ({ n })),
    );
    await open("rules?module=e");
    await findings(page).getByText("Compiles").waitFor();
    await page
      .getByLabel("EPL")
      .fill(`${rule("n > 0")} create window Seen#time(1 hour) as E; insert into Seen select * from E;`);
    await press(page, "Backtest");
    await lists(page, ["n 1", "n 2", "n 3", "n 4"]);
    await press(page, "Added 2");
    await lists(page, ["n 3", "n 4"]);
    await press(page, "Missing 1");
    await lists(page, ["n 0"]);
    await results(page).getByLabel("From").fill("soon");
    await press(page, "Run");
    await says(results(page).getByRole("alert"), /^from: /);

    await press(page, "Deploy…");
    await page.getByLabel("Warm its windows with").selectOption("1h");
    await press(page, "Replace");
    await page.getByText("Deployed e. It was warmed with 5 events").waitFor();
    assert.deepEqual((await server.execute("select count(*) as n from Seen")).rows, [{ n: 5 }]);
    assert.equal((await server.get("v1/alerts")).alerts.length, 3);
  },
);

consoleTest("a long backtest shows its progress, and can be cancelled", {}, async ({ server, page, open }) => {
  await server.deploy("e", "create schema E(n long)");
  await server.send(
    "E",
    numbered(50_000, (n) => ({ n })),
  );
  await open("rules?new=1");
  await page
    .getByLabel("EPL")
    .fill("@name('slow') select a.n from E#length(50000) a, E#length(50000) b where a.n * b.n < 0");
  await press(page, "Backtest");
  await page.locator("progress[value]").waitFor();
  const aborted = page.waitForEvent("requestfailed", (request) => request.url().includes("v1/backtest"));
  await press(page, "Cancel");
  await aborted;
  await says(results(page), /Cancelled\./);
});

consoleTest("an answer that comes just after a click on another view does not undo it", {}, async ({ page, open }) => {
  await open("rules");
  await page.getByLabel("EPL").waitFor();
  await page.evaluate(async () => {
    const { status } = await import("./console/server/status.js");
    globalThis.location.hash = "flow";
    status.set({ ...status.value });
  });
  await eventually(() => page.title(), "Flow · espial");
});
