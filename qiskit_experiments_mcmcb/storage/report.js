"use strict";
// Stored text reaches the page only as text nodes, and figures only as <img>, where no script runs.

const byId = (id) => document.getElementById(id);
const { title, runs } = JSON.parse(byId("content").textContent);
const collator = new Intl.Collator("en", { numeric: true });
const isNumber = (value) => typeof value === "number";
const compare = (a, b) =>
  isNumber(a) && isNumber(b) ? a - b : isNumber(b) - isNumber(a) || collator.compare(a ?? "", b ?? "");
const distinct = (values) => [...new Set(values)].sort(compare);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

function grouped(items, key) {
  const groups = new Map();
  for (const item of items) {
    const name = key(item);
    if (!groups.has(name)) groups.set(name, []);
    groups.get(name).push(item);
  }
  return groups;
}

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.flat().map((child) => child ?? ""));
  return node;
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const pill = (text, kind = "") => element("span", { className: `pill ${kind}` }, text);
const link = (text, onclick) => element("button", { className: "link", onclick }, text);
const qubitText = (qubits) => qubits.map((q) => (isNumber(q) ? `Q${q}` : q)).join(" ");
const shortNumber = (value) => String(isNumber(value) ? Number(value.toPrecision(6)) : value ?? "");

function timeText(time) {
  const local = new Date(time - new Date(time).getTimezoneOffset() * 60e3);
  return local.toISOString().slice(0, 16).replace("T", " ");
}

// A value to the second digit of its error.
function valueText({ value, std_dev: error, unit }) {
  let text = shortNumber(value) + (error === undefined ? "" : ` ± ${shortNumber(error)}`);
  if (isNumber(value) && isNumber(error) && error > 0) {
    const size = Math.floor(Math.log10(Math.max(Math.abs(value), error)));
    const power = size < -3 || size > 5 ? size : 0;
    const digits = Math.min(15, Math.max(0, 1 - Math.floor(Math.log10(error)) + power));
    text = [value, error].map((number) => (number / 10 ** power).toFixed(digits)).join(" ± ");
    if (power) text = `(${text})e${power}`;
  }
  return unit ? `${text} ${unit}` : text;
}

// Every word must occur. A word such as Q1 means that qubit, and not Q10.
function searcher(id) {
  const tests = byId(id).value.toLowerCase().split(/\s+/).filter(Boolean).map((word) => {
    const qubit = /^q\d+$/.test(word) && new RegExp(`${word}(?!\\d)`);
    return (text) => (qubit ? qubit.test(text) : text.includes(word));
  });
  return (...fields) => tests.every((test) => test(fields.flat().join(" ").toLowerCase()));
}

function offer(id, values) {
  const options = distinct(values.filter(Boolean)).map((value) => new Option(value, value));
  byId(id).replaceChildren(new Option("All", ""), ...options);
}
const chosen = (id, value) => ["", value].includes(byId(id).value);

// Draw a long list a page at a time.
function paged(parent, items, pageSize, draw) {
  const footer = element("p", { className: "count" });
  function more() {
    const start = parent.children.length;
    parent.append(...items.slice(start, start + pageSize).map(draw));
    const shown = parent.children.length;
    footer.replaceChildren(items.length ? `${shown} of ${items.length} shown` : "Nothing to show");
    footer.hidden = shown > 0 && items.length <= 6;
    if (shown < items.length) footer.append(element("button", { onclick: more }, "Show more"));
  }
  more();
  return footer;
}

// A column has a `key` to sort by, and may have its own way to `show` a row.
function sortableTable(id, columns, order = {}) {
  return function draw(rows) {
    const sorted = [...rows];
    const key = columns.find((column) => column.label === order.label)?.key;
    if (key) sorted.sort((a, b) => order.sign * compare(key(a), key(b)));
    const used = columns.filter((column) => !column.optional || rows.some((row) => column.key(row)));
    const heads = used.map(({ label, className = "" }) => {
      function onclick() {
        order = { label, sign: order.label === label ? -order.sign : 1 };
        draw(rows);
        byId(id).querySelector("[aria-sort] button").focus({ preventScroll: true });
      }
      const head = element("th", { className }, element("button", { onclick }, label));
      if (label === order.label) head.setAttribute("aria-sort", order.sign > 0 ? "ascending" : "descending");
      return head;
    });
    const body = element("tbody");
    const footer = paged(body, sorted, 200, (row) => {
      const cells = used.map(({ key, show = key, className = "" }) => element("td", { className }, show(row)));
      return Object.assign(element("tr", { className: row === selected ? "selected" : "" }, cells), { row });
    });
    const table = element("table", {}, element("thead", {}, element("tr", {}, heads)), body);
    byId(id).replaceChildren(element("div", { className: "scroll" }, table), footer);
  };
}

