// Labelled menus and fields. Each shows a choice in the address, and writes its changes there.

const controls = (...children) => element("div", { className: "controls" }, children);

// `options` are [value, text] pairs.
function menu(id, label, options, value, onchange) {
  const items = options.map(([item, text]) => new Option(text, item, false, item === value));
  const select = element("select", { id, onchange: () => onchange(select.value) }, items);
  return element("label", {}, label, select);
}

function filterMenu(key, label, values, redraw) {
  const offered = distinct([...values, chosen(key)].filter(Boolean).map(String));
  const options = [["", "All"], ...offered.map((value) => [value, value])];
  function onchange(value) {
    remember({ [key]: value });
    redraw();
  }
  return offered.length > 0 && menu(`filter-${key}`, label, options, chosen(key), onchange);
}

function filterField(key, label, properties, redraw) {
  const input = element("input", { id: `filter-${key}`, type: "search", ...properties, value: chosen(key) });
  input.oninput = () => {
    remember({ [key]: input.value });
    redraw();
  };
  return element("label", {}, label, input);
}

const deviceMenu = (device) => devices.length > 1 &&
  menu("device", "Device", devices.map(({ name }) => [name, name]), device.name, (name) => choose({ device: name }));

const qubitField = (key, redraw) =>
  filterField(key, "Qubits", { placeholder: "such as 95, 99", pattern: "[Qq\\d\\s,;\\-]*" }, redraw);

// "95, 99", "95 99" and "Q95 Q99" are the same qubits. Any other word is a qubit that nothing has.
const chosenQubits = (key) =>
  chosen(key).split(/[\s,;-]+/).filter((word) => !/^q?$/i.test(word)).map((word) => Number(word.replace(/^q/i, "")));

// Return a test of whether a value, or one of some values, is exactly the chosen one.
function matcher(key) {
  const wanted = chosen(key);
  return (...values) => !wanted || values.some((value) => String(value) === wanted);
}

// Return a test of whether a text holds the chosen phrase. "day 1" is not in "day 10".
function searcher(key) {
  const phrase = chosen(key).trim();
  const escaped = phrase.replace(/[.*+?^${}()|[\]\\]/g, "\\$&");
  const pattern = new RegExp(escaped.replace(/^\d/, "(?:^|\\D)$&").replace(/\d$/, "$&(?!\\d)"), "i");
  return (...texts) => !phrase || texts.some((text) => pattern.test(text ?? ""));
}
