// The couplers of a device, coloured by their gate error. The table beside it has the same links.

const MARKS = { worse: "▲", better: "▼", "turned bad": "✖" };

const worstFirst = (pairs) =>
  pairs.filter((pair) => isNumber(pair.gate_error)).sort((a, b) => b.gate_error - a.gate_error);

// A share of 0 is the colour of the smallest error, and 1 that of the largest.
function errorColour(share) {
  const [from, to, part] = share < 0.5 ? ["low", "middle", 2 * share] : ["middle", "high", 2 * share - 1];
  return `color-mix(in oklab, var(--${from}), var(--${to}) ${(100 * part).toFixed(0)}%)`;
}

function deviceMap(device, trendOf) {
  const errors = device.couplers.map((pair) => pair.gate_error).filter((error) => error > 0);
  // The scale is logarithmic, and spans a factor of 3 to 100, so that like gates look alike.
  const high = Math.max(...errors);
  const smallest = Math.min(...worstFirst(device.couplers).map((pair) => pair.gate_error));
  const least = Math.min(Math.max(smallest, high / 100), high / 3);
  const share = (error) => Math.log(Math.max(error, least) / least) / Math.log(high / least);

  const points = Object.values(device.positions);
  const spans = [0, 1].map((axis) => points.map((point) => point[axis]));
  const [left, top] = spans.map((values) => Math.min(...values));
  const [across, down] = spans.map((values) => Math.max(...values) - Math.min(...values));
  const unit = Math.max(38, Math.min(80, 400 / across));
  const [width, height] = [Math.max(420, unit * across + 40), unit * down + 60];
  const at = (qubit) => {
    const [x, y] = device.positions[qubit];
    return [width / 2 + unit * (x - left - across / 2), 30 + unit * (y - top)];
  };
  const line = (qubits, attributes = {}) => {
    const [[x1, y1], [x2, y2]] = qubits.map(at);
    return shape("line", { x1, y1, x2, y2, ...attributes });
  };

  function coupler(pair) {
    const known = isNumber(pair.gate_error);
    const [[x1, y1], [x2, y2]] = pair.qubits.map(at);
    const mark = MARKS[trendOf(pair)];
    const aside = 16 / Math.hypot(x2 - x1, y2 - y1);
    const words = known ? measuredText(pair.gate_error, pair.gate_error_error) : pair.reason ?? "no gate error";
    return shape("a", { href: addressWith(toCoupler(runById.get(pair.run), pair.qubits)), tabindex: -1 },
      shape("title", {}, `${qubitText(pair.qubits)}: ${words}`),
      line(pair.qubits, known ? { style: `stroke: ${errorColour(errors.length && share(pair.gate_error))}` } : { class: "unknown" }),
      mark && label((x1 + x2) / 2 + aside * (y2 - y1), (y1 + y2) / 2 - aside * (x2 - x1) + 6, "middle", mark, { class: "mark" }));
  }

  function qubit(name) {
    const [x, y] = at(name);
    return [shape("circle", { cx: x, cy: y, r: 11 }), label(x, y + 4, "middle", name, { class: "qubit" })];
  }

  const heading = "Gate error of each coupler";
  const svg = shape("svg", { class: "map", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": heading },
    device.edges.map((edge) => line(edge)), device.couplers.map(coupler), Object.keys(device.positions).map(qubit));
  const ticks = [least, Math.sqrt(least * high), high].map((tick) => element("span", {}, tick.toFixed(decimalsFor(least, 2))));
  const scale = errors.length > 0 && element("div", { className: "scale" },
    element("div", { className: "colours" }), element("div", { className: "ticks" }, ticks), "Average infidelity");
  return figure(heading, svg, scale, paragraph("caption",
    "▲ got worse, ▼ got better, and ✖ has results that turned bad. A dashed coupler has no good gate error."));
}