// Runs

let selected;
function statusOf(run) {
  if (!run.complete) return "incomplete";
  if (run.rows.some((row) => row.name === "markovian" && row.value === false && row.quality === "good")) return "not Markovian";
  if (run.bad) return run.bad < run.results ? "partly bad" : "bad";
  return run.rows.some((row) => row.quality === "good") ? "good" : "unknown";
}
const runLink = (run) => link(timeText(run.time), () => openRun(run));

const drawRuns = sortableTable("run-table", [
  { label: "Started", key: (run) => run.time, show: runLink },
  { label: "Experiment", key: (run) => run.experiment_type },
  { label: "Backend", key: (run) => run.backend },
  { label: "Qubits", key: (run) => qubitText(run.qubits),
    show: (run) => (run.qubits.length > 6 ? counted(run.qubits.length, "qubit") : qubitText(run.qubits)) },
  { label: "Results", key: (run) => run.results, className: "number" },
  { label: "Bad", key: (run) => run.bad, className: "number" },
  { label: "Status", key: statusOf, show: (run) => pill(statusOf(run), statusOf(run)) },
  { label: "Verdict", key: (run) => run.verdict, className: "text", optional: true },
  { label: "Tags", key: (run) => run.tags.join(" "), show: (run) => run.tags.map((tag) => pill(tag)), className: "text" },
  { label: "Notes", key: (run) => run.notes, className: "text",
    show: ({ notes }) => (notes?.length > 120 ? `${notes.slice(0, 120)}…` : notes) },
], { label: "Started", sign: -1 });

function filterRuns() {
  const matches = searcher("run-search");
  drawRuns(runs.filter((run) =>
    run.types.some((type) => chosen("run-type", type)) && chosen("run-backend", run.backend) &&
    chosen("run-status", statusOf(run)) &&
    matches(run.experiment_id, timeText(run.time), run.types, run.backend, qubitText(run.qubits), run.tags, run.notes, run.verdict)));
}

// The selected run

const valueColumn = { label: "Value", key: (row) => row.value, show: valueText };
const qualityColumn = { label: "Quality", key: (row) => row.quality, show: (row) => pill(row.quality, row.quality) };
const reasonColumn = { label: "Reason", key: (row) => row.reason, className: "text", optional: true };
const extraText = (row) =>
  Object.entries({ assumption: row.assumption, ...row.extra })
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => `${name}:\u00a0${shortNumber(value)}`).join(" · ");

const drawResults = sortableTable("result-table", [
  { label: "Name", key: (row) => row.name,
    show: (row) => (hasHistory(row) ? link(row.name, () => openHistory(row)) : row.name) },
  { label: "Qubits", key: (row) => qubitText(row.qubits) },
  { label: "Gate", key: (row) => row.gate, optional: true },
  { label: "Pauli", key: (row) => row.pauli, optional: true },
  valueColumn, qualityColumn, reasonColumn,
  { label: "Details", key: extraText, className: "text quiet", optional: true },
]);

function filterResults() {
  const matches = searcher("result-search");
  drawResults(selected.rows.filter((row) =>
    chosen("result-name", row.name) && chosen("result-quality", row.quality) &&
    matches(row.name, qubitText(row.qubits), row.gate, row.pauli, row.reason)));
}

function showReasons() {
  const bad = selected.rows.filter((row) => row.quality === "bad");
  const groups = grouped(bad, (row) => row.reason ?? "No reason was recorded.");
  const table = element("div", { id: "reason-table" });
  byId("reasons").replaceChildren(...(groups.size ? [element("h3", {}, "Reasons for bad quality"), table] : []));
  if (!groups.size) return;
  sortableTable(table.id, [
    { label: "Reason", key: ([reason]) => reason, className: "text" },
    { label: "Results", key: ([, rows]) => rows.length, className: "number" },
    { label: "Qubits", key: ([, rows]) => distinct(rows.map((row) => qubitText(row.qubits))).join(", "), className: "text" },
  ], { label: "Results", sign: -1 })([...groups]);
}

