// Show the view that the address names, and keep the header, the focus and the scroll in step.

function chosenView() {
  if (chosen("view")) return chosen("view");
  if (chosen("run")) return chosen("coupler") ? "coupler" : "run";
  return devices.some((device) => device.couplers.length) ? "device" : "runs";
}

function contentOf(view) {
  if (!runs.length) return paragraph("lead", "This report has no runs.");
  if (view === "runs") return runsView();
  if (view === "history") return historyView();
  if (view !== "run" && view !== "coupler") return deviceView();
  const run = chosenRun();
  if (run) return view === "run" ? runView(run) : couplerView(run);
  const problem = runsNamed(chosen("run")).length ? "several runs that begin with" : "no run";
  return [paragraph("warning", `This report has ${problem} ${chosen("run")}.`), runsView()];
}

function drawHeader(view) {
  const run = chosenRun();
  const tabs = [
    ["device", "Device"], ["runs", "Runs"], ["history", "History"], run && ["run", `Run ${run.experiment_id.slice(0, 8)}`],
    run && chosen("coupler") && ["coupler", `Coupler ${qubitText(chosenQubits("coupler"))}`],
  ].filter(Boolean);
  fill(byId("views"), tabs.map(([name, text]) =>
    Object.assign(link({ view: name }, text), { ariaCurrent: name === view ? "page" : null })));
}

let latestDrawing = 0;
// Draw the view, and then `settle` the focus and the scroll, unless the reader has moved on.
async function drawView(settle) {
  const [drawing, view, main] = [++latestDrawing, chosenView(), byId("view")];
  main.ariaBusy = "true";
  drawHeader(view);
  const content = await Promise.resolve(view).then(contentOf).catch((error) => {
    reportError(error);
    return paragraph("warning", `This view cannot be shown: ${error.message}`);
  });
  if (drawing !== latestDrawing) return;
  fill(main, content);
  fitTables();
  document.title = `${main.querySelector("h1")?.textContent ?? "Experiment results"} · ${title}`;
  settle();
  main.ariaBusy = "false";
}

const scrolledTo = new Map();
history.scrollRestoration = "manual";
addEventListener("hashchange", ({ oldURL, newURL }) => {
  scrolledTo.set(oldURL, scrollY);
  byId("enlarged").close();
  drawView(() => {
    byId("view").focus({ preventScroll: true });
    scrollTo(0, scrolledTo.get(newURL) ?? 0);
  });
});
addEventListener("choice", () => {
  const [focused, position] = [document.activeElement.id, scrollY];
  drawView(() => {
    byId(focused)?.focus({ preventScroll: true });
    scrollTo(0, position);
  });
});
addEventListener("resize", fitTables);

const resultCount = runs.reduce((sum, run) => sum + run.results, 0);
byId("summary").textContent = `${title} · ${counted(runs.length, "run")} · ${counted(resultCount, "result")} · local times`;
drawView(() => performance.mark("first view"));
