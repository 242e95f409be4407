// What changed since a baseline. The verdicts, sentences and errors are those of `mcmcb compare`.

const TRENDS = ["worse", "turned bad", "better", "changed", "not judged", "unchanged"];

// Each finding has its `qubits`, `trend` and `sentence`. `linkTo` makes the link of its qubits.
function findingList(findings, linkTo) {
  const notable = findings.filter(({ trend }) => trend !== "unchanged");
  notable.sort((a, b) => TRENDS.indexOf(a.trend) - TRENDS.indexOf(b.trend));
  const list = element("ul", { className: "findings" });
  const item = (finding) => element("li", {}, verdictPill(finding.trend),
    element("span", {}, "On ", link(linkTo(finding), placeTitle(finding.qubits)), `, ${finding.sentence}`));
  return notable.length > 0 && [list, paged(list, notable, 6, item)];
}

function changeTable(id, rows) {
  const side = (text, name) => ({
    label: text, className: "number", key: (row) => row[name],
    show: (row) => (isNumber(row[name]) && row.change_error > 0
      ? row[name].toFixed(decimalsFor(row.change_error, 2)) : measuredText(row[name])),
  });
  const change = {
    label: "Change", className: "number", key: (row) => row.change,
    show: (row) => measuredText(row.change, row.change_error),
    fields: { Change: (row) => row.change, Error: (row) => row.change_error },
  };
  return table(id, [
    textColumn("Name", "name"), qubitColumn, textColumn("Gate", "gate"), textColumn("Pauli", "pauli"), textColumn("Cause", "cause"),
    side("Before", "before"), side("After", "after"), change, textColumn("Reason", "reason", "text"),
  ], rows, { pageSize: 50 });
}

function baselineText(baseline, run) {
  const other = runById.get(baseline.id);
  const role = baseline.usual ? "the run before" : run.origins.includes(baseline.id) && "the same shots";
  return present([timeText(baseline.started), baseline.id.slice(0, 8), role || (other && fewQubits(other.qubits))]).join(" · ");
}

// The changes of a whole run, or of one coupler's `qubits`.
async function changeSection(run, qubits) {
  const wanted = chosen("baseline");
  const baseline = run.baselines.find(({ id, usual }) => (wanted ? id.startsWith(wanted) : usual));
  const options = run.baselines.map((other) => [other.id, baselineText(other, run)]);
  if (!baseline) options.unshift(["", "None"]);
  const choice = run.baselines.length > 0 &&
    controls(menu("baseline", "Compared with", options, baseline?.id ?? "", (id) => choose({ baseline: id })));
  if (!baseline) {
    const command = `mcmcb compare ${title} ${wanted} ${run.experiment_id.slice(0, 8)}`;
    const why = wanted ? `This report lacks that comparison; try: ${command}` : "No earlier run measured the same.";
    return section("changes", "Changes", choice, paragraph(wanted ? "warning" : "quiet", why));
  }

  const { headline, findings, rows } = await block(baseline.block);
  const notable = rowsOf(rows, (on) => !qubits || isWithin(on, qubits));
  const own = qubits && findings.find((finding) => placeOf(finding.qubits) === placeOf(qubits));
  const words = qubits
    ? paragraph("lead", own ? [verdictPill(own.trend), element("span", {}, `On ${placeTitle(qubits)}, ${own.sentence}`)]
      : "That run did not measure this gate.")
    : [paragraph("lead", headline), findingList(findings, (finding) => ({ ...toFinding(run, finding), baseline: wanted }))];
  const tables = [["changed", "that changed", true], ["unjudged", "that cannot be judged", false]].map(([id, text, significant]) => {
    const found = notable.filter((row) => row.significant === significant);
    const node = found.length > 0 && folded(`${counted(found.length, "result")} ${text}`, changeTable(id, found));
    return node && Object.assign(node, { ontoggle: fitTables });
  });
  return section("changes", "Changes", choice, words, tables);
}

const toFinding = (run, { qubits }) =>
  (qubits.length === 2 ? toCoupler(run, qubits) : { ...toRun(run), on: qubitText(qubits) });
