// Tables that sort, grow by a page at a time, fit the window, and can be saved as CSV.
//
// A column has a `label`, and a `key` to sort by. It may have its own way to `show` a row, and its
// own `fields` in a download. A column that is empty in every row is left out.

// A spreadsheet would take such text for a formula, a number or a date. The pattern is export.py's.
const NOT_PLAIN_TEXT = new RegExp(notPlainText, "i");
function csvCell(value) {
  if (typeof value !== "string") return String(value ?? "");
  return `"${((NOT_PLAIN_TEXT.test(value) ? "'" : "") + value).replaceAll('"', '""')}"`;
}

function download(name, tableColumns, rows) {
  const fields = tableColumns.flatMap(({ label, key, fields }) => Object.entries(fields ?? { [label]: key }));
  const lines = [fields.map(([label]) => label), ...rows.map((row) => fields.map(([, key]) => key(row)))];
  const text = lines.map((cells) => `${cells.map(csvCell).join(",")}\r\n`).join("");
  const href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/csv" }));
  element("a", { href, download: `${name}.csv` }).click();
}

// Fill `parent` a page at a time, and return the line that counts the items and offers more.
function paged(parent, items, pageSize, draw, ...buttons) {
  const count = element("span", { role: "status" });
  const more = button("Show more", addPage);
  function addPage() {
    const start = parent.children.length;
    parent.append(...items.slice(start, start + pageSize).map(draw));
    const shown = parent.children.length;
    count.textContent = shown < items.length ? `${shown} of ${items.length} shown` : "";
    count.hidden = more.hidden = shown === items.length;
    if (parent.isConnected) fitTables();
  }
  addPage();
  return paragraph("count", count, more, buttons);
}

function fitTables() {
  for (const box of document.querySelectorAll(".table")) {
    box.classList.remove("cards");
    box.classList.toggle("cards", box.scrollWidth > box.clientWidth);
  }
}

// `order` is like { label: "Started", sign: -1 }. A click on a row follows its first link if it `opens`.
function table(id, tableColumns, rows, { order = {}, opens = false, pageSize = 200 } = {}) {
  if (!rows.length) return element("p", { id, className: "quiet" }, "Nothing matches.");
  const box = element("div", { id, className: "table" });
  const used = tableColumns.filter(({ key }) => rows.some((row) => (key(row) ?? "") !== ""));

  function head({ label, className = "" }) {
    function sort() {
      order = { label, sign: order.label === label ? -order.sign : 1 };
      draw();
      fitTables();
      box.querySelector("[aria-sort] button").focus({ preventScroll: true });
    }
    const ariaSort = label === order.label ? (order.sign > 0 ? "ascending" : "descending") : null;
    return element("th", { className, scope: "col", ariaSort }, button(label, sort));
  }

  function line(row) {
    const cells = used.map(({ label, key, show = key, className = "" }) => {
      const cell = element("td", { className }, show(row));
      cell.dataset.label = label;
      return cell;
    });
    const node = element("tr", { className: opens ? "opens" : "" }, cells);
    // A link looks after itself, and selecting text is no click.
    const isOwnClick = (target) => !target.closest("a, details") && !String(getSelection());
    if (opens) node.onclick = ({ target }) => void (isOwnClick(target) && node.querySelector("a")?.click());
    return node;
  }

  function draw() {
    const key = used.find((column) => column.label === order.label)?.key;
    // Rows without a number come last, whichever way the numbers go.
    const byKey = (a, b) => isNumber(key(b)) - isNumber(key(a)) || order.sign * compare(key(a), key(b));
    const sorted = key ? [...rows].sort(byKey) : rows;
    const body = element("tbody");
    const save = button(`Download ${counted(rows.length, "row")} as CSV`, () => download(id, used, sorted));
    const footer = paged(body, sorted, pageSize, line, save);
    fill(box, element("table", {}, element("thead", {}, element("tr", {}, used.map(head))), body), footer);
  }

  draw();
  return box;
}

const textColumn = (label, name, className = "") => ({ label, key: (row) => row[name], className });
// A spreadsheet would read "95, 99" as a number, so a download has "Q95 Q99".
const qubitColumn = {
  label: "Qubits", show: (row) => fewQubits(row.qubits),
  key: (row) => row.qubits.map((qubit) => (isNumber(qubit) ? `Q${qubit}` : qubit)).join(" "),
};
const qualityColumn = { label: "Quality", key: (row) => row.quality, show: (row) => verdictPill(row.quality) };

// Columns of one quantity, with the same decimals in every row.
function measuredColumn(label, name, rows, errorName = `${name}_error`) {
  const decimals = sharedDecimals(rows.map((row) => row[errorName]));
  return {
    label, className: "number", key: (row) => row[name],
    show: (row) => measuredText(row[name], row[errorName], decimals),
    fields: { [label]: (row) => row[name], [`${label}, standard error`]: (row) => row[errorName] },
  };
}
function numberColumn(label, name, rows) {
  const decimals = sharedDecimals(rows.map((row) => row[name]));
  const show = (row) => (isNumber(row[name]) ? row[name].toFixed(decimals) : row[name]);
  return { label, className: "number", key: (row) => row[name], show };
}

// The rows' other cells, which unfold within a row, and are columns of their own in a download.
function moreColumn(rows, shownNames) {
  const every = new Set();
  for (const row of rows) for (const name in row) every.add(name);
  const names = [...every].filter((name) => !shownNames.includes(name));
  const cell = (row, name) => (Object.hasOwn(row, name) ? row[name] : undefined);
  const filled = (row) => names.filter((name) => cell(row, name) !== undefined);
  function show(row) {
    const node = folded("Details");
    node.ontoggle = () => {
      if (!node.querySelector("dl")) node.append(definitions(filled(row).map((name) => [name, numberText(row[name])])));
      fitTables();
    };
    return filled(row).length > 0 && node;
  }
  const fields = Object.fromEntries(names.map((name) => [name, (row) => cell(row, name)]));
  return { label: "More", key: (row) => filled(row).length || "", show, fields, className: "text" };
}
