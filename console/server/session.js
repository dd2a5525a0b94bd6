// The token, what it allows, and requests that carry it.

import { recall, remember } from "../ui/storage.js";
import { sleep, Watched } from "../ui/watched.js";
import { asProblem, parseJson, Problem, send } from "./http.js";

/** @import { Options } from "./http.js" */

const LONGEST_WAIT = 30_000;

export const access = new Watched(/** @type {"unknown" | "locked" | "read" | "admin"} */ ("unknown"));
let token = recall("sessionStorage", "token");

export const hasToken = () => token !== "";

/** Throws if the server refuses the token. @param {string} candidate */
export async function signIn(candidate) {
  if (!/^[ -~]*$/.test(candidate)) throw new Problem(401, { detail: "A token has only ASCII characters." });
  await (await send("v1/alerts?last=0&limit=0", candidate)).text();
  const role = candidate === "" || (await mayWrite(candidate)) ? "admin" : "read";
  token = candidate;
  remember("sessionStorage", "token", token);
  access.set(role);
}

/** A dry run changes nothing, and only an admin may ask for one. @param {string} candidate */
async function mayWrite(candidate) {
  try {
    await (
      await send("v1/queries/probe?dry_run=true", candidate, { method: "PUT", body: "select * from Syslog" })
    ).text();
    return true;
  } catch (error) {
    return asProblem(error).status !== 403;
  }
}

/** Signs in with the token that this tab had, or with none. */
export async function resumeSession() {
  while (access.value === "unknown") {
    try {
      await signIn(token);
    } catch (error) {
      if ([401, 403].includes(asProblem(error).status)) access.set("locked");
      else await sleep(1000);
    }
  }
}

/** Reloads, so that nothing that the token could see stays in the page. */
export function signOut() {
  remember("sessionStorage", "token", "");
  location.reload();
}

/** Waits for a valid token first. @param {string} path @param {Options} [options] */
export async function request(path, options) {
  await access.until((role) => role === "read" || role === "admin");
  const used = token;
  const signal = options?.signal ?? AbortSignal.timeout(LONGEST_WAIT);
  try {
    return await send(path, used, { ...options, signal });
  } catch (error) {
    if (asProblem(error).status === 401 && used === token) access.set("locked");
    throw error;
  }
}

/** @param {string} path @param {Options} [options] */
export async function requestJson(path, options) {
  return parseJson(await (await request(path, options)).text());
}
