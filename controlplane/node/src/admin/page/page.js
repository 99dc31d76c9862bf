// The status page. All that comes from the node goes in as text or as an attribute's value, never as markup.
"use strict";

const PERIOD_MS = 2000;
const MAX_STREAMS = 200;
const PLOT_MS = 300_000;
const TONES = new Map([["idle", "good"], ["live", "good"], ["catching_up", "slow"], ["behind", "slow"]]);

const byId = (id) => document.getElementById(id);
const tone = (health) => TONES.get(health?.state) ?? "bad";
const state = (health) => health?.state.replace("_", " ") ?? "no answer";
const total = (items, key) => items.reduce((sum, item) => sum + item[key], 0);

/** @param {Element} element @param {Object} attributes @param {Array<Node|string>} children */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @param {number} value @param {number} step @param {string[]} units */
function scaled(value, step, units) {
  let at = 0;
  for (; value >= step && at < units.length - 1; at++) value /= step;
  return `${value >= 100 ? Math.round(value) : Number(value.toPrecision(2))} ${units[at]}`;
}
const bytes = (count) => scaled(count, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);
const bits = (bytesPerSecond) => scaled(8 * bytesPerSecond, 1000, ["bps", "kbps", "Mbps", "Gbps", "Tbps"]);
const seconds = (count) => scaled(1000 * count, 1000, ["ms", "s"]);
const staleness = (health) => (health?.staleness_ms == null ? "unknown" : seconds(health.staleness_ms / 1000));

/** @param {string} path */
async function get(path) {
  const response = await fetch(path, { cache: "no-store", signal: AbortSignal.timeout(10_000) });
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}

/** A cell is text, or an element. @param {string} id @param {string[]} header @param {Array<Array<Node|string>>} rows */
function table(id, header, rows) {
  const line = (tag) => (cells) => html("tr", {}, ...cells.map((cell) => html(tag, { title: cell.textContent ?? cell }, cell)));
  byId(id).replaceChildren(...(rows.length ? [line("th")(header), ...rows.map(line("td"))] : []));
}

