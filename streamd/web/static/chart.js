"use strict";
// One variable over time: bounds as a band, the estimate as a line, sigma dashed, readings as dots.

const CHART = { left: 52, right: 12, top: 8, bottom: 22 };

/** Undo `streamd.status.envelope.encode`. */
function decodeEnvelope(encoded) {
  const columns = {};
  for (const [name, text] of Object.entries(encoded)) {
    columns[name] = new Float64Array(Uint8Array.from(atob(text), (sign) => sign.charCodeAt(0)).buffer);
  }
  columns.start ??= [];
  columns.end ??= columns.start;
  columns.value_max ??= columns.value_min;
  columns.measured_max ??= columns.measured_min;
  return columns;
}

function legend() {
  return legendOf(24, 12, [
    ["Reading", "readings sparse", "M4 8h0M12 4h0M20 7h0"],
    ["Estimate", "estimate", "M1 6H23"],
    ["Guaranteed bounds", "band", "M1 1H23V11H1Z"],
    ["± σ (no guarantee)", "sigma", "M1 3H23M1 9H23"],
    ["No bounds", "unbounded", "M1 7H23V11H1Z"],
    ["Alarm", "span high", "M1 0H23V12H1Z"],
  ]);
}

function scale(from, to, first, last) {
  const place = (value) => Math.round(10 * (first + ((value - from) / (to - from)) * (last - first))) / 10;
  place.invert = (position) => from + ((position - first) / (last - first)) * (to - from);
  return place;
}

/** The least and the greatest of some columns over some buckets; infinite if there is nothing. */
function extent(columns, buckets) {
  let [least, most] = [Infinity, -Infinity];
  for (const column of columns.filter(Boolean)) {
    for (const bucket of buckets) {
      if (column[bucket] < least) least = column[bucket];
      if (column[bucket] > most) most = column[bucket];
    }
  }
  return [least, most];
}

function valueAxis(least, most) {
  if (least > most) [least, most] = [0, 1];
  const size = Math.max(Math.abs(least), Math.abs(most));
  const margin = most - least > 1e-11 * size ? 0.07 * (most - least) : 0.05 * size || 1;
  const [from, to] = [least - margin, most + margin];
  const power = 10 ** Math.floor(Math.log10((to - from) / 5));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= (to - from) / 5);
  return { from, to, ticks: multiples(from, to, step).map((value) => ({ value, label: spell(value, step) })) };
}

function timeAxis(calendar, [start, end], x, top, bottom) {
  const ticks = calendar.ticks(start, end, Math.max(2, (x(end) - x(start)) / 70));
  return ticks.flatMap(({ time, label }) => [
    svg("path", { class: "grid", d: `M${x(time)} ${top}V${bottom + 3}` }),
    x(time) + 3 * label.length < x(end) + CHART.right && svg("text", { x: x(time), y: bottom + 16, class: "middle" }, label),
  ]);
}

/** The outline of a stretch of time, which stays visible however short it is; "" if out of view. */
function stretch([from, to], [start, end], x, top, bottom) {
  if (to < start || from > end) return "";
  const [left, right] = [x(Math.max(from, start)), x(Math.min(to, end))];
  return `M${Math.min(left, right - 2)} ${top}H${right}V${bottom}H${Math.min(left, right - 2)}Z`;
}

/** A period with some length, also for a single sample. */
const widened = ([start, end]) => (end - start > 1e-3 ? [start, end] : [start - 1, end + 1]);

/** Let a drag across `plot` choose a period. `x` returns the present time scale. */
function selectPeriod(plot, x, chosen) {
  let anchor, marker;
  const position = (event) => event.clientX - plot.getBoundingClientRect().left;
  plot.classList.add("zoomable");
  plot.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    anchor = position(event);
    marker = plot.appendChild(svg("path", { class: "selection" }));
    plot.setPointerCapture(event.pointerId);
  });
  plot.addEventListener("pointermove", (event) => {
    marker?.setAttribute("d", `M${anchor} 0H${position(event)}V${plot.clientHeight}H${anchor}Z`);
  });
  plot.addEventListener("pointerup", (event) => {
    const ends = [anchor, position(event)].sort((a, b) => a - b);
    if (marker && ends[1] - ends[0] > 5) chosen(ends.map(x().invert));
  });
  plot.addEventListener("lostpointercapture", () => {
    marker?.remove();
    marker = undefined;
  });
}

