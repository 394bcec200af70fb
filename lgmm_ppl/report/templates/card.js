// A card is built from the embedded data with text nodes only, so a name can never become markup.
const cards = JSON.parse(document.getElementById("cards").textContent);
const byCode = new Map(Object.entries(cards.centers));
const [WIDTH, HEIGHT, LEFT, BOTTOM, EDGE] = [420, 250, 58, 40, 12];

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function shape(parent, tag, attributes, text = "") {
  const made = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  parent.append(made);
}

function range(values) {
  const known = values.filter(Number.isFinite);
  const [low, high] = [known.reduce((a, b) => Math.min(a, b), Infinity), known.reduce((a, b) => Math.max(a, b), -Infinity)];
  const room = 0.06 * (high - low) || 0.5;
  return [low - room, high + room];
}

function ticks([low, high]) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 3));
  const step = [5, 2, 1].map((m) => m * power).find((size) => (high - low) / size >= 3);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, j) => Number(((first + j) * step).toPrecision(8)));
}

function chart(title, caption, [xs, ys], xTicks, yText, [xLabel, yLabel]) {
  const holder = element("div");
  holder.innerHTML = `<svg viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img"></svg>`;
  const svg = holder.firstChild;
  svg.setAttribute("aria-label", `${title}. ${caption}`);
  const x = (value) => LEFT + ((value - xs[0]) / (xs[1] - xs[0])) * (WIDTH - LEFT - EDGE);
  const y = (value) => HEIGHT - BOTTOM - ((value - ys[0]) / (ys[1] - ys[0])) * (HEIGHT - BOTTOM - EDGE);
  const inside = ([a, b]) => b !== null && a >= xs[0] && a <= xs[1] && b >= ys[0] && b <= ys[1];
  shape(svg, "path", { d: `M${LEFT} ${EDGE}V${HEIGHT - BOTTOM}H${WIDTH - EDGE}`, class: "axis" });
  for (const [at, text] of xTicks) shape(svg, "text", { x: x(at), y: HEIGHT - BOTTOM + 15, "text-anchor": "middle" }, text);
  for (const at of ticks(ys)) shape(svg, "text", { x: LEFT - 5, y: y(at) + 4, "text-anchor": "end" }, yText(at));
  shape(svg, "text", { x: (WIDTH + LEFT) / 2, y: HEIGHT - 5, "text-anchor": "middle" }, xLabel);
  shape(svg, "text", { transform: `translate(12 ${(HEIGHT - BOTTOM) / 2}) rotate(-90)`, "text-anchor": "middle" }, yLabel);
  return {
    figure: element("figure", element("h3", title), svg, element("figcaption", caption)),
    line: (points, kind) => shape(svg, "polyline", { points: points.filter(inside).map(([a, b]) => [x(a), y(b)]).join(" "), class: kind }),
    dots: (points, r, kind) => points.filter(inside).forEach(([a, b]) => shape(svg, "circle", { cx: x(a), cy: y(b), r, class: kind })),
    square: ([a, b], side) => shape(svg, "rect", { x: x(a) - side / 2, y: y(b) - side / 2, width: side, height: side, class: "axis" }),
  };
}

function funnel(card) {
  const placed = ([size, value]) => [Math.log10(size), value];
  const points = [...byCode.values()].filter((other) => other.point).map((other) => placed(other.point));
  const limits = [range(points.map((point) => point[0])), range([cards.funnel.level, ...points.map((point) => point[1])])];
  const multiples = limits[0][1] - limits[0][0] < 2 ? [1, 2, 5] : [1];
  const sizes = Array.from({ length: 20 }, (_, j) => multiples.map((m) => Number(`${m}e${j - 8}`))).flat();
  const marks = sizes.map((size) => [Math.log10(size), size.toLocaleString("en")]).filter(([at]) => at >= limits[0][0] && at <= limits[0][1]);
  const caption = `${cards.funnel.caption} ${card.doubt}`.trim();
  const drawn = chart("Among the others", caption, limits, marks, String, cards.funnel.axes);
  drawn.dots(points, 2, "other");
  drawn.line(limits[0].map((at) => [at, cards.funnel.level]), "axis");
  for (const limit of cards.funnel.limits) drawn.line(limit.map((value, j) => placed([cards.funnel.x[j], value])), "limit");
  drawn.dots([placed(card.point)], 6, "own");
  if (card.doubt) drawn.square(placed(card.point), 20);
  return drawn.figure;
}

function course(card) {
  const times = card.rows.map((row) => -cards.periods[row[0]]);
  const every = Math.ceil(times.length / 5);
  const marks = times.map((at, j) => [at, card.rows[j][0]]).filter((_, j) => (times.length - 1 - j) % every === 0);
  const text = (value) => `${value}${cards.rateMark}`;
  const caption = "Marks are its results as observed, and the line is smoothed.";
  const drawn = chart("Over time", caption, [range(times), range(card.rates.flat())], marks, text, [cards.headings[0], cards.rateAxis]);
  drawn.line(times.map((at, j) => [at, card.rates[j][1]]), "smoothed");
  drawn.dots(times.map((at, j) => [at, card.rates[j][0]]), 4, "own");
  return drawn.figure;
}

function unitTables(card) {
  const hasShortLabels = card.rows.every(([label]) => label.length <= 12);
  const half = card.rows.length > 16 && hasShortLabels ? Math.ceil(card.rows.length / 2) : card.rows.length;
  const row = (tag, cells) => element("tr", ...cells.map((text, j) => element(j ? tag : "th", text)));
  const tables = [card.rows.slice(0, half), card.rows.slice(half)].filter((part) => part.length).map((part) =>
    element("table", element("thead", row("th", cards.headings)), element("tbody", ...part.map((cells) => row("td", cells)))));
  const holder = element("div", ...tables);
  holder.className = "units";
  const note = element("p", cards.unitsNote, card.more ? ` The other ${card.more} are in the file units.csv.` : "");
  note.className = "aside";
  return [holder, note];
}

function figureList(card) {
  const lines = cards.figures.map(([name, meaning], j) =>
    card.values[j] && element("div", element("dt", name), element("dd", element("b", card.values[j]), element("small", meaning))));
  return element("dl", ...lines.filter(Boolean));
}

function drawCard(code) {
  const card = byCode.get(code);
  const plots = element("div", ...(card.point ? [funnel(card)] : []), ...(card.rates ? [course(card)] : []));
  plots.className = "plots";
  document.getElementById("card-body").replaceChildren(
    element("h1", card.name, ...(card.name.includes(code) ? [] : [" ", element("small", code)])),
    ...card.sentences.map((text) => element("p", text)),
    figureList(card),
    plots,
    ...(card.rows ? unitTables(card) : []),
  );
}
