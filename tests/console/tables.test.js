// Browsing named windows and tables.

import { consoleTest, eventually, numbered, press, says, texts } from "./support.js";

consoleTest("rows are paged, sorted and selected", {}, async ({ server, page, open }) => {
  await server.deploy(
    "e",
    `create schema E(host string, n int);
    create window \`order\`#length(1000) (host string, \`from\` int);
    insert into \`order\` select host, n as \`from\` from E;
    create table Totals(host string primary key, total sum(int));
    into table Totals select sum(n) as total from E group by host;`,
  );
  await server.send(
    "E",
    numbered(250, (n) => ({ host: n % 2 ? "odd" : "even", n })),
  );
  await open("tables");
  const rows = page.locator(".rows tbody tr");
  const range = page.locator(".pager [role=status]");
  await says(range, /^1–100 of 250/);
  await press(page, "Next");
  await press(page, "Next");
  await says(range, /^201–250 of 250/);
  await says(rows.first(), "even 200");
  await press(page, "from");
  await says(rows.first(), "even 0");
  await press(page, "from");
  await says(rows.first(), "odd 249");

  const where = async (condition) => {
    await page.getByLabel("Condition").fill(condition);
    await page.keyboard.press("Enter");
  };
  await where("host = 'even' and `from` < 4 // few");
  await eventually(() => texts(rows), ["even 2", "even 0"]);
  await where("hots = 1");
  await says(page.getByRole("alert"), /did you mean `host`/);
  await where("false");
  await page.getByText("Change the condition").waitFor();

  await page.getByRole("link", { name: "Totals" }).click();
  await eventually(async () => (await texts(rows)).sort(), ["even 15500", "odd 15625"]);
});