class Chart {
  constructor(calendar, zoomTo) {
    this.calendar = calendar;
    this.heading = html("figcaption");
    this.readout = html("p", { class: "readout" });
    this.plot = svg("svg", { class: "plot", role: "img" });
    this.cursor = svg("path", { class: "cursor" });
    this.element = html("figure", { class: "chart" }, this.heading, this.readout, this.plot);
    this.plot.addEventListener("pointermove", (event) => this.point(event.clientX));
    this.plot.addEventListener("pointerleave", () => this.point(undefined));
    if (zoomTo) selectPeriod(this.plot, () => this.x, zoomTo);
    new ResizeObserver(() => this.draw()).observe(this.element);
  }

  /** `alarms` have a severity and spans. Without a `period`, all of the variable is shown. */
  show(variable, alarms, period) {
    const { name, sensors, model, unit, envelope, latest, newest, labels, digits = 4 } = variable;
    const columns = decodeEnvelope(envelope);
    Object.assign(this, { alarms, columns, unit, labels, digits, latest: latest && decodeEnvelope(latest) });
    this.period = widened(period ?? [columns.start[0] ?? newest, columns.end.at(-1) ?? newest]);
    const facts = [sensors.join(", "), unit].filter(Boolean).join(" · ");
    // A variable that has fallen behind the rest must not look live.
    const [start, end] = this.period;
    const origin = newest - end > (end - start) / 4 ? `${model}, until ${this.calendar.moment(columns.end.at(-1))}` : model;
    update(this.heading, [html("b", {}, name), html("span", {}, facts), html("span", { class: "model" }, origin)]);
    this.plot.setAttribute("aria-label", `Chart of ${name}`);
    this.draw();
  }

  draw() {
    const { columns: c, period, plot } = this;
    if (!c || !plot.clientWidth) return;
    const [top, bottom, right] = [CHART.top, plot.clientHeight - CHART.bottom, plot.clientWidth - CHART.right];
    this.buckets = [...c.start.keys()].filter((i) => c.end[i] >= period[0] && c.start[i] <= period[1]);
    const drawn = [c.lower, c.upper, c.value_min, c.value_max, c.sigma_min, c.sigma_max, c.measured_min, c.measured_max];
    const axis = valueAxis(...extent(drawn, this.buckets));
    const left = Math.max(CHART.left, ...axis.ticks.map(({ label }) => 7 * label.length + 8));
    const x = (this.x = scale(...period, left, right));
    const y = scale(axis.from, axis.to, bottom, top);
    const across = (spans, from, to) => spans.map((span) => stretch(span, period, x, from, to)).join("");
    const layer = (css, d) => d && svg("path", { class: css, d });
    const unbounded = this.runs((i) => c.unbounded?.[i] > 0).map((run) => [c.start[run[0]], c.end[run.at(-1)]]);
    const crowded = this.buckets.length > right - left;
    const children = [
      ...this.alarms.map(({ severity, spans }) => layer(`span ${severity}`, across(spans, top, bottom))),
      ...axis.ticks.flatMap(({ value, label }) => [
        layer("grid", `M${left} ${y(value)}H${right}`),
        svg("text", { x: left - 6, y: y(value) + 4, class: "end" }, label),
      ]),
      ...timeAxis(this.calendar, period, x, top, bottom),
      ...this.layers(y, right - left).map(([css, d]) => layer(crowded ? `${css} crowded` : css, d)),
      layer("unbounded", across(unbounded, bottom - 4, bottom)),
      layer("axis", `M${left} ${bottom}H${right}`),
    ];
    plot.replaceChildren(...children.filter(Boolean), this.cursor);
    this.point(this.pointer);
  }

  /** Each layer's class and path. A bucket reaches from its least to its greatest. */
  layers(y, width) {
    const c = this.columns;
    const at = (time) => this.x(clamp(time, ...this.period));
    const edge = (run, column) => run.flatMap((i) => [`${at(c.start[i])} ${y(column[i])}`, `${at(c.end[i])} ${y(column[i])}`]);
    const middle = (i) => at((c.start[i] + c.end[i]) / 2);
    const centres = (run, column) => run.map((i) => `${middle(i)} ${y(column[i])}`);
    const known = (...columns) => this.runs((i) => columns.every((column) => Number.isFinite(column?.[i])));
    const between = (low, high, points) =>
      known(low, high).map((run) => `M${[...points(run, high), ...points(run, low).reverse()].join("L")}Z`).join("");
    const line = (column) => known(column).map((run) => `M${centres(run, column).join("L")}`).join("");
    const read = known(c.measured_min).flat();
    const dots = read.map((i) => `M${middle(i)} ${y(c.measured_min[i])}V${y(c.measured_max[i])}`).join("");
    // A bound whose partner is infinite makes no band, but it still holds.
    const lone = (one, other) => line(one?.map((bound, i) => (Number.isFinite(other?.[i]) ? NaN : bound)));
    const thinned = c.end !== c.start;
    const readings = [`readings ${thinned ? "thinned" : read.length * 5 < width ? "sparse" : "dense"}`, dots];
    return [
      ["band", between(c.lower, c.upper, edge)],
      ["lone-bound", lone(c.lower, c.upper) + lone(c.upper, c.lower)],
      ["sigma", line(c.sigma_min) + line(c.sigma_max)],
      readings,
      [thinned ? "estimate thinned" : "estimate", between(c.value_min, c.value_max, centres)],
    ];
  }

