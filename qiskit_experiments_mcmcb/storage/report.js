"use strict";
// Stored text reaches the page only as text nodes, and figures only as <img>, where no script runs.

const byId = (id) => document.getElementById(id);
const { title, runs, notPlainText } = JSON.parse(byId("content").textContent);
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
function paged(parent, items, pageSize, draw, ...buttons) {
  const footer = element("p", { className: "count" });
  function more() {
    const start = parent.children.length;
    parent.append(...items.slice(start, start + pageSize).map(draw));
    const shown = parent.children.length;
    footer.replaceChildren(items.length ? `${shown} of ${items.length} shown` : "Nothing to show");
    if (shown < items.length) footer.append(element("button", { onclick: more }, "Show more"));
    if (items.length) footer.append(...buttons);
  }
  more();
  return footer;
}

// A spreadsheet would take such text for a formula, a number or a date. The pattern is report.py's.
const NOT_PLAIN_TEXT = new RegExp(notPlainText, "i");
function csvCell(value) {
  if (typeof value !== "string") return String(value ?? "");
  return `"${((NOT_PLAIN_TEXT.test(value) ? "'" : "") + value).replaceAll('"', '""')}"`;
}

function download(name, columns, rows) {
  const fields = columns.flatMap(({ label, key, fields }) => Object.entries(fields ?? { [label]: key }));
  const lines = [fields.map(([label]) => label), ...rows.map((row) => fields.map(([, key]) => key(row)))];
  const text = lines.map((cells) => `${cells.map(csvCell).join(",")}\r\n`).join("");
  const href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/csv" }));
  element("a", { href, download: `${name}.csv` }).click();
}

