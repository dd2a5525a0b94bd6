// Says, above every view, why alerts may be missing. A quiet list must not pass for a quiet network.

import { connection } from "../alerts/feed.js";
import { refreshStatus, status, statusFailure, titleOf } from "../server/status.js";
import { h, patch } from "./dom.js";
import { count, cut } from "./format.js";
import { notice } from "./parts.js";
import { href } from "./place.js";

function troubles() {
  const { sources = [], sinks = [], statements = [], cluster } = status.value ?? {};
  /** @param {string} kind @param {import("../server/types.js").Connector[]} all */
  const down = (kind, all) =>
    all.filter((it) => it.health.state === "down").map((it) => `The ${kind} ${it.name} is down: ${it.health.reason}`);
  const suspended = statements.filter((it) => it.suspended);
  const stopped = suspended.map((it) => `The statement ${titleOf(it)} of ${it.module} is suspended: ${it.suspended}`);
  const faults =
    cluster?.partitions.filter((it) => it.fault).map((it) => `Partition ${it.partition}: ${it.fault}`) ?? [];
  return [...faults, ...down("source", sources), ...stopped, ...down("sink", sinks)];
}

function content() {
  if (connection.value === "lost") {
    return notice(
      "bad",
      "The server does not answer, so this page is out of date. It will catch up when the server is back.",
    );
  }
  if (statusFailure.value) return notice("warn", `The figures here may be out of date. ${statusFailure.value}`);
  const [first, ...rest] = troubles();
  const more = rest.length > 0 ? ` (and ${count(rest.length)} more) ` : " ";
  return first && notice("bad", cut(first, 300), more, h("a", { href: href("flow") }, "See the flow"));
}

export function banner() {
  const element = h("div", { class: "banner" });
  const draw = () => patch(element, content());
  status.watch(draw);
  statusFailure.watch(draw);
  connection.watch((state) => {
    if (state === "live" && statusFailure.value) void refreshStatus();
    draw();
  });
  return element;
}