  /** The buckets in view that pass a test, in unbroken runs. A long silence breaks a run too. */
  runs(test) {
    const { start } = this.columns;
    const pauses = this.buckets.slice(1).map((i) => start[i] - start[i - 1]).sort((a, b) => a - b);
    const longest = 8 * pauses[pauses.length >> 1];
    const runs = [];
    for (const i of this.buckets.filter(test)) {
      if (runs.at(-1)?.at(-1) === i - 1 && start[i] - start[i - 1] <= longest) runs.at(-1).push(i);
      else runs.push([i]);
    }
    return runs;
  }

  /** Say in numbers what is under the pointer; without one, the latest or else all that is in view. */
  point(clientX) {
    this.pointer = clientX;
    if (!this.x) return;
    const { columns: c, buckets } = this;
    if (clientX === undefined || !buckets.length) {
      this.cursor.removeAttribute("d");
      update(this.readout, this.latest ? this.numbers(this.latest, [0]) : this.numbers(c, buckets));
      return;
    }
    const time = this.x.invert(clientX - this.plot.getBoundingClientRect().left);
    const middle = (i) => (c.start[i] + c.end[i]) / 2;
    const nearest = buckets.reduce((a, b) => (Math.abs(middle(b) - time) < Math.abs(middle(a) - time) ? b : a));
    const x = this.x(clamp(middle(nearest), ...this.period));
    const when = this.calendar.precise(c.start[nearest]).replace(".000", "");
    this.cursor.setAttribute("d", `M${x} ${CHART.top}V${this.plot.clientHeight - CHART.bottom}`);
    update(this.readout, [...this.numbers(c, [nearest]), html("time", {}, when)]);
  }

  numbers(c, buckets) {
    const [lower, upper] = [extent([c.lower], buckets)[0], extent([c.upper], buckets)[1]];
    const [value, reading, sigma] = ["value", "measured", "sigma"].map((name) =>
      extent([c[`${name}_min`], c[`${name}_max`]], buckets),
    );
    const size = Math.max(0, ...[...value, ...reading].filter(Number.isFinite).map(Math.abs)) || 1;
    const spread = [upper - lower, sigma[1] - sigma[0]].find((each) => each > 0 && each < Infinity);
    const resolution = spread ? Math.max(spread / (buckets.length > 1 ? 100 : 10), size * 1e-12) : size / 10 ** this.digits;
    const range = ([least, most], write) => (least < most ? `${write(least)} to ${write(most)}` : write(least));
    const bound = (number, way) => (Number.isFinite(number) ? spell(number, resolution, way) : way < 0 ? "−∞" : "∞");
    const item = (label, text) => html("span", {}, `${label} `, html("b", {}, text));
    const single = buckets.length === 1 && c.start[buckets[0]] === c.end[buckets[0]];
    const bounded = (lower < Infinity || upper > -Infinity) && (single || !buckets.some((i) => c.unbounded?.[i]));
    const [dots, line] = this.labels ?? ["reading", "estimate"];
    const items = [
      reading[0] < Infinity && item(dots, range(reading, (number) => spell(number, resolution))),
      value[0] < Infinity && item(line, range(value, (number) => spell(number, resolution))),
      bounded && item("bounds", `${bound(lower, -1)} to ${bound(upper, 1)}`),
      !bounded && buckets.length === 1 && (this.columns.lower || this.columns.upper) && item("bounds", "none"),
      single && sigma[0] < Infinity && item("σ", ((sigma[1] - sigma[0]) / 2).toPrecision(2)),
    ];
    return items.filter(Boolean);
  }
}

/** A grid of charts that are reused from one page of variables to the next. */
class Charts {
  constructor(element, calendar, zoomTo) {
    Object.assign(this, { element, calendar, zoomTo, charts: [] });
  }

  show(variables, alarmsOf, period) {
    this.charts.splice(variables.length).forEach((chart) => chart.element.remove());
    variables.forEach((variable, place) => {
      if (!this.charts[place]) {
        this.charts.push(new Chart(this.calendar, this.zoomTo));
        this.element.append(this.charts[place].element);
      }
      this.charts[place].show(variable, alarmsOf(variable), period);
    });
  }
}
