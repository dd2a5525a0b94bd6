// The view of a causal model, with the root causes and symptoms that stand.

import { asProblem } from "../server/http.js";
import { poll } from "../server/poll.js";
import { requestJson } from "../server/session.js";
import { h, patch } from "../ui/dom.js";
import { plural } from "../ui/format.js";
import { emptyState, labelled, notice, options, searchBox, shortcuts } from "../ui/parts.js";
import { goTo, href } from "../ui/place.js";
import { diagnosisList, keyOf, nodeDetails } from "./diagnoses.js";
import { ModelMap } from "./map.js";
import { marksOf } from "./marks.js";

/** @import { Model } from "../server/types.js" */

/** Near enough for most labels to show. */
const READABLE_ZOOM = 0.35;
/** A model with more nodes is at first drawn only around its faults. */
const LARGE = 150;
const LEAST_AROUND = 60;

/** The server gives the nodes that are nearest to a diagnosis first. @param {Model} model @returns {Model} */
function aroundFaults(model) {
  const named = model.diagnoses.flatMap((it) => [it, ...it.matched, ...it.missing, ...it.unexplained]);
  const nodes = model.nodes.slice(0, Math.max(LEAST_AROUND, 3 * new Set(named.map((it) => it.node)).size));
  const names = new Set(nodes.map((it) => it.name));
  return { ...model, nodes, edges: model.edges.filter(({ from, to }) => names.has(from) && names.has(to)) };
}

/** @param {Model | undefined} model */
function whatToDoNext(model) {
  if (model) {
    const advice = "Fill the tables that the model is drawn from, with a table source or an insert query.";
    return emptyState(
      `${model.name} has no nodes yet`,
      h("p", {}, advice),
      h("a", { class: "button", href: href("tables") }, "See the tables"),
    );
  }
  return emptyState(
    "No model of the network",
    h(
      "p",
      {},
      "A rule describes one with ",
      h("code", {}, "create model"),
      ", and finds root causes in it with ",
      h("code", {}, "diagnose"),
      ".",
    ),
    h(
      "p",
      {},
      "Start from the ",
      h("code", {}, "root_cause"),
      " rule pack, or run ",
      h("code", {}, "espial demo"),
      " to see one at work.",
    ),
  );
}

/** @returns {import("../ui/place.js").View} */
export function topologyView() {
  /** @type {Model[] | null} */
  let models = null;
  let asked = "";
  /** @type {{node: string | null, diagnosis: string | null}} */
  const chosen = { node: null, diagnosis: null };
  /** @type {HTMLSelectElement} */
  const choice = h("select", { onchange: () => goTo("topology", { model: choice.value }) });
  const search = searchBox("Find a node", "Find a node", find);
  const near = h("input", { type: "checkbox", checked: true, onchange: reframe });
  const nearOnly = h("label", {}, near, "Only around the faults");
  const map = new ModelMap(chooseNode);
  const [size, failure, empty] = [h("span", { class: "muted" }), h("div"), h("div", { class: "grow" })];
  const [node, diagnoses] = [h("div", { class: "node" }), h("div")];
  const panel = h(
    "aside",
    { class: "panel card", "aria-label": "Diagnoses", hidden: true },
    node,
    h("h2", {}, "Diagnoses"),
    diagnoses,
  );
  const tools = h("div", { class: "toolbar", hidden: true }, labelled("Model", choice), search, nearOnly, size);
  const current = () =>
    models?.find((it) => it.name === asked) ?? models?.find((it) => it.nodes.length > 0) ?? models?.[0];

  /** @param {string | null} name */
  function chooseNode(name) {
    if (name === null && chosen.node) map.drawing.focus(chosen.node);
    chosen.node = name;
    draw();
  }

  /** A second press shows all of them again. @param {string} key */
  function chooseDiagnosis(key) {
    chosen.diagnosis = key === chosen.diagnosis ? null : key;
    draw();
    const found = current()?.diagnoses.find((it) => keyOf(it) === chosen.diagnosis);
    if (found) map.drawing.reveal(found.node ?? found.unexplained[0]?.node ?? "", READABLE_ZOOM);
    else map.drawing.fit();
    [...diagnoses.querySelectorAll("button")].find((it) => it.value === key)?.focus();
  }

  function reframe() {
    chosen.node = null;
    draw();
    map.drawing.fit();
  }

  function find() {
    const sought = search.value.trim().toLowerCase();
    const names =
      current()
        ?.nodes.map((it) => it.name)
        .filter((it) => sought && it.toLowerCase().includes(sought)) ?? [];
    chosen.node = names.sort((a, b) => a.length - b.length)[0] ?? null;
    draw();
    if (chosen.node) map.drawing.reveal(chosen.node, READABLE_ZOOM);
  }

  function draw() {
    if (!models) return;
    const model = current();
    const hasNodes = Boolean(model?.nodes.length);
    tools.hidden = !model;
    panel.hidden = !hasNodes && !model?.diagnoses.length;
    map.drawing.element.hidden = map.legend.hidden = !hasNodes;
    empty.hidden = hasNodes;
    patch(empty, whatToDoNext(model));
    if (!model) return;
    patch(choice, options(models.map((it) => [it.name, it.name])));
    if (choice.value !== model.name) choice.value = model.name;
    const part = model.truncated ? ": only the part nearest to the diagnoses" : "";
    patch(size, `${plural(model.nodes.length, "node")}, ${plural(model.edges.length, "link")}${part}`);
    const alone = model.diagnoses.filter((it) => keyOf(it) === chosen.diagnosis);
    const marks = marksOf(alone.length > 0 ? alone : model.diagnoses);
    if (!model.nodes.some((it) => it.name === chosen.node)) chosen.node = null;
    patch(diagnoses, diagnosisList(model.diagnoses, chosen.diagnosis, chooseDiagnosis));
    patch(
      node,
      chosen.node !== null && nodeDetails(model, chosen.node, marks.get(chosen.node), () => chooseNode(null)),
    );
    nearOnly.hidden = model.nodes.length <= LARGE || model.diagnoses.length === 0;
    const around = nearOnly.hidden ? model : aroundFaults(model);
    if (chosen.node !== null && !around.nodes.some((it) => it.name === chosen.node)) near.checked = false;
    if (hasNodes) map.show(near.checked ? around : model, marks, chosen.node);
  }

  async function read() {
    try {
      models = (await requestJson("v1/models")).models;
      patch(failure);
    } catch (error) {
      const { status, message } = asProblem(error);
      patch(failure, notice(status === 409 ? "info" : "bad", `The models cannot be shown: ${message}`));
    }
    draw();
  }

  const card = h("div", { class: "card column grow" }, tools, failure, map.drawing.element, map.legend, empty);
  return {
    title: "Topology",
    element: h("section", { class: "view" }, card, panel),
    show(params, visit) {
      asked = params.get("model") ?? "";
      draw();
      void poll(read, 2000, visit);
      shortcuts({ "/": () => search.focus(), Escape: () => chooseNode(null) }, visit);
    },
  };
}
