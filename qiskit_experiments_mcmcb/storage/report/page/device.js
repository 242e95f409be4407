// The first screen: a device as it was last measured, its worst couplers, and what changed.

function deviceLead(device, worst) {
  const dates = distinct(device.couplers.map((pair) => timeText(runById.get(pair.run).started).slice(0, 10)));
  const when = dates.length > 1 ? `between ${dates[0]} and ${dates.at(-1)}` : `on ${dates[0]}`;
  const measured = device.couplers.filter((pair) => pair.quality !== "skipped");
  const middle = median(worst.map((pair) => pair.gate_error));
  const lacking = device.couplers.length - worst.length;
  return paragraph("lead", present([
    `${counted(measured.length, "coupler")}, last measured ${when}.`,
    worst.length > 2 && `The median gate error is ${middle.toFixed(decimalsFor(middle, 2))}.`,
    lacking > 0 && `${counted(lacking, "coupler")} ${lacking > 1 ? "have" : "has"} no good gate error.`,
  ]).join(" "));
}

function deviceChanges({ findings }) {
  const counts = grouped(findings, (finding) => finding.trend);
  const tally = TRENDS.filter((trend) => counts.has(trend)).map((trend) => pill(`${counts.get(trend).length} ${trend}`, TONES[trend]));
  return section("device-changes", "Since the run before",
    findings.length ? paragraph("", tally) : paragraph("quiet", "Nothing here has an earlier run to be compared with."),
    findingList(findings, (finding) => toFinding(runById.get(finding.run), finding)));
}

async function deviceView() {
  const device = chosenDevice();
  const heading = [element("h1", {}, device.name), devices.length > 1 && controls(deviceMenu(device))];
  if (!device.couplers.length) {
    const run = runs.findLast((other) => other.device === device.name);
    const { answer } = await block(run.details);
    return [heading, paragraph("lead", "No two-qubit gate of this device has been benchmarked."),
      section("answer", "The latest run", paragraph("", runLink(run, runTitle(run))), definitions(answer)), deviceChanges(device)];
  }
  const trends = new Map(device.findings.map((finding) => [placeOf(finding.qubits), finding.trend]));
  const trendOf = (pair) => trends.get(placeOf(pair.qubits));
  const runOf = (pair) => runById.get(pair.run);
  const worst = worstFirst(device.couplers);
  // A gate that is too noisy to be learned has no error to be ranked by.
  const unranked = device.couplers.filter((pair) => pair.quality === "bad" && !isNumber(pair.gate_error));
  const named = [...unranked.slice(0, 2), ...worst].slice(0, 5);
  const trendColumn = { label: "Since the run before", key: trendOf, show: (pair) => trendOf(pair) && verdictPill(trendOf(pair)) };
  const worstSection = named.length > 0 && section("worst", "The worst couplers", table("worst-couplers", [
    { ...qubitColumn, show: (pair) => couplerLink(runOf(pair), pair.qubits) }, gateErrorColumn(named), trendColumn,
  ], named, { opens: true }), starNote(named));
  return [
    heading, deviceLead(device, worst),
    columns(section("map", "", deviceMap(device, trendOf)), element("div", {}, worstSection, deviceChanges(device))),
    section("all-couplers", "Every coupler", pairTable("couplers", device.couplers, runOf, trendColumn, startedColumn(runOf, "Measured"))),
  ];
}

const runTitle = (run) => `${run.experiment_type || "Run"}, ${timeText(run.started)}`;