async function imageAddress(zlib) {
  const stream = new DecompressionStream("deflate");
  const writer = stream.writable.getWriter();
  writer.write(Uint8Array.from(atob(zlib), (character) => character.charCodeAt(0)));
  writer.close();
  const reader = stream.readable.getReader();
  const parts = [];
  for (let part; !(part = await reader.read()).done; ) parts.push(part.value);
  const type = { 0x89: "image/png", 0xff: "image/jpeg" }[parts[0]?.[0]] ?? "image/svg+xml";
  return URL.createObjectURL(new Blob(parts, { type }));
}

function filterFigures() {
  const matches = searcher("figure-search");
  const gallery = element("div", { className: "gallery" });
  const footer = paged(gallery, selected.figures.filter(({ name }) => matches(name)), 6, (figure) => {
    const image = element("img", { alt: figure.name });
    (figure.address ??= imageAddress(figure.zlib)).then((address) => (image.src = address));
    return element("figure", {}, image, element("figcaption", {}, figure.name));
  });
  byId("figures").replaceChildren(gallery, footer);
}

function selectRun(run) {
  selected = run;
  for (const line of byId("run-table").querySelectorAll("tbody tr")) line.classList.toggle("selected", line.row === run);
  byId("run-title").textContent = `${run.experiment_type || "Run"}, ${timeText(run.time)}`;
  const facts = [
    ["Id", run.experiment_id], ["Backend", run.backend], ["Qubits", qubitText(run.qubits)],
    ["Tags", run.tags.map((tag) => pill(tag))], ["Notes", run.notes], ["Verdict", run.verdict],
    ...run.children.map((child) =>
      [`${child.experiment_type} ${qubitText(child.qubits)}`, [...child.tags.map((tag) => pill(tag)), child.notes]]),
  ].filter(([, value]) => value?.length);
  byId("run-facts").replaceChildren(
    run.complete ? "" : element("p", { className: "warning" }, `This run is incomplete. Not saved: ${run.missing}.`),
    element("dl", {}, facts.flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)])));
  offer("result-name", run.rows.map((row) => row.name));
  offer("result-quality", run.rows.map((row) => row.quality));
  byId("result-search").value = byId("figure-search").value = "";
  showReasons();
  filterResults();
  filterFigures();
}

function openRun(run) {
  selectRun(run);
  byId("run").scrollIntoView();
}

// History. Results are in one series only if they agree in every one of these.

const SERIES = {
  Backend: (row) => row.backend, Qubits: (row) => qubitText(row.qubits), Quantity: (row) => row.name,
  Experiment: (row) => row.experiment_type, Gate: (row) => row.gate, Pauli: (row) => row.pauli,
  Assumption: (row) => row.assumption,
};
const hasHistory = (row) => row.run.complete && (isNumber(row.value) || row.value === "nan");
const seriesOf = (row) => Object.fromEntries(Object.entries(SERIES).map(([label, key]) => [label, String(key(row) ?? "")]));

const drawPoints = sortableTable("history-table", [
  { label: "Started", key: (row) => row.run.time, show: (row) => runLink(row.run) },
  valueColumn, qualityColumn,
  { label: "Estimator", key: (row) => row.extra.estimator, optional: true },
  reasonColumn,
], { label: "Started", sign: -1 });

// Each menu offers what the menus before it leave, and keeps its choice where it can.
function showHistory(wanted) {
  let rows = historyRows;
  const menus = Object.entries(SERIES).map(([label, key]) => {
    const text = (row) => String(key(row) ?? "");
    const values = distinct(rows.map(text));
    const value = [wanted[label], "pauli_fidelity", values[0]].find((value) => values.includes(value));
    rows = rows.filter((row) => text(row) === value);
    const id = `history-${label.toLowerCase()}`;
    const menu = element("select", { id }, values.map((item) => new Option(item || "None", item, false, item === value)));
    menu.oninput = () => {
      showHistory({ ...seriesOf(rows[0]), [label]: menu.value });
      byId(id).focus({ preventScroll: true });
    };
    return values.some(Boolean) ? element("label", {}, label, menu) : "";
  });
  byId("history-controls").replaceChildren(...menus);
  drawPoints(rows);
  const points = rows.filter((row) => isNumber(row.value));
  byId("history-chart").replaceChildren(...(points.length ? chart(points) : []));
}

function openHistory(row) {
  showHistory(seriesOf(row));
  byId("history").scrollIntoView();
}

