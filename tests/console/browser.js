// The Chromium that is on the PATH, or that CHROMIUM names.

import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

import { chromium } from "playwright-core";

import { ROOT } from "./server.js";

export function launch() {
  const names = ["chromium", "chromium-browser", "google-chrome"];
  const places = process.env.PATH.split(delimiter).flatMap((folder) => names.map((name) => join(folder, name)));
  const executablePath = process.env.CHROMIUM ?? places.find((path) => existsSync(path));
  if (!executablePath) throw new Error("Chromium is not on the PATH; scripts/test installs it");
  return chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
}

/** With CONSOLE_FROM_DISK set, scripts and styles come from console/, so that a change needs no build. */
export async function newPage(browser, options) {
  const page = await browser.newPage({ viewport: { width: 1360, height: 820 }, timezoneId: "UTC", ...options });
  if (process.env.CONSOLE_FROM_DISK) {
    await page.route("**/console/**", (route) =>
      route.fulfill({ path: join(ROOT, new URL(route.request().url()).pathname) }),
    );
  }
  return page;
}
