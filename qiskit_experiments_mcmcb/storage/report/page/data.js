// The index, which is read at once, and the blocks of blocks.py, which are unpacked when needed.

const { title, runs, devices, notPlainText } = JSON.parse(byId("index").textContent);
const runById = new Map(runs.map((run) => [run.experiment_id, run]));
const pageIsRead = new Promise((done) => addEventListener("DOMContentLoaded", done));

async function blockBytes(number) {
  await pageIsRead;
  const text = atob(byId(`block-${number}`).textContent);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function readBlock(number) {
  await pageIsRead;
  const { type, textContent } = byId(`block-${number}`);
  return JSON.parse(type.endsWith("json") ? textContent : new TextDecoder().decode(await blockBytes(number)));
}

const blocks = new Map();
function block(number) {
  if (!blocks.has(number)) blocks.set(number, readBlock(number));
  return blocks.get(number);
}

// Turn the columns of `by_column` into the rows whose qubits are wanted.
function rowsOf(table, wanted = () => true) {
  const [, qubitSets, setOfRow] = table[0];
  const kept = qubitSets.map(wanted);
  return setOfRow.flatMap((set, row) => {
    if (!kept[set]) return [];
    const cells = table.map(([name, values, places]) => [name, values[places ? places[row] : row]]);
    return [Object.fromEntries(cells.filter(([, value]) => value !== null))];
  });
}

const resultsOf = async (run, wanted) => rowsOf(await block(run.rows), wanted);

// The runs whose id begins as the address says.
const runsNamed = (start) => runs.filter((run) => run.experiment_id.startsWith(start.toLowerCase()));
function chosenRun() {
  const found = chosen("run") ? runsNamed(chosen("run")) : [];
  return found.length === 1 ? found[0] : undefined;
}

const deviceNamed = (name) => devices.find((device) => device.name === name);

// The device in the address, or else that of the chosen run, or the latest that has couplers.
function chosenDevice() {
  const latest = runs.findLast((run) => deviceNamed(run.device).couplers.length) ?? runs.at(-1);
  return deviceNamed(chosen("device")) ?? deviceNamed((chosenRun() ?? latest).device);
}