function chart(rows) {
  const [left, right, top, bottom] = [80, 620, 10, 262];
  const error = (row) => (isNumber(row.std_dev) ? row.std_dev : 0);
  // The error of a bad result does not set the scale.
  const ends = rows.flatMap((row) => [-1, 1].map((sign) => row.value + sign * error(row) * (row.quality !== "bad")));
  const margin = (Math.max(...ends) - Math.min(...ends)) * 0.1 || Math.abs(ends[0]) * 0.01 || 1;
  const [low, high] = [Math.min(...ends) - margin, Math.max(...ends) + margin];
  const [first, last] = [rows[0].run.time, rows.at(-1).run.time];
  const x = (time) => left + 25 + (right - left - 50) * (last > first ? (time - first) / (last - first) : 0.5);
  const y = (value) => bottom - (bottom - top) * Math.min(1, Math.max(0, (value - low) / (high - low)));

  const svg = shape("svg", { viewBox: "0 0 660 290", role: "img", "aria-label": `${rows[0].name} over time` });
  const decade = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = [1, 2, 5, 10].find((factor) => factor * decade >= (high - low) / 6) * decade;
  for (let i = 0; i < 7; i++) {
    const tick = (Math.ceil(low / step) + i) * step;
    if (tick > high) break;
    const size = Math.floor(Math.log10(Math.max(-low, high)));
    const digits = (power) => Math.min(15, Math.max(0, power - Math.floor(Math.log10(step) + 1e-9)));
    const label = size < -3 || size > 5 ? tick.toExponential(digits(size)) : tick.toFixed(digits(0));
    svg.append(shape("line", { class: "grid", x1: left, x2: right, y1: y(tick), y2: y(tick) }),
      shape("text", { x: left - 8, y: y(tick) + 4, "text-anchor": "end" }, label));
  }
  const times = [0, 1, 2, 3].map((i) => first + ((last - first) * i) / 3);
  for (const [label, [time]] of grouped(times, (time) => timeText(time).slice(0, last - first > 5 * 86400e3 ? 10 : 16))) {
    svg.append(shape("text", { x: x(time), y: bottom + 20, "text-anchor": "middle" }, label));
  }
  const trusted = rows.filter((row) => row.quality !== "bad");
  svg.append(shape("polyline", { class: "trend", points: trusted.map((row) => [x(row.run.time), y(row.value)]).join(" ") }));
  for (const row of rows) {
    const at = x(row.run.time);
    const point = shape("g", { class: `point ${row.quality}` },
      shape("title", {}, `${timeText(row.run.time)}: ${valueText(row)}`),
      shape("line", { x1: at, x2: at, y1: y(row.value - error(row)), y2: y(row.value + error(row)) }),
      shape("circle", { cx: at, cy: y(row.value), r: 4 }));
    point.onclick = () => openRun(row.run);
    svg.append(point);
  }
  const legend = "Bars are one standard error. Open red points have bad quality." +
    (rows[0].pauli ? " The Pauli's rightmost letter is on the first qubit." : "");
  return [svg, element("p", { className: "count" }, legend)];
}

// Start

for (const run of runs) {
  run.time = Date.parse(run.started);
  run.types = distinct([run.experiment_type, ...run.rows.map((row) => row.experiment_type)]);
  for (const row of run.rows) row.run = run;
}
const allRows = runs.flatMap((run) => run.rows);
const historyRows = allRows.filter(hasHistory);

document.title = `Experiment results: ${title}`;
byId("summary").textContent =
  `${title} · ${counted(runs.length, "run")} · ${counted(allRows.length, "result")} · local times`;
offer("run-type", runs.flatMap((run) => run.types));
offer("run-backend", runs.map((run) => run.backend));
offer("run-status", runs.map(statusOf));
for (const id of ["run-search", "run-type", "run-backend", "run-status"]) byId(id).oninput = filterRuns;
for (const id of ["result-search", "result-name", "result-quality"]) byId(id).oninput = filterResults;
byId("figure-search").oninput = filterFigures;
filterRuns();
byId("run").hidden = !runs.length;
byId("history").hidden = !historyRows.length;
if (runs.length) selectRun(runs.at(-1));
if (historyRows.length) {
  // Open on the longest series, of a fidelity that only mid-circuit measurements give if there is one.
  const unlearnable = historyRows.filter((row) => row.extra.learnable === false);
  const series = grouped(unlearnable.length ? unlearnable : historyRows, (row) => JSON.stringify(seriesOf(row)));
  showHistory(seriesOf([...series.values()].reduce((a, b) => (b.length > a.length ? b : a))[0]));
}
