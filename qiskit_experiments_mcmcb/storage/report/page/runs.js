// The list of runs, and its filters.

const tagsOf = (run) => [...run.tags, ...run.children.flatMap((child) => child.tags)];
function kindOf(run) {
  if (run.origins.length > 1) return "pooled";
  return run.origins[0] === run.experiment_id ? "" : "re-analysis";
}

const RUN_COLUMNS = [
  startedColumn((run) => run),
  { label: "Id", key: (run) => run.experiment_id, show: (run) => run.experiment_id.slice(0, 8), fields: {} },
  { ...textColumn("Experiment", "experiment_type"),
    show: (run) => [run.experiment_type, kindOf(run) && element("div", {}, pill(kindOf(run)))] },
  textColumn("Device", "device"), qubitColumn,
  textColumn("Results", "results", "number"), textColumn("Bad", "bad", "number"),
  { ...textColumn("Status", "status"), show: (run) => verdictPill(run.status) },
  textColumn("Verdict", "verdict", "text"),
  { label: "Tags", key: (run) => run.tags.join("; "), show: (run) => run.tags.map((tag) => pill(tag)), className: "text" },
  { ...textColumn("Notes", "notes", "text"), show: ({ notes }) => (notes?.length > 120 ? `${notes.slice(0, 120)}…` : notes) },
];

function filteredRuns() {
  const [isTag, isType, isDevice, isGate, isStatus] = ["tag", "type", "backend", "gate", "status"].map(matcher);
  const [qubits, holds] = [chosenQubits("qubits"), searcher("search")];
  const [since, until, start] = [chosen("since"), chosen("until"), chosen("search").trim().toLowerCase()];
  return runs.filter((run) => {
    const day = timeText(run.started).slice(0, 10);
    const isNamed = start.length > 3 && run.experiment_id.startsWith(start);
    return isTag(...tagsOf(run)) && isType(...run.types) && isDevice(run.device) && isGate(...run.gates) &&
      isStatus(run.status) && qubits.every((qubit) => run.qubits.includes(qubit)) &&
      day >= since && (!until || day <= until) && (isNamed || holds(run.notes, run.verdict, ...tagsOf(run)));
  });
}

function runsView() {
  const list = element("div");
  function draw() {
    const newestFirst = filteredRuns().reverse();
    fill(list, table("runs", RUN_COLUMNS, newestFirst, { order: { label: "Started", sign: -1 }, opens: true }));
    fitTables();
  }
  draw();
  const offer = (key, text, values) => filterMenu(key, text, runs.flatMap(values), draw);
  return [element("h1", {}, "Runs"), section("all-runs", "", controls(
    qubitField("qubits", draw), offer("tag", "Tag", tagsOf),
    filterField("since", "From", { type: "date" }, draw), filterField("until", "To", { type: "date" }, draw),
    offer("type", "Experiment", (run) => run.types), offer("backend", "Device", (run) => run.device),
    offer("gate", "Gate", (run) => run.gates), offer("status", "Status", (run) => run.status),
    filterField("search", "Search", { placeholder: "Id, note or verdict" }, draw),
  ), list)];
}
