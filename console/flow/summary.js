// The figures of the whole server, and the partitions of its cluster.

import { connectorId, rates } from "../server/status.js";
import { h } from "../ui/dom.js";
import { bytes, clock, count, duration, rate } from "../ui/format.js";
import { badge, figure, table } from "../ui/parts.js";
import { stateBytes, totalRate, WORRYING_LAG } from "./boxes.js";
import { gauge } from "./gauges.js";

/** @param {import("../server/status.js").Status} status */
export function figures({ sources, statements }) {
  const [lag, waiting] = ["clock_lag_seconds", "waiting_bytes"].map(gauge);
  return [
    figure("Events from sources", rate(totalRate(sources.map((it) => rates.of(`${connectorId("source", it)} in`))))),
    figure("Alerts", rate(totalRate(statements.filter((it) => it.name).map((it) => rates.of(`${it.id} out`))))),
    figure("Clock lag", lag === undefined ? "–" : duration(lag), Number(lag) > WORRYING_LAG ? "warn" : ""),
    figure("Waiting for the clock", waiting === undefined ? "–" : bytes(waiting)),
    figure("State", bytes(stateBytes(statements))),
  ];
}

/** @param {import("../server/types.js").Cluster} cluster */
export function clusterTable({ name, node, partitions }) {
  const rows = partitions.map(({ partition, owner, lag, clock: time, fault }) => [
    String(partition),
    owner === null
      ? badge("no owner", "warn")
      : [owner, owner === node && h("span", { class: "muted" }, " (this node)")],
    lag === null ? "–" : count(lag),
    time === null ? "–" : clock(time),
    fault && [badge("fault", "bad"), " ", fault],
  ]);
  return [h("h2", {}, `Cluster ${name}`), table("Partitions", ["Partition", "Owner", "Lag", "Clock", "Fault"], rows)];
}
