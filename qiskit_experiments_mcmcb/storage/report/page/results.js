// The tables of a run's results, of its gates, and of the reasons why some results are bad.

const UNITS = { idle_rate: "/s", coherent_angle: "rad" };
const unitOf = (row) => row.unit ?? (Object.hasOwn(UNITS, row.name) ? UNITS[row.name] : undefined);

const valueColumn = {
  label: "Value", className: "number", key: (row) => row.value,
  show(row) {
    const text = present([measuredText(row.value, row.std_dev), isNumber(row.value) && unitOf(row)]).join(" ");
    return text.length > 40 ? element("div", { style: "white-space: normal; overflow-wrap: anywhere" }, text) : text;
  },
  fields: { Value: (row) => row.value, Error: (row) => row.std_dev, Unit: unitOf },
};

// `historyOf` gives the choices in the address that show a result's history.
function resultSection(rows, historyOf) {
  const name = (row) => (isNumber(row.value) ? link(historyOf(row), row.name) : row.name);
  const named = ["name", "qubits", "gate", "pauli", "cause", "value", "std_dev", "unit", "quality", "reason", "assumption"];
  const list = element("div");
  function draw() {
    const qubits = chosenQubits("on");
    const isOn = (on) => !qubits.length || (qubits.length === 1 ? on.includes(qubits[0]) : isWithin(on, qubits));
    const [isName, isGate, isAssumption, isQuality] = ["name", "of_gate", "assumption", "quality"].map(matcher);
    const holds = searcher("find");
    const kept = rows.filter((row) => isOn(row.qubits) && isName(row.name) && isGate(row.gate) &&
      isAssumption(row.assumption) && isQuality(row.quality) && holds(row.name, row.pauli, row.cause, row.reason, row.note));
    fill(list, table("results", [
      { ...textColumn("Name", "name"), show: name }, qubitColumn,
      textColumn("Gate", "gate"), textColumn("Pauli", "pauli"), textColumn("Cause", "cause"), valueColumn,
      numberColumn("Systematic error", "systematic_error", kept), qualityColumn,
      textColumn("Reason", "reason", "text"), textColumn("Assumption", "assumption"),
      moreColumn(kept, [...named, "systematic_error"]),
    ], kept));
    fitTables();
  }
  draw();
  const offer = (key, text, column) => filterMenu(key, text, rows.map((row) => row[column]), draw);
  return rows.length > 0 && section("all-results", counted(rows.length, "result"),
    controls(qubitField("on", draw), offer("name", "Name", "name"), offer("of_gate", "Gate", "gate"),
      offer("assumption", "Assumption", "assumption"), offer("quality", "Quality", "quality"),
      filterField("find", "Search", { placeholder: "Pauli, reason or note" }, draw)),
    list);
}

const GATE_ERROR = "Gate error (average infidelity)";
function gateErrorColumn(pairs) {
  const column = measuredColumn(GATE_ERROR, "gate_error", pairs);
  const star = (pair) => (pair.includes_layer && isNumber(pair.gate_error) ? "* " : "");
  return { ...column, show: (pair) => star(pair) + column.show(pair) || (pair.quality === "bad" && "no good value") };
}
const starNote = (pairs) => pairs.some((pair) => pair.includes_layer) &&
  paragraph("caption", "* This error includes the single-qubit gates, which the run did not measure apart.");

// The rows of `survey_table`, the worst first.
function pairTable(id, pairs, runOf, ...more) {
  const measured = [
    ["Cross-talk (average infidelity)", "crosstalk"], ["Dressed gate (process infidelity)", "process_infidelity"],
  ];
  const shown = ["gate_error", ...measured.map(([, name]) => name)].flatMap((name) => [name, `${name}_error`]);
  return [table(id, [
    { ...qubitColumn, show: (pair) => couplerLink(runOf(pair), pair.qubits) },
    textColumn("Gate", "gate"), textColumn("Layer", "layer"), gateErrorColumn(pairs),
    ...measured.map(([text, name]) => measuredColumn(text, name, pairs)),
    qualityColumn, textColumn("Reason", "reason", "text"), ...more,
    moreColumn(pairs, [...shown, "qubits", "gate", "layer", "quality", "reason"]),
  ], pairs, { order: { label: GATE_ERROR, sign: -1 }, opens: true, pageSize: 30 }), starNote(pairs)];
}

function reasonSection(rows) {
  const groups = grouped(rows.filter((row) => row.quality === "bad"), (row) => String(row.reason ?? "No reason was recorded."));
  return groups.size > 0 && section("doubts", "Why results are bad", table("reasons", [
    { label: "Reason", key: ([reason]) => reason, className: "text" },
    { label: "Results", key: ([, bad]) => bad.length, className: "number" },
    { label: "Qubits", key: ([, bad]) => distinct(bad.map((row) => fewQubits(row.qubits))).join("; "), className: "text" },
  ], [...groups], { order: { label: "Results", sign: -1 }, pageSize: 10 }));
}
