// Figures with a title, which can be enlarged. Stored ones are <img>, in which no script runs.

function enlarge(original) {
  const [dialog, copy] = [byId("enlarged"), original.cloneNode(true)];
  copy.querySelector("button").replaceWith(button("Close", () => dialog.close()));
  fill(dialog, copy);
  dialog.showModal();
}

function figure(heading, picture, ...below) {
  const larger = Object.assign(button("Enlarge", () => enlarge(node)), { ariaLabel: `Enlarge: ${heading}` });
  const node = element("figure", {}, element("figcaption", {}, element("span", {}, heading), larger), picture, below);
  return node;
}

async function imageAddress(number) {
  const bytes = await blockBytes(number);
  const type = { 0x89: "image/png", 0xff: "image/jpeg" }[bytes[0]] ?? "image/svg+xml";
  return URL.createObjectURL(new Blob([bytes], { type }));
}

function storedFigure(stored) {
  const image = element("img", { alt: stored.name, onclick: () => enlarge(image.parentNode) });
  (stored.address ??= imageAddress(stored.block)).then((address) => (image.src = address));
  return figure(stored.name, image);
}

function figureSection(drawn, stored) {
  const gallery = element("div", { className: "gallery" });
  const items = [...present(drawn), ...stored];
  const footer = paged(gallery, items, 8, (item) => (item instanceof Node ? item : storedFigure(item)));
  return items.length > 0 && section("figures", "Figures", gallery, footer);
}
