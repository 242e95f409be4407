// Plots of values with their errors, against time or against labels.
//
// A point has a `value`, its `std_dev`, its `quality`, and perhaps a `systematic_error`.

const [WIDTH, HEIGHT] = [560, 310];
const [LEFT, RIGHT, TOP, BOTTOM] = [100, 550, 10, 255];

const label = (x, y, anchor, text, more = {}) => shape("text", { x, y, "text-anchor": anchor, ...more }, text);
const finite = (size) => (isNumber(size) ? size : 0);

// Draw the grid and both axes' titles, and return the plot with its function from value to height.
function frame(points, xTitle, yTitle, fromZero = false) {
  // The errors of a bad result do not set the scale.
  const reach = (point) => (point.quality === "bad" ? 0 : Math.max(finite(point.std_dev), finite(point.systematic_error)));
  const ends = points.flatMap((point) => [point.value - reach(point), point.value + reach(point)]);
  if (fromZero) ends.push(0);
  const margin = (Math.max(...ends) - Math.min(...ends)) * 0.08 || Math.abs(ends[0]) * 0.01 || 1;
  const [low, high] = [Math.min(...ends) - margin, Math.max(...ends) + margin];
  const y = (value) => BOTTOM - (BOTTOM - TOP) * Math.min(1, Math.max(0, (value - low) / (high - low)));

  const svg = shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${yTitle} by ${xTitle}` });
  const decade = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = [1, 2, 5, 10].find((factor) => factor * decade >= (high - low) / 6) * decade;
  const ticks = [0, 1, 2, 3, 4, 5, 6].map((k) => (Math.ceil(low / step) + k) * step);
  for (const tick of ticks.filter((value) => value <= high)) {
    svg.append(
      shape("line", { class: tick ? "grid" : "axis", x1: LEFT, x2: RIGHT, y1: y(tick), y2: y(tick) }),
      label(LEFT - 6, y(tick) + 4, "end", tick.toFixed(decimalsFor(step, 1))));
  }
  svg.append(
    label((LEFT + RIGHT) / 2, HEIGHT - 8, "middle", xTitle, { class: "title" }),
    label(-(TOP + BOTTOM) / 2, 15, "middle", yTitle, { class: "title", transform: "rotate(-90)" }));
  return [svg, y];
}

function marker(point, x, y, name, ...behind) {
  const bar = (size, kind) => shape("line", { class: kind, x1: x, x2: x, y1: y(point.value - size), y2: y(point.value + size) });
  return shape("g", { class: `point ${point.quality === "bad" ? "bad" : ""}` },
    shape("title", {}, `${name}: ${measuredText(point.value, point.std_dev)}`), behind,
    finite(point.systematic_error) > 0 && bar(point.systematic_error, "systematic"),
    bar(finite(point.std_dev), "error"), shape("circle", { cx: x, cy: y(point.value), r: 3.5 }));
}

const legend = (points, ...more) => paragraph("caption", present([
  "Thin lines are one standard error.",
  points.some((point) => point.systematic_error > 0) && "Broad ones are the systematic error.",
  points.some((point) => point.quality === "bad") && "Open red points are bad.", more,
]).join(" "));

// Plot results against their cell `by`, such as the Pauli.
function labelledChart(heading, rows, by, xTitle, yTitle, { bars = false } = {}) {
  const points = rows.filter((row) => isNumber(row.value));
  if (!points.length) return null;
  const [svg, y] = frame(points, xTitle, yTitle, bars);
  const width = (RIGHT - LEFT) / points.length;
  points.forEach((point, k) => {
    const x = LEFT + (k + 0.5) * width;
    const [top, bottom] = [y(point.value), y(0)].sort(compare);
    const bar = bars && shape("rect", { class: "bar", x: x - 0.3 * width, width: 0.6 * width, y: top, height: bottom - top });
    svg.append(marker(point, x, y, point[by], bar), label(x, BOTTOM + 20, "middle", point[by]));
  });
  const order = by === "pauli" && `A Pauli's rightmost letter is on qubit ${points[0].qubits[0]}.`;
  return figure(heading, svg, legend(points, order));
}

// Plot results, oldest first, against the start of their `run`. Each point leads to its run.
function timeChart(heading, rows, yTitle) {
  // A systematic error is much the same each day, and would hide the drift.
  const points = rows.filter((row) => isNumber(row.value)).map((row) => ({ ...row, systematic_error: 0 }));
  if (!points.length) return null;
  const [svg, y] = frame(points, "Start of the run, in local time", yTitle);
  const time = (point) => Date.parse(point.run.started);
  const [first, span] = [time(points[0]), time(points.at(-1)) - time(points[0])];
  const x = (when) => LEFT + 45 + (RIGHT - LEFT - 95) * (span ? (when - first) / span : 0.5);
  const tickText = (when) => (span > 3 * 86400e3 ? timeText(when).slice(0, 10) : timeText(when).slice(5));
  // The times of some of the runs are the ticks, from the latest back.
  let taken = Infinity;
  for (const when of points.map(time).reverse()) {
    if (x(when) > taken - 110) continue;
    taken = x(when);
    svg.append(shape("line", { class: "grid", x1: taken, x2: taken, y1: TOP, y2: BOTTOM }), label(taken, BOTTOM + 20, "middle", tickText(when)));
  }
  const trusted = points.filter((point) => point.quality !== "bad");
  svg.append(shape("polyline", { class: "trend", points: trusted.map((point) => [x(time(point)), y(point.value)]).join(" ") }));
  for (const point of points) {
    const drawn = marker(point, x(time(point)), y, timeText(point.run.started));
    svg.append(shape("a", { href: addressWith(toRun(point.run)), tabindex: -1 }, drawn));
  }
  return figure(heading, svg, legend(points));
}
