"use strict";
// A network's map. It is drawn in pixels, so symbols and labels keep their size at every zoom.

const MAP_MARGIN = 26;
const SYMBOLS = {
  tank: (x, y) => `M${x - 6} ${y - 5}h12v10h-12Z`,
  reservoir: (x, y) => `M${x - 8} ${y - 5}h16l-4 10h-8Z`,
  pump: (x, y) => `M${x - 5} ${y - 6}l11 6l-11 6Z`,
  valve: (x, y) => `M${x - 5} ${y - 4}v8l10 -8v8Z`,
};
const crosshair = (x, y, r) => `M${x - r} ${y}h${2 * r}M${x} ${y - r}v${2 * r}`;
const disc = (x, y, r) => `M${x - r} ${y}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;

function mapLegend() {
  return legendOf(18, 16, [
    ["Sensor", "gauge", disc(9, 8, 4)],
    ["Sensor in alarm", "gauge alarmed high", disc(9, 8, 5)],
    ["Possible leak", "leak critical", disc(9, 8, 6.5)],
    ["Search from here", "incident high", crosshair(9, 8, 6)],
    ...Object.entries(SYMBOLS).map(([kind, d]) => [kind[0].toUpperCase() + kind.slice(1), "symbol", d(9, 8)]),
  ]);
}

class NetworkMap {
  /** `picked` is called with the name of the sensor or the id of the element that is clicked. */
  constructor(model, layout, picked) {
    this.nodes = new Map(layout.nodes.map((node) => [node.id, node]));
    this.links = new Map(layout.links.map((link) => [link.id, this.placed(link)]));
    this.sensors = Object.entries(layout.sensors).map(([id, { node, link }]) => {
      const { x, y } = node === undefined ? this.links.get(link) : this.nodes.get(node);
      return { id, kind: "sensor", x, y };
    });
    const [xs, ys] = ["x", "y"].map((axis) => extent([layout.nodes.map((node) => node[axis])], [...layout.nodes.keys()]));
    this.home = { x: (xs[0] + xs[1]) / 2, y: (ys[0] + ys[1]) / 2, zoom: 1 };
    this.size = { x: xs[1] - xs[0] || 1e-9, y: ys[1] - ys[0] || 1e-9 };
    this.view = { ...this.home };
    this.marks = { sensors: [], leaks: [] };
    this.plot = svg("svg", { class: "network", role: "img", "aria-label": `Map of ${model}` });
    this.hint = html("span", { class: "hint" });
    const heading = html("header", {}, html("h2", {}, "Network"), html("span", { class: "note" }, model), this.hint, this.buttons());
    this.element = html("section", { class: layout.links.length > 300 ? "map large" : "map" }, heading, this.plot, mapLegend());
    this.listen(picked);
    new ResizeObserver(() => this.draw()).observe(this.element);
  }

  placed(link) {
    const ends = [this.nodes.get(link.from), this.nodes.get(link.to)];
    return { ...link, ends, x: (ends[0].x + ends[1].x) / 2, y: (ends[0].y + ends[1].y) / 2 };
  }

  buttons() {
    const actions = [
      ["+", "Zoom in", () => this.zoom(2)],
      ["−", "Zoom out", () => this.zoom(0.5)],
      ["Fit", "Show the whole network", () => this.zoom(0)],
    ];
    const buttons = actions.map(([sign, label, act]) => {
      const button = html("button", { "aria-label": label, title: label }, sign);
      button.addEventListener("click", act);
      return button;
    });
    return html("div", { class: "pager" }, ...buttons);
  }

  listen(picked) {
    const { plot } = this;
    let grip;
    const position = ({ clientX, clientY }) => {
      const box = plot.getBoundingClientRect();
      return [clientX - box.left, clientY - box.top];
    };
    plot.addEventListener("pointerdown", (event) => {
      grip = { at: position(event), view: this.view, moved: false };
      plot.setPointerCapture(event.pointerId);
    });
    plot.addEventListener("pointermove", (event) => {
      const [x, y] = position(event);
      const near = this.nearest(x, y);
      this.hint.textContent = near ? `${near.kind} ${near.id}` : "";
      if (!grip || (!grip.moved && Math.hypot(x - grip.at[0], y - grip.at[1]) < 4)) return;
      const { view, at } = grip;
      grip.moved = true;
      this.view = { ...view, x: view.x - (x - at[0]) / this.pixels, y: view.y + (y - at[1]) / this.pixels };
      this.draw();
    });
    plot.addEventListener("pointerup", (event) => {
      const near = grip?.moved === false && this.nearest(...position(event));
      if (near) picked(near.id);
    });
    plot.addEventListener("lostpointercapture", () => (grip = undefined));
    plot.addEventListener("dblclick", (event) => this.zoom(2, position(event)));
    plot.addEventListener("wheel", (event) => {
      if (!event.ctrlKey) return;
      event.preventDefault();
      this.zoom(event.deltaY < 0 ? 1.25 : 0.8, position(event));
    });
  }

  /** Zoom by a factor, holding the point at `[x, y]` still. */
  zoom(factor, [x, y] = [this.width / 2, this.height / 2]) {
    const { view } = this;
    const zoom = clamp(view.zoom * factor, 1, 4096);
    const pull = (1 - view.zoom / zoom) / this.pixels;
    const moved = { x: view.x + (x - this.width / 2) * pull, y: view.y - (y - this.height / 2) * pull, zoom };
    this.view = zoom === 1 ? this.home : moved;
    this.draw();
  }

  /** Zoom in on some nodes of a large network, with their surroundings. */
  focusOn(ids) {
    const nodes = ids.map((id) => this.nodes.get(id)).filter(Boolean);
    if (!nodes.length || this.nodes.size < 100) return;
    const [xs, ys] = ["x", "y"].map((axis) => extent([nodes.map((node) => node[axis])], [...nodes.keys()]));
    const share = Math.max((xs[1] - xs[0]) / this.size.x, (ys[1] - ys[0]) / this.size.y);
    const zoom = clamp(0.5 / share, 1, Math.sqrt(this.nodes.size / 40));
    if (zoom > 1) this.view = { x: (xs[0] + xs[1]) / 2, y: (ys[0] + ys[1]) / 2, zoom };
    this.draw();
  }

  at({ x, y }) {
    const { view, pixels } = this;
    return [this.width / 2 + (x - view.x) * pixels, this.height / 2 - (y - view.y) * pixels].map((each) => Math.round(10 * each) / 10);
  }

  nearest(x, y) {
    let [found, reach] = [undefined, 12];
    for (const each of [...this.sensors, ...this.nodes.values(), ...this.links.values()]) {
      const [px, py] = this.at(each);
      const distance = Math.hypot(px - x, py - y) - (each.kind === "sensor" ? 4 : 0);
      if (distance < reach) [found, reach] = [each, distance];
    }
    return found;
  }

  /** `marks` pairs sensors and suspected junctions with a severity, and gives each incident's junction. */
  mark(marks) {
    if (JSON.stringify(marks) === JSON.stringify(this.marks)) return;
    this.marks = marks;
    this.draw();
  }

  draw() {
    [this.width, this.height] = [this.plot.clientWidth, this.plot.clientHeight];
    if (!this.width) return;
    const fit = Math.min((this.width - 2 * MAP_MARGIN) / this.size.x, (this.height - 2 * MAP_MARGIN) / this.size.y);
    this.pixels = fit * this.view.zoom;
    const [nodes, links, alarmed] = [[...this.nodes.values()], [...this.links.values()], new Map(this.marks.sensors)];
    const leaks = this.marks.leaks.filter(([id]) => this.nodes.has(id)).map(([id, severity]) => ({ ...this.nodes.get(id), severity }));
    const incidents = (this.marks.incidents ?? []).filter(([node]) => this.nodes.has(node)).map(([node, id, severity]) => ({ ...this.nodes.get(node), id, severity }));
    const candidates = (this.marks.pipes ?? []).map(([id, severity]) => [this.links.get(id), severity]);
    const sensors = this.sensors.map((sensor) => ({ ...sensor, severity: alarmed.get(sensor.id) }));
    const [troubled, healthy] = [sensors.filter((each) => each.severity), sensors.filter((each) => !each.severity)];
    const crowded = nodes.length / this.view.zoom ** 2 > 200;
    const shape = (each, css, d) => svg("path", { class: css, d, "data-id": each.id });
    const equipment = [...links, ...nodes].filter(({ kind }) => Object.hasOwn(SYMBOLS, kind));
    this.plot.replaceChildren(
      ...leaks.map((node) => shape(node, `leak ${node.severity}`, disc(...this.at(node), crowded ? 6 : 12))),
      svg("path", { class: crowded ? "pipes crowded" : "pipes", d: links.map(({ ends }) => `M${this.at(ends[0])}L${this.at(ends[1])}`).join("") }),
      ...candidates.map(([link, severity]) => shape(link, `candidate ${severity}`, `M${this.at(link.ends[0])}L${this.at(link.ends[1])}`)),
      svg("path", { class: "junctions", d: crowded ? "" : nodes.map((node) => `M${this.at(node)}h0`).join("") }),
      ...equipment.map((each) => shape(each, "symbol", SYMBOLS[each.kind](...this.at(each)))),
      ...healthy.map((sensor) => shape(sensor, "gauge", disc(...this.at(sensor), 3.5))),
      ...troubled.map((sensor) => shape(sensor, `gauge alarmed ${sensor.severity}`, disc(...this.at(sensor), 6.5))),
      ...incidents.map((each) => shape(each, `incident ${each.severity}`, crosshair(...this.at(each), 9))),
      ...this.labels([...incidents, ...troubled, ...(crowded && leaks.length > 20 ? [] : leaks), ...candidates.map(([link]) => link), ...healthy], [...sensors, ...equipment, ...leaks]),
    );
  }

  /** Label as many as there is room for, the first ones first. Zooming in makes room for more. */
  labels(wanted, obstacles) {
    const inView = ([x, y]) => x > 0 && y > 0 && x < this.width && y < this.height;
    const taken = obstacles.map((each) => [...this.at(each), each.severity ? 9 : 4]).filter(inView).map(([x, y, r]) => [x - r, y - r, x + r, y + r]);
    const overlap = (a, b) => a[0] < b[2] && b[0] < a[2] && a[1] < b[3] && b[1] < a[3];
    const labels = [];
    for (const each of wanted.filter((one) => inView(this.at(one))).slice(0, 300)) {
      const [x, y] = this.at(each);
      const [length, away] = [(each.severity ? 7.8 : 6.2) * each.id.length, each.severity ? 13 : 7.5];
      const [centre, above, below] = [x - length / 2, y - away - 12, y + away];
      const corners = [[centre, above], [centre, below], [x + away + 2, y - 6], [x - away - 2 - length, y - 6], [x, above], [x, below], [x - length, above], [x - length, below]];
      const boxes = corners.map(([left, top]) => [left, top, left + length, top + 12]);
      const box = boxes.find((one) => inView(one) && inView(one.slice(2)) && !taken.some((other) => overlap(one, other)));
      const [left, , right, bottom] = box ?? boxes[0];
      if (!box && !(each.severity && (each.kind === "sensor" || !this.nodes.has(each.id)))) continue;
      taken.push(box ?? boxes[0]);
      labels.push(svg("text", { x: (left + right) / 2, y: bottom - 2, class: each.severity ? "label middle strong" : "label middle" }, each.id));
    }
    return labels;
  }
}
