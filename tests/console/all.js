// Runs every test of the console, in one browser.

import { after, describe } from "node:test";

import { closeBrowser } from "./support.js";

describe("console", { concurrency: 2 }, async () => {
  after(closeBrowser);
  for (const area of ["page", "alerts", "rules", "flow", "tables", "topology", "tokens"]) {
    await import(`./${area}.test.js`);
  }
});
