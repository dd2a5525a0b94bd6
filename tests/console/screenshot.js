// Remakes docs/console.png from `espial demo`.

import { join } from "node:path";

import { launch, newPage } from "./browser.js";
import { ROOT, Server } from "./server.js";

const [server, browser] = [new Server(), await launch()];
try {
  await server.start(["demo"]);
  const page = await newPage(browser, { viewport: { width: 1280, height: 780 } });
  await page.goto(server.url);
  await page.getByLabel("Span of the chart").selectOption("10 minutes");
  await page.locator(".alert-list tbody tr").nth(80).waitFor();
  const row = page
    .locator("tr.insert")
    .filter({ hasText: /root_cause.*Dead/ })
    .first();
  await row.click();
  // The list then begins with a whole row.
  await row.evaluate((it) =>
    it.closest(".scroller").scrollTo(0, Math.max(it.sectionRowIndex - 6, 0) * it.getBoundingClientRect().height),
  );
  await page.locator(".lanes").waitFor();
  await page.screenshot({ path: join(ROOT, "docs/console.png") });
} finally {
  await browser.close();
  await server.remove("SIGTERM");
}
