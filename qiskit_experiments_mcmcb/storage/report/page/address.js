// All that the reader has chosen is in the address, so that links, Back and a reload keep it.

const chosen = (key) => new URLSearchParams(location.hash.slice(1)).get(key) ?? "";

// The present address with some choices changed. An empty choice is dropped.
function addressWith(changes) {
  const choices = new URLSearchParams(location.hash.slice(1));
  for (const [key, value] of Object.entries(changes)) {
    if (value) choices.set(key, value);
    else choices.delete(key);
  }
  return `#${String(choices).replaceAll("%2C", ",")}`;
}

// Change the address without a new step for Back.
const remember = (changes) => history.replaceState(null, "", addressWith(changes));

// The same, and draw the view again.
function choose(changes) {
  remember(changes);
  dispatchEvent(new Event("choice"));
}

// A link works out its address again when it is used, as a filter may have changed since.
function link(changes, ...children) {
  const node = element("a", { href: addressWith(changes) }, children);
  node.onclick = node.onfocus = node.onpointerenter = () => void (node.href = addressWith(changes));
  return node;
}

const RESULT_FILTERS = ["name", "on", "of_gate", "assumption", "quality", "find"];
const cleared = (keys) => Object.fromEntries(keys.map((key) => [key, ""]));
const toRun = (run) =>
  ({ view: "run", run: run.experiment_id, ...cleared(["coupler", "device", "place", "baseline", ...RESULT_FILTERS]) });
const toCoupler = (run, qubits) => ({ ...toRun(run), view: "coupler", coupler: placeOf(qubits) });
const runLink = (run, text = timeText(run.started)) => link(toRun(run), text);
const couplerLink = (run, qubits) => link(toCoupler(run, qubits), qubitText(qubits));
