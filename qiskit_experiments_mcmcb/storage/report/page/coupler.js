// One coupler in one run: its answer and budget, what changed, its history, figures and results.

// Draw a chart for each benchmark that has such results on the pair itself.
function pairCharts(rows, name, draw) {
  const own = rows.filter((row) => row.name === name && row.qubits.length === 2 && row.gate_index === undefined);
  const groups = [...grouped(own, (row) => row.benchmark).values()];
  return groups.map((found) => draw(found, `${found[0].gate ?? "gate"} on ${placeTitle(found[0].qubits)}`));
}

async function couplerView(run) {
  const qubits = chosenQubits("coupler").sort(compare);
  const { answers, pairs, figures } = await block(run.details);
  const isHere = (on) => placeOf(on) === placeOf(qubits);
  const rows = await resultsOf(run, (on) => isWithin(on, qubits));
  const answer = answers.find(([on]) => isHere(on))?.[1] ?? [];
  const flaw = pairs.find((pair) => isHere(pair.qubits) && pair.reason);

  const budget = present(pairCharts(rows, "gate_error_part", (parts, gate) =>
    labelledChart(`Error budget of the ${gate}`, parts, "cause", "Cause", "Average infidelity", { bars: true })));
  // A survey stores no figures of its couplers, unless it is told to.
  const stored = figures.filter((one) => isWithin(one.qubits, qubits));
  const lacks = (kind) => !stored.some(({ name }) => name.startsWith(kind));
  const charts = [
    lacks("fidelities") && pairCharts(rows, "pauli_fidelity", (found, gate) =>
      labelledChart(`Fidelities of the dressed ${gate}`, found, "pauli", "Pauli", "Pauli fidelity")),
    lacks("error_rates") && pairCharts(rows, "pauli_error_rate", (found, gate) => labelledChart(`Pauli errors of the dressed ${gate}`,
      found.filter((row) => row.pauli !== "II"), "pauli", "Pauli error", "Probability", { bars: true })),
  ];
  const history = section("history", "History", await historyPanel(deviceNamed(run.device), qubits));
  const answerSection = answer.length > 0 && section("answer", "The answer", definitions(answer));
  const changes = await changeSection(run, qubits);
  return [
    element("h1", {}, `Coupler ${qubitText(qubits)}`),
    paragraph("lead", `${run.device}, as measured by `, runLink(run, runTitle(run)), "."),
    flaw && paragraph("warning", `This coupler is ${flaw.quality}: ${flaw.reason}`),
    !flaw && !rows.length && paragraph("warning", "This run has no results on these qubits."),
    columns(answerSection, element("div", {}, changes, budget.length > 0 && section("budget", "", budget))),
    history, figureSection(charts, stored), resultSection(rows, (row) => toHistory(run, row)),
  ];
}