/** @param {string} id @param {Object[]} samples @param {Object<string, string>} series each label's key @param {function(number): string} format */
function plot(id, samples, series, format) {
  const [width, height, left, top, bottom] = [300, 150, 62, 26, 130];
  const values = Object.values(series).flatMap((key) => samples.map((sample) => sample[key]).filter((value) => value != null));
  if (!values.length) return byId(id).replaceChildren(html("p", { class: "faint" }, "Nothing in the last five minutes."));
  const [end, most] = [samples.at(-1).time_ms, Math.max(...values) || 1];
  const span = Math.min(PLOT_MS, Math.max(10_000, end - samples[0].time_ms));
  const x = (sample) => Math.max(left, width - 2 - ((end - sample.time_ms) / span) * (width - 2 - left));
  const y = (value) => bottom - (value / most) * (bottom - top);
  const grid = [0, most / 2, most].flatMap((value) => [
    svg("line", { x1: left, x2: width, y1: y(value), y2: y(value) }),
    svg("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, format(value)),
  ]);
  const lines = Object.entries(series).map(([label, key], at) => {
    const step = (sample, index) =>
      sample[key] == null ? "" : `${samples[index - 1]?.[key] == null ? "M" : "L"}${x(sample)} ${y(sample[key])}h0`;
    const last = samples.findLast((sample) => sample[key] != null)?.[key] ?? 0;
    return svg("g", { class: at ? "second" : "first" },
      svg("path", { d: samples.map(step).join("") }),
      svg("text", { x: 140 * at, y: 11 }, `${label} ${format(last)}`));
  });
  byId(id).replaceChildren(svg("svg", { viewBox: `0 0 ${width} ${height}`, class: "faint", role: "img" }, ...grid, ...lines,
    svg("text", { x: left, y: height - 4 }, `${Math.round(span / 1000)} s ago`),
    svg("text", { x: width, y: height - 4, "text-anchor": "end" }, "now")));
}

/** The source is on the left, and each leaf has a row. @param {Object} tree @param {string} here */
function drawTree(tree, here) {
  const [width, height, column, row] = [150, 46, 330, 58];
  const [parents, healths] = [new Map(Object.entries(tree.parents)), new Map(Object.entries(tree.health))];
  const places = new Map();
  let rows = 0;
  const place = (cluster, depth) => {
    const own = { x: 2 + depth * column };
    places.set(cluster, own);
    const children = [...parents.keys()].filter((child) => parents.get(child) === cluster && !places.has(child));
    const ys = children.map((child) => place(child, depth + 1));
    return (own.y = ys.length ? (ys[0] + ys.at(-1)) / 2 : 2 + height / 2 + row * rows++);
  };
  place(tree.source, 0);
  const clusters = [...places].map(([cluster, { x, y }]) => {
    const [health, from] = [healths.get(cluster), places.get(parents.get(cluster))];
    const part = cluster === tree.source ? "source" : tree.to.includes(cluster) ? "destination" : "relay";
    const hop = from ? [
      svg("path", { d: `M${from.x + width} ${from.y}h14V${y}H${x - 2}m-7 -5l7 5l-7 5` }),
      svg("text", { x: x - 14, y: y - 7, "text-anchor": "end" }, health ? `${bytes(health.lag_bytes)} behind` : ""),
      svg("text", { x: x - 14, y: y + 16, "text-anchor": "end" }, health ? `staleness ${staleness(health)}` : ""),
    ] : [];
    return svg("g", { class: `${tone(health)} ${cluster === here ? "here" : ""}` }, svg("title", {}, cluster), ...hop,
      svg("rect", { x, y: y - height / 2, width, height, rx: 6 }),
      svg("text", { x: x + 10, y: y - 3, class: "name" }, cluster.length > 15 ? `${cluster.slice(0, 14)}…` : cluster),
      svg("text", { x: x + 10, y: y + 14 }, `${part}, ${state(health)}`));
  });
  const right = Math.max(...[...places.values()].map(({ x }) => x)) + width + 4;
  byId("tree").replaceChildren(svg("svg", { width: right, height: rows * row - row + height + 4, role: "img" }, ...clusters));
}

/** @param {string[]} names */
function offer(names) {
  const choice = byId("choice");
  if (JSON.stringify(names) === JSON.stringify([...choice.options].map((option) => option.value))) return;
  const chosen = choice.value || location.hash.slice(1);
  choice.replaceChildren(...names.map((name) => html("option", { value: name }, name)));
  if (names.includes(chosen)) choice.value = chosen;
}

let cluster = "";

async function refreshTree() {
  const name = byId("choice").value;
  const say = (text) => byId("tree").replaceChildren(html("p", { class: "faint" }, text));
  if (!name) return say("There is no stream yet. Make one with `tailcast stream create`.");
  try {
    const tree = await get(`v1/streams/${encodeURIComponent(name)}/tree`);
    if (name === byId("choice").value) drawTree(tree, cluster);
  } catch (error) {
    say(error.message);
  }
}

/** @param {string} text @param {string} kind */
function judge(text, kind) {
  byId("verdict").textContent = text;
  byId("verdict").className = kind;
}

async function refresh() {
  const [status, nodes, streams, history, consumers] =
    await Promise.all(["status", "nodes?all=true", `streams?limit=${MAX_STREAMS}`, "history", "consumers"].map((route) => get(`v1/${route}`)));
  cluster = status.cluster;
  document.title = `${status.node} · Tailcast`;
  byId("who").textContent = `node ${status.node} of cluster ${status.cluster}`;
  byId("facts").textContent = `${status.port} port · ${status.memory} memory · ${status.polling} polling · version ${status.version}`;
  const ofStreams = streams.filter((it) => it.problem).map((it) => `stream ${it.name}: ${it.problem}`);
  const problems = [...new Set([...status.problems, ...ofStreams])];
  if (problems.length) judge(problems.length === 1 ? "1 problem" : `${problems.length} problems`, "bad");
  else judge(status.unready ? `Not ready: ${status.unready}` : "Healthy", status.unready ? "slow" : "good");
  byId("problems").replaceChildren(...problems.map((problem) => html("li", {}, problem)));
  plot("copy", history, { p50: "copy_p50_seconds", p99: "copy_p99_seconds" }, seconds);
  plot("commit", history, { p50: "commit_p50_seconds", p99: "commit_p99_seconds" }, seconds);
  plot("bandwidth", history, { sent: "sent_bytes", received: "received_bytes" }, bits);
  plot("utilization", history, { busy: "utilization" }, (share) => `${Number((100 * share).toPrecision(2))}%`);
  table("streams", ["Name", "Source", "Shards", "State", "Staleness", "Records", "Kept"], streams.map((it) => [
    it.name, it.source, it.shards,
    it.health ? html("span", { class: tone(it.health) }, state(it.health)) : "not held",
    it.health ? staleness(it.health) : "",
    total(it.shard_status, "records").toLocaleString("en"), bytes(total(it.shard_status, "kept_bytes")),
  ]));
  byId("more").textContent = streams.length < MAX_STREAMS ? ""
    : `These are the first ${MAX_STREAMS}, with problems and busy streams first. \`tailcast stream list\` shows all.`;
  table("nodes", ["Name", "Address", "Cache", "Sent", "Reads/s", "Roles"], nodes.map((it) => [
    it.name, it.server, it.is_dead ? html("span", { class: "bad" }, "dead") : it.duty,
    bits(it.load.bytes), it.load.requests.toLocaleString("en"),
    it.roles.length === 6 ? "all" : it.roles.join(", "),
  ]));
  table("consumers", ["Name", "Stream", "Records behind", "Lag", "Last report"], consumers.map((it) => [
    it.name, it.stream, it.lag_records.toLocaleString("en"), bytes(it.lag_bytes), `${seconds(it.silence_ms / 1000)} ago`,
  ]));
  offer(streams.map((stream) => stream.name));
  await refreshTree();
}

async function watch() {
  try {
    if (!document.hidden || !cluster) await refresh();
    document.body.className = "";
  } catch (error) {
    document.body.className = "stale";
    judge(`The node does not answer: ${error.message}`, "bad");
  }
  setTimeout(watch, PERIOD_MS);
}

byId("choice").addEventListener("change", () => {
  location.hash = byId("choice").value;
  refreshTree();
});
watch();
