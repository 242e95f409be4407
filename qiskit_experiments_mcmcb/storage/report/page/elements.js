// Build elements. Stored text reaches the page only as text nodes, so it can never be markup.

const byId = (id) => document.getElementById(id);
const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...present(children));
  return node;
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...present(children));
  return node;
}

const fill = (node, ...children) => node.replaceChildren(...present(children));
const paragraph = (className, ...children) => element("p", { className }, children);
const button = (text, onclick) => element("button", { type: "button", onclick }, text);
const section = (id, title, ...children) =>
  element("section", { id }, title && element("h2", {}, title), children);
const columns = (...children) => element("div", { className: "columns" }, children);
const folded = (title, ...children) => element("details", {}, element("summary", {}, title), children);
const definitions = (pairs) =>
  element("dl", {}, pairs.map(([name, text]) => [element("dt", {}, name), element("dd", {}, text)]));

const TONES = {
  good: "good", better: "good", bad: "bad", worse: "bad", "turned bad": "bad",
  "partly bad": "doubt", incomplete: "doubt", "not Markovian": "doubt", "not judged": "doubt",
};
const pill = (text, tone = "") => element("span", { className: `pill ${tone}` }, text);
const verdictPill = (word) => pill(word, TONES[word]);
