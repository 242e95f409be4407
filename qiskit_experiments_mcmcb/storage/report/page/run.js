// One run: its answer, what changed, its options, and its gates, figures and results.

function factSection(run, facts) {
  const options = facts.filter(([name]) => name === "options");
  const many = options.length > 3;
  // The heading has the start, in the reader's time zone.
  const rest = facts.filter(([name]) => name !== "started" && !(many && name === "options"));
  const ofChildren = run.children.map((child) =>
    [`${child.experiment_type} on ${fewQubits(child.qubits)}`, [child.tags.map((tag) => pill(tag)), child.notes]]);
  return section("facts", "Protocol and options",
    definitions([...rest, ["qubits", qubitText(run.qubits)], ...ofChildren]),
    many && folded(`${options.length} sets of options`, definitions(options)));
}

function originNote(run) {
  const others = runs.filter((other) => other !== run && other.origins.some((id) => run.origins.includes(id)));
  const named = others.map((other, k) => [k ? ", " : "", runLink(other, other.experiment_id.slice(0, 8))]);
  const opening = run.origins.length > 1 ? "This run pools the shots of " : "The same shots are analysed in ";
  return others.length > 0 && paragraph("quiet", opening, named, ".");
}

async function runView(run) {
  const { facts, answer, pairs, figures } = await block(run.details);
  const rows = await resultsOf(run);
  const answerSection = answer.length > 0 && section("answer", "The answer", definitions(answer));
  const changes = (answer.length > 0 || run.baselines.length > 0) && (await changeSection(run));
  return [
    element("h1", {}, runTitle(run)), originNote(run),
    !run.complete && paragraph("warning", `This run is incomplete. Not saved: ${run.missing}.`),
    answerSection ? columns(answerSection, changes) : changes, factSection(run, facts),
    pairs.length > 0 && section("gates", "Couplers", pairTable("pairs", pairs, () => run)),
    reasonSection(rows), figureSection([], figures), resultSection(rows, (row) => toHistory(run, row)),
  ];
}