// A column has a `key` to sort by. It may have its own way to `show` a row, and its own `fields` in
// a download. `open` is what a click on a row does.
function sortableTable(id, columns, order = {}, open = undefined) {
  return function draw(rows) {
    const all = typeof columns === "function" ? columns(rows) : columns;
    const sorted = [...rows];
    const key = all.find((column) => column.label === order.label)?.key;
    if (key) sorted.sort((a, b) => order.sign * compare(key(a), key(b)));
    const used = all.filter((column) => !column.optional || rows.some((row) => (column.key(row) ?? "") !== ""));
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
    function line(row) {
      const cells = used.map(({ key, show = key, className = "" }) => element("td", { className }, show(row)));
      const node = Object.assign(element("tr", { className: row === selected ? "selected" : "" }, cells), { row });
      node.classList.toggle("opens", Boolean(open));
      // A link looks after itself, and selecting text is no click.
      if (open) node.onclick = ({ target }) => void (target.closest("a") || String(getSelection()) || open(row));
      return node;
    }
    const body = element("tbody");
    const save = element("button", { onclick: () => download(id, used, sorted) }, "Download CSV");
    const footer = paged(body, sorted, 200, line, save);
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
const addressOf = (run) => `#run=${encodeURIComponent(run.experiment_id)}`;
const runLink = (run, text = timeText(run.time)) => element("a", { href: addressOf(run), onclick: () => showRun(run) }, text);
const startedColumn = (runOf) => ({
  label: "Started", key: (row) => runOf(row).time, show: (row) => runLink(runOf(row)),
  fields: { Started: (row) => runOf(row).started, Id: (row) => runOf(row).experiment_id },
});

const drawRuns = sortableTable("run-table", [
  startedColumn((run) => run),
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
], { label: "Started", sign: -1 }, openRun);

function filterRuns() {
  const matches = searcher("run-search");
  drawRuns(runs.filter((run) =>
    run.types.some((type) => chosen("run-type", type)) && chosen("run-backend", run.backend) &&
    ["", ...run.gates].some((gate) => chosen("run-gate", gate)) && chosen("run-status", statusOf(run)) &&
    matches(run.experiment_id, timeText(run.time), run.types, run.backend, qubitText(run.qubits), run.tags, run.notes, run.verdict)));
}

// The selected run

const valueColumn = {
  label: "Value", key: (row) => row.value, show: valueText,
  fields: { Value: (row) => row.value, Error: (row) => row.std_dev, Unit: (row) => row.unit },
};
const qualityColumn = { label: "Quality", key: (row) => row.quality, show: (row) => pill(row.quality, row.quality) };
const reasonColumn = { label: "Reason", key: (row) => row.reason, className: "text", optional: true };
const twoDigits = (value) => (isNumber(value) ? String(Number(value.toPrecision(2))) : value);

// Each extra of the rows in view is a column: the most telling first, and sentences last.
const FIRST_EXTRAS = ["systematic_error", "lower", "upper", "learnable", "estimator"];
function extraColumns(rows) {
  const names = new Set([...FIRST_EXTRAS, ...rows.flatMap((row) => Object.keys(row.extra))]);
  const columns = [...names].map((name) => {
    const key = (row) => (Object.hasOwn(row.extra, name) ? row.extra[name] : undefined);
    const long = rows.some((row) => key(row)?.length > 40);
    const className = long ? "long" : rows.some((row) => isNumber(key(row))) ? "number" : "";
    const rounded = name.endsWith("_error") ? twoDigits : shortNumber;
    return { label: name, key, show: (row) => rounded(key(row)), className, optional: true };
  });
  return columns.sort((a, b) => (a.className === "long") - (b.className === "long"));
}

const drawResults = sortableTable("result-table", (rows) => [
  { label: "Name", key: (row) => row.name,
    show: (row) => (hasHistory(row) ? link(row.name, () => openHistory(row)) : row.name) },
  { label: "Qubits", key: (row) => qubitText(row.qubits) },
  { label: "Gate", key: (row) => row.gate, optional: true },
  { label: "Pauli", key: (row) => row.pauli, optional: true },
  { label: "Cause", key: (row) => row.cause, optional: true },
  valueColumn, qualityColumn, reasonColumn,
  { label: "Assumption", key: (row) => row.assumption, optional: true },
  ...extraColumns(rows),
]);

const measuredColumn = (label, name) => ({
  label, key: (pair) => pair[name], optional: true,
  show: (pair) => valueText({ value: pair[name], std_dev: pair[`${name}_error`] }),
  fields: { [label]: (pair) => pair[name], [`${label} error`]: (pair) => pair[`${name}_error`] },
});
const numberColumn = (label, name) =>
  ({ label, key: (pair) => pair[name], show: (pair) => twoDigits(pair[name]), className: "number", optional: true });

const drawPairs = sortableTable("pair-table", [
  { label: "Qubits", key: (pair) => qubitText(pair.qubits) },
  { label: "Gate", key: (pair) => pair.gate },
  qualityColumn,
  { ...measuredColumn("Gate error", "gate_error"), optional: true },
  measuredColumn("Infidelity", "process_infidelity"),
  { label: "Clearest split", key: (pair) => pair.pair, optional: true },
  measuredColumn("Asymmetry", "pair_asymmetry"),
  numberColumn("Statistical error", "statistical_error"), numberColumn("Systematic error", "systematic_error"),
  numberColumn("Misreads, 1st", "readout_error_0"), numberColumn("Misreads, 2nd", "readout_error_1"),
  numberColumn("Gate leaks, 1st", "gate_leakage_rate_0"), numberColumn("Gate leaks, 2nd", "gate_leakage_rate_1"),
  numberColumn("Leaks, 1st", "leakage_rate_0"), numberColumn("Leaks, 2nd", "leakage_rate_1"),
  reasonColumn,
], {}, (pair) => {
  byId("result-search").value = qubitText(pair.qubits);
  filterResults();
  byId("results").scrollIntoView();
});

const drawChanges = sortableTable("change-table", [
  { label: "Name", key: (row) => row.name },
  { label: "Qubits", key: (row) => qubitText(row.qubits) },
  { label: "Pauli", key: (row) => row.pauli, optional: true },
  { label: "Cause", key: (row) => row.cause, optional: true },
  ...["Before", "After"].map((label) => ({ label, className: "number",
    key: (row) => row[label.toLowerCase()], show: (row) => row[label.toLowerCase()].toPrecision(5) })),
  measuredColumn("Change", "change"),
]);

function showChanges({ since }) {
  byId("changes").hidden = !since;
  if (!since) return;
  const before = runs.find((run) => run.experiment_id === since.run);
  byId("change-count").replaceChildren(
    `${since.changes.length} of ${since.shared} shared results changed significantly since `,
    runLink(before, `the run of ${timeText(before.time)}`), ".");
  byId("change-table").hidden = !since.changes.length;
  drawChanges(since.changes);
}

function filterResults() {
  const matches = searcher("result-search");
  drawResults(selected.rows.filter((row) =>
    chosen("result-name", row.name) && chosen("result-quality", row.quality) &&
    chosen("result-gate", row.gate) && chosen("result-assumption", row.assumption) &&
    matches(row.name, qubitText(row.qubits), row.gate, row.pauli, row.cause, row.reason)));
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
    ["Link", [runLink(run, run.experiment_id)]], ["Backend", run.backend], ["Qubits", qubitText(run.qubits)],
    ["Tags", run.tags.map((tag) => pill(tag))], ["Notes", run.notes], ["Verdict", run.verdict],
    ...run.children.map((child) =>
      [`${child.experiment_type} ${qubitText(child.qubits)}`, [...child.tags.map((tag) => pill(tag)), child.notes]]),
  ].filter(([, value]) => value?.length);
  byId("run-facts").replaceChildren(
    run.complete ? "" : element("p", { className: "warning" }, `This run is incomplete. Not saved: ${run.missing}.`),
    element("dl", {}, facts.flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)])));
  byId("answer").replaceChildren(...run.answer.flatMap(([topic, text]) => [element("dt", {}, topic), element("dd", {}, text)]));
  showChanges(run);
  offer("result-name", run.rows.map((row) => row.name));
  for (const name of ["gate", "assumption", "quality"]) offer(`result-${name}`, run.rows.map((row) => row[name]));
  byId("pairs").hidden = !run.pairs.length;
  drawPairs(run.pairs);
  byId("result-search").value = byId("figure-search").value = "";
  showReasons();
  filterResults();
  filterFigures();
}

