// The pictures of a replay report. The status page's common.js, chart.js, map.js and alarm.js come first.

const PLOTS_PER_PAGE = 12;
const LANE_HEIGHT = 22;

const pictures = JSON.parse(byId("pictures").textContent);
const calendar = new Calendar(pictures.zone);
const times = [...pictures.period, ...pictures.variables.flatMap(({ envelope }) => {
  const { start, end } = decodeEnvelope({ start: envelope.start, end: envelope.end ?? envelope.start });
  return [start[0], end.at(-1)];
})];
const whole = widened([Math.min(...times), Math.max(...times)]);
const timeline = byId("timeline")?.querySelector("svg");
const charts = new Charts(byId("trends").querySelector(".charts"), calendar, zoomTo);
const pager = new Pager("Find a variable", showPlots);
let period = whole;
let timelineScale;

function zoomTo(chosen) {
  period = widened(chosen.map((time) => clamp(time, ...whole)));
  byId("whole").hidden = chosen === whole;
  showPlots();
  drawTimeline();
}

/** As on the status page: every word of some term must occur, and exact names come first. */
function matching(variables, query) {
  const isName = variables.some(({ name, sensors }) => name === query || sensors.includes(query));
  const terms = (isName ? [query] : query.split(",")).map((term) => term.trim()).filter(Boolean);
  const rank = ({ name, sensors }) => {
    const place = terms.findIndex((term) => [name, name.slice(name.indexOf("/") + 1), ...sensors].includes(term));
    return place < 0 ? terms.length : place;
  };
  const found = variables.filter(({ model, name, sensors }) => {
    const text = [model, name, ...sensors].join(" ").toLowerCase();
    return !terms.length || terms.some((term) => term.toLowerCase().split(/\s+/).every((word) => text.includes(word)));
  });
  return found.sort((a, b) => rank(a) - rank(b));
}

function showPlots() {
  const found = matching(pictures.variables, pager.query);
  pager.show({ page: pager.page, size: PLOTS_PER_PAGE, total: found.length });
  byId("no-plots").hidden = found.length > 0;
  const alarmsOf = (variable) => variable.lanes.map((place) => pictures.lanes[place]);
  charts.show(found.slice(pager.page * PLOTS_PER_PAGE).slice(0, PLOTS_PER_PAGE), alarmsOf, period);
}

function drawTimeline() {
  if (!timeline) return;
  const lanes = pictures.lanes.slice(0, pictures.timeline);
  const [width, bottom] = [timeline.clientWidth, LANE_HEIGHT * lanes.length];
  if (!width) return;
  const names = lanes.map(({ kind, subject }) => `${subject} · ${words(kind)}`);
  const left = Math.min(width / 3, 24 + 6.6 * Math.max(...names.map((name) => name.length)));
  const room = Math.floor((left - 24) / 6.6 + 0.01);
  const x = (timelineScale = scale(...period, left, width - CHART.right - 4));
  const rows = lanes.map(({ severity, spans, count: raised }, place) => {
    const [top, name] = [place * LANE_HEIGHT, names[place]];
    return svg(
      "g",
      { class: severity },
      svg("title", {}, `${name}: ${severity}, raised ${raised === 1 ? "once" : `${count(raised)} times`}`),
      svg("path", { class: "grid", d: `M12 ${top + 0.5}H${x(period[1])}` }),
      svg("text", { x: 12, y: top + 15 }, name.length > room ? `…${name.slice(1 - room)}` : name),
      svg("path", { class: "bar", d: spans.map((span) => stretch(span, period, x, top + 5, top + 17)).join("") }),
    );
  });
  const axis = svg("path", { class: "axis", d: `M12 ${bottom}H${x(period[1])}` });
  timeline.setAttribute("height", bottom + CHART.bottom + 4);
  timeline.replaceChildren(...timeAxis(calendar, period, x, 0, bottom).filter(Boolean), ...rows, axis);
}

/** The style sheet shows the page that the address names. It is drawn when it is first opened. */
function openAlarm() {
  const name = location.hash.slice(1);
  if (Object.hasOwn(pictures.alarms, name)) {
    const { layout } = pictures.maps.find(({ model }) => model === pictures.alarms[name].model) ?? {};
    drawAlarm(byId(name), pictures.alarms[name], layout, calendar);
    delete pictures.alarms[name];
  }
  drawTimeline();
}

for (const { model, layout, marks } of pictures.maps) {
  const map = new NetworkMap(model, layout, (name) => pager.search(name));
  byId("maps").append(map.element);
  map.mark(marks);
}
const zoomOut = html("button", { id: "whole" }, "Show the whole record");
zoomOut.hidden = true;
byId("trends").querySelector("header").append(zoomOut, pager.element);
byId("trends").append(html("p", { class: "note", id: "no-plots" }, "No variable to show."));
for (const link of byId("sensors").querySelectorAll("a")) {
  link.addEventListener("click", () => pager.search(link.dataset.sensor));
}
byId("trends").append(legend());
byId("whole").addEventListener("click", () => zoomTo(whole));
if (timeline) selectPeriod(timeline, () => timelineScale, zoomTo);
addEventListener("hashchange", openAlarm);
openAlarm();
addEventListener("resize", drawTimeline);
showPlots();
drawTimeline();
