// One quantity over time. Results are in one series only if they agree in every menu.

// Only a CZ is the same gate in either order of its qubits, and no Pauli's label is.
const inOrder = (row) => (placeOf(row.qubits) === row.qubits.join(",") ? "" : ` on ${qubitText(row.qubits)}`);
function gateOf(row) {
  const index = row.gate_index === undefined ? "" : `, gate ${row.gate_index}`;
  const dressed = row.includes_layer ? " with single-qubit gates" : "";
  return row.gate && `${row.gate}${row.gate === "cz" ? "" : inOrder(row)}${index}${dressed}`;
}
// A qubit is measured anew in the benchmark of each of its gates, alone or in a survey.
function sourceOf(row) {
  if (!row.benchmark) return row.experiment_type;
  return row.qubits.length === 1 ? String(row.benchmark).replace(/ #\w+$/, "") : "";
}

// By their keys in the address: the menus' labels, and what each reads of a result.
const SERIES = {
  place: ["Qubits", (row) => placeOf(row.qubits)],
  quantity: ["Quantity", (row) => row.name],
  pauli: ["Pauli", (row) => row.pauli && row.pauli + inOrder(row)],
  cause: ["Cause", (row) => row.cause],
  depth: ["Depth", (row) => row.name === "kept_fraction" ? row.depth : ""],
  with_gate: ["Gate", gateOf],
  source: ["Measured in", sourceOf],
  read: ["Qubits read", (row) => row.measured_qubits],
  assuming: ["Assumption", (row) => row.assumption],
};
const SERIES_KEYS = Object.keys(SERIES);
// These say how a quantity was measured. A change in an earlier menu leaves them to the longest series.
const CIRCUMSTANCES = ["with_gate", "source", "read", "assuming"];
const NONE = "none";
const seriesOf = (row) => Object.fromEntries(SERIES_KEYS.map((key) => [key, String(SERIES[key][1](row) || NONE)]));
const toHistory = (run, row) => ({ view: "history", device: run.device, ...seriesOf(row) });

// A Pauli error's rate names no assumption, but one with a systematic error rests on its fidelities'.
function pointsOf(run, rows) {
  const assumed = new Map(rows.filter((row) => row.assumption).map((row) => [row.benchmark, row.assumption]));
  const inherits = (row) => /^pauli_\w+_rate$/.test(row.name) && row.systematic_error !== 0;
  return rows.map((row) => ({ assumption: inherits(row) && assumed.get(row.benchmark), ...row, run }));
}

// Return every series on some qubits, with one point for each measurement: its last analysis.
async function seriesWithin(device, qubits) {
  const own = runs.filter((run) => run.device === device.name && run.complete && run.origins.length === 1);
  const wanted = (on) => on.every((qubit) => qubits.includes(qubit)) && on.length > 0 === qubits.length > 0;
  const found = await Promise.all(own.map(async (run) => pointsOf(run, await resultsOf(run, wanted))));
  const rows = found.flat().filter((row) => isNumber(row.value) || row.value === "nan");
  return [...grouped(rows, (row) => JSON.stringify(seriesOf(row))).values()].map((all) => {
    const points = [...grouped(all, (row) => row.run.origins[0]).values()].flatMap((analyses) => {
      const { run } = analyses.find((row) => row.run.current) ?? analyses.at(-1);
      return analyses.filter((row) => row.run === run);
    });
    return { choices: seriesOf(all[0]), points };
  });
}

// The longest series that has as many of the choices in the address as any has, in the menus' order.
function chosenSeries(series, place) {
  const usual = { place: [place], quantity: ["gate_error", "pauli_fidelity"] };
  for (const key of SERIES_KEYS) {
    const having = (value) => series.filter(({ choices }) => choices[key] === value);
    series = [chosen(key), ...(usual[key] ?? [])].map(having).find((found) => found.length) ?? series;
  }
  const latest = ({ points }) => Date.parse(points.at(-1).run.started);
  return series.sort((a, b) => b.points.length - a.points.length || latest(b) - latest(a))[0];
}

// Each menu offers what the menus before it leave, but that of the qubits offers the `places`.
function seriesMenus(series, shown, places) {
  return SERIES_KEYS.map((key, position) => {
    const values = key === "place" ? places : distinct(series.map(({ choices }) => choices[key]));
    series = series.filter(({ choices }) => choices[key] === shown[key]);
    const later = CIRCUMSTANCES.filter((other) => SERIES_KEYS.indexOf(other) > position);
    const text = (value) => (key === "place" ? fewQubits(value.split(",")) : value);
    const onchange = (value) => choose({ ...shown, ...cleared(later), [key]: value });
    return values.some((value) => value !== NONE) &&
      menu(`history-${key}`, SERIES[key][0], values.map((value) => [value, text(value)]), shown[key], onchange);
  });
}

const AXIS_TITLES = { gate_error: "Average infidelity", gate_error_part: "Average infidelity", crosstalk: "Average infidelity" };

// The history of a quantity on some `qubits` or within them. `places` are the others on offer.
async function historyPanel(device, qubits, places) {
  const series = await seriesWithin(device, qubits);
  const shown = chosenSeries(series, placeOf(qubits) || NONE);
  const offered = places ?? distinct(series.map(({ choices }) => choices.place));
  if (!shown) {
    const options = offered.map((place) => [place, place]);
    return [controls(menu("history-place", "Qubits", options, placeOf(qubits), (place) => choose({ place }))),
      paragraph("quiet", "No complete run has a number on these qubits.")];
  }
  const { choices, points } = shown;
  const [first] = points;
  const heading = present([first.name, first.pauli, first.cause, first.qubits.length > 0 && `on ${placeTitle(first.qubits)}`]).join(" ");
  const axis = Object.hasOwn(AXIS_TITLES, first.name) ? AXIS_TITLES[first.name] : first.name;
  return [controls(seriesMenus(series, choices, offered)), columns(
    timeChart(heading, points, unitOf(first) ? `${axis} (${unitOf(first)})` : axis),
    table("points", [
      startedColumn((point) => point.run), measuredColumn("Value", "value", points, "std_dev"),
      numberColumn("Systematic error", "systematic_error", points), qualityColumn, textColumn("Reason", "reason", "text"),
    ], points, { order: { label: "Started", sign: -1 }, opens: true, pageSize: 10 }))];
}

const startedColumn = (runOf, text = "Started") => ({
  label: text, key: (row) => Date.parse(runOf(row).started), show: (row) => runLink(runOf(row)),
  fields: { [text]: (row) => runOf(row).started, Id: (row) => runOf(row).experiment_id },
});

async function historyView() {
  const device = chosenDevice();
  const name = (qubits) => placeOf(qubits) || NONE;
  const near = [chosenRun(), worstFirst(device.couplers)[0]].filter(Boolean).map(({ qubits }) => name(qubits));
  const usual = [chosen("place"), chosen("coupler"), ...near];
  const qubits = usual.map((place) => device.places.find((on) => name(on) === place)).find(Boolean) ??
    device.places.find((on) => on.length === 2) ?? device.places[0] ?? [];
  return [
    element("h1", {}, `History of ${device.name}`), devices.length > 1 && controls(deviceMenu(device)),
    section("history", "", await historyPanel(device, qubits, device.places.map(name))),
  ];
}