function showRun(run) {
  if (run !== selected) selectRun(run);
  byId("no-such-run").hidden = true;
  byId("run").scrollIntoView();
}

function openRun(run) {
  showRun(run);
  location.hash = addressOf(run);
}

function followAddress() {
  if (!location.hash.startsWith("#run=")) return;
  const run = runs.find((run) => addressOf(run) === location.hash);
  if (run) return showRun(run);
  Object.assign(byId("no-such-run"), { hidden: false, textContent: `This report has no run ${location.hash.slice(5)}.` });
}

// History. Results are in one series only if they agree in every one of these.

const SERIES = {
  Backend: (row) => row.backend, Qubits: (row) => qubitText(row.qubits), Quantity: (row) => row.name,
  Experiment: (row) => row.experiment_type, Gate: (row) => row.gate, Pauli: (row) => row.pauli,
  Cause: (row) => row.cause, Assumption: (row) => row.assumption,
};
const hasHistory = (row) => row.run.complete && (isNumber(row.value) || row.value === "nan");
const seriesOf = (row) => Object.fromEntries(Object.entries(SERIES).map(([label, key]) => [label, String(key(row) ?? "")]));

const drawPoints = sortableTable("history-table", [
  startedColumn((row) => row.run),
  valueColumn, qualityColumn,
  { label: "Estimator", key: (row) => row.extra.estimator, optional: true },
  reasonColumn,
], { label: "Started", sign: -1 }, (row) => openRun(row.run));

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
  run.gates = distinct(run.rows.map((row) => row.gate));
  for (const row of run.rows) row.run = run;
}
const allRows = runs.flatMap((run) => run.rows);
const historyRows = allRows.filter(hasHistory);

document.title = `Experiment results: ${title}`;
byId("summary").textContent =
  `${title} · ${counted(runs.length, "run")} · ${counted(allRows.length, "result")} · local times`;
offer("run-type", runs.flatMap((run) => run.types));
offer("run-backend", runs.map((run) => run.backend));
offer("run-gate", runs.flatMap((run) => run.gates));
offer("run-status", runs.map(statusOf));
for (const id of ["run-search", "run-type", "run-backend", "run-gate", "run-status"]) byId(id).oninput = filterRuns;
for (const id of ["result-search", "result-name", "result-gate", "result-assumption", "result-quality"]) byId(id).oninput = filterResults;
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
addEventListener("hashchange", followAddress);
followAddress();
