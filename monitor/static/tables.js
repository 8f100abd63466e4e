// The sortable tables of file types and servers.

import { absent, agentButton, bar, bytes, count, figure, html, label, percent, seconds } from "./dom.js";

const NAMES = new Intl.Collator("en", { numeric: true });

/** By table; null is the scenario's order. */
const sorting = { queues: null, servers: null, speeds: null };
const BUSIEST_FIRST = {
  queues: { key: "arrival_rate", descending: true },
  servers: { key: "utilisation", descending: true },
  speeds: { key: "received", descending: true },
};

const sortingOf = (id, snapshot) => sorting[id] ?? (snapshot.drawn ? null : BUSIEST_FIRST[id]);

export function sortBy(id, key, snapshot) {
  const former = sortingOf(id, snapshot);
  sorting[id] = { key, descending: former?.key === key ? !former.descending : key !== "name" };
}

export function queueTable(snapshot) {
  const links = snapshot.has_indices ? "Index at each server" : "Servers";
  return table("queues", snapshot, [
    ["name", "File type", (row) => agentButton("queue", row.name)],
    ["length", "Waiting", (row) => (row.up ? count(row.length) : "–")],
    [null, links, (row) => (row.up ? chips(row.servers, row.unlisted) : absent(snapshot))],
    ["arrival_rate", "Arrivals/s", (row) => figure(row.arrival_rate)],
    ["mean_time", "Mean time", (row) => seconds(row.mean_time)],
    ["done", "Done", (row) => count(row.done)],
    ["refused", "Refused", (row) => count(row.refused)],
  ]);
}

export function serverTable(snapshot) {
  const links = snapshot.has_indices ? "Choice, and the other bids" : "Choice, and who else waits";
  const choice = (row) => (row.queues.length ? chips(row.queues, row.unlisted) : "idle");
  return table("servers", snapshot, [
    ["name", "Server", (row) => agentButton("server", row.name)],
    [null, links, (row) => (row.up ? choice(row) : absent(snapshot))],
    ["utilisation", "Utilisation", (row) => [percent(row.utilisation), bar(row.utilisation)]],
    ["idle", "Idle share", (row) => (row.idle == null ? "–" : percent(row.idle))],
  ]);
}

export function speedTable(snapshot) {
  const speed = (value) => (value == null ? "–" : `${bytes(value)}/s`);
  return table("speeds", snapshot, [
    ["name", "Server", (row) => agentButton("server", row.name)],
    ["speed", "Measured", (row) => speed(row.speed)],
    ["declared", "Declared", (row) => speed(row.declared)],
    ["received", "Sent", (row) => bytes(row.received)],
    ["errors", "Errors", (row) => count(row.errors)],
    ["differing", "Differing", (row) => count(row.differing)],
    [null, "Latest problem", (row) => html("span", { class: "down" }, row.fault)],
  ]);
}

function table(id, snapshot, columns) {
  const order = sortingOf(id, snapshot);
  const rows = [...snapshot[id]];
  if (order) {
    const { key, descending } = order;
    const compare = key === "name" ? NAMES.compare : (a, b) => a - b;
    rows.sort((a, b) => (descending ? -1 : 1) * compare(a[key], b[key]));
  }
  const kind = (key) => (key === "name" ? "label" : key ? "number" : "chips");
  const heading = ([key, words]) => {
    const sorted = order && order.key === key ? (order.descending ? "descending" : "ascending") : null;
    return html("th", { scope: "col", class: kind(key), "aria-sort": sorted },
      key ? html("button", { type: "button", "data-sort": key }, words) : words);
  };
  return [
    html("thead", {}, html("tr", {}, columns.map(heading))),
    html("tbody", {}, rows.map((row) =>
      html("tr", {}, columns.map(([key, , cell]) => html("td", { class: kind(key) }, cell(row)))))),
  ];
}

const chips = (links, unlisted) => [
  links.map(({ name, index, share }) =>
    html("span", { class: share ? "chip granted" : "chip", title: name },
      share > 0 && "▸ ",
      label(name),
      index && ` ${index}`,
      share > 0 && share < 1 && ` ${percent(share)}`)),
  unlisted > 0 && html("span", { class: "note" }, `+${count(unlisted)} more`),
];
