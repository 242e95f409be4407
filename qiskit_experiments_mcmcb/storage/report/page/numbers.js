// Order, group and write values. Numbers are written in decimals, never with an exponent.

const isNumber = (value) => typeof value === "number";
const collator = new Intl.Collator("en", { numeric: true });
function compare(a, b) {
  if (isNumber(a) && isNumber(b)) return a - b;
  return isNumber(b) - isNumber(a) || collator.compare(a ?? "", b ?? "");
}
const distinct = (values) => [...new Set(values)].sort(compare);

function grouped(items, key) {
  const groups = new Map();
  for (const item of items) {
    const name = key(item);
    if (!groups.has(name)) groups.set(name, []);
    groups.get(name).push(item);
  }
  return groups;
}

function median(values) {
  const sorted = [...values].sort(compare);
  return (sorted[Math.floor((sorted.length - 1) / 2)] + sorted[Math.floor(sorted.length / 2)]) / 2;
}

const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const qubitText = (qubits) => qubits.join(", ");
const fewQubits = (qubits) => (qubits.length > 6 ? counted(qubits.length, "qubit") : qubitText(qubits));
// A place is a set of qubits, in whichever order a run had them.
const placeOf = (qubits) => [...qubits].sort(compare).join(",");
const placeTitle = (qubits) =>
  qubits.length > 6 ? fewQubits(qubits) : `qubit${qubits.length > 1 ? "s" : ""} ${qubitText(qubits)}`;
const isWithin = (qubits, others) => qubits.length > 0 && qubits.every((qubit) => others.includes(qubit));

// The reader's local time, to the minute.
function timeText(time) {
  const date = new Date(time);
  return new Date(date - date.getTimezoneOffset() * 60e3).toISOString().slice(0, 16).replace("T", " ");
}

// The decimals that show a number's first `digits` digits.
const decimalsFor = (size, digits) =>
  size ? Math.min(15, Math.max(0, digits - 1 - Math.floor(Math.log10(Math.abs(size)) + 1e-9))) : 0;

function numberText(value, digits = 6) {
  if (!isNumber(value)) return String(value ?? "");
  if (Number.isInteger(value)) return String(value);
  return value.toFixed(decimalsFor(value, digits)).replace(/(\.\d*?)0+$/, "$1").replace(/\.$/, "");
}

// A value to the second digit of its error, or to the decimals of its column.
function measuredText(value, error, decimals = decimalsFor(error, 2)) {
  if (value === "nan") return "undetermined";
  if (!isNumber(value) || !isNumber(error)) return numberText(value);
  if (!error) return `${numberText(value)} ± 0`;
  return `${value.toFixed(decimals)} ± ${error.toFixed(decimals)}`;
}

// The decimals for a column of one quantity: those of the second digit of a typical size.
function sharedDecimals(sizes) {
  const known = sizes.filter((size) => isNumber(size) && size).map(Math.abs);
  return known.length ? Math.min(8, decimalsFor(median(known), 2)) : 0;
}
