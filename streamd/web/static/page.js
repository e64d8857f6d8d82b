"use strict";
// The status page: asks the daemon once a second, and shows what it says.

const REFRESH_MS = 1000;
const PATIENCE_MS = 5000;
const STATES = { "returned-unacknowledged": "returned, unacknowledged" };

let calendar, loaded, answered, maps, newest;
const charts = new Charts(byId("variables").querySelector(".charts"));

async function ask(route, parameters = {}) {
  const response = await fetch(`api/${route}?${new URLSearchParams(parameters)}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`${route}: status ${response.status}`);
  return response.json();
}

/** A section whose rows the daemon searches and pages. `empty` is what it says without any. */
class Listing {
  constructor(route, label, empty, show) {
    Object.assign(this, { route, empty, show, asked: 0 });
    this.pager = new Pager(label, () => this.refresh().catch(showSilence));
    byId(route).querySelector("header").append(this.pager.element);
  }

  async refresh() {
    const [turn, { query, page }] = [++this.asked, this.pager];
    const answer = await ask(this.route, { q: query, page, ...this.choices?.() });
    if (turn !== this.asked || !calendar) return;
    this.pager.show(answer);
    this.show(answer.rows, query ? "Nothing matches." : this.empty, answer);
  }
}

/** `columns` gives each column's heading, its class and the content of its cell. */
function tableListing(route, label, empty, columns, isQuiet = () => false) {
  const cells = (row) => columns.map(([, css, content]) => html("td", { class: css }, ...[content(row)].flat()));
  return new Listing(route, label, empty, (rows, note) => {
    const head = html("tr", {}, ...columns.map(([heading, css]) => html("th", { class: css }, heading)));
    const body = rows.map((row) => html("tr", { class: isQuiet(row) ? "quiet" : null }, ...cells(row)));
    const table = html("table", {}, html("thead", {}, head), html("tbody", {}, ...body));
    update(byId(route).querySelector(".scroll"), [rows.length ? table : html("p", { class: "note" }, note)]);
  });
}

const link = (name) => html("button", { class: "link", "data-find": name, title: "Show its trends" }, name);
const when = (time) => (time === null ? "–" : calendar.moment(time));

function badge({ severity, state }, text) {
  return html("span", { class: `badge ${severity}${state === "unacknowledged" ? "" : " seen"}` }, text);
}

function alarmState({ state, shelved_until: until }) {
  return [STATES[state] ?? state, until && html("small", {}, `until ${when(until)}`)];
}

function alarmMessage({ message, suspects, more_suspects: more }) {
  const names = suspects.join(", ") + (more ? ` and ${count(more)} more` : "");
  return [message, names && html("small", {}, `Suspects: ${names}`)];
}

function sensorHealth({ alarms, time, coverage }) {
  if (!alarms.length) return time === null ? "not yet heard" : coverage === "watched" ? "healthy" : coverage;
  return alarms.map((alarm) => badge(alarm, words(alarm.kind) + (alarm.state === "shelved" ? ", shelved" : "")));
}

const trends = new Listing("variables", "Find a variable", "No estimate yet.", (variables, note, { period }) => {
  bookmark(trends.pager.query);
  const spans = ({ severity, start, end }) => ({ severity, spans: [[start, end ?? Infinity]] });
  charts.show(variables.map((each) => ({ ...each, newest: period ? undefined : newest })), (variable) => variable.alarms.map(spans), period);
  Object.assign(byId("variables").querySelector(".note"), { hidden: variables.length > 0, textContent: note });
});

trends.choices = () => Object.fromEntries(["from", "days"].map((name) => [name, byId(name).value]).filter(([, value]) => value));

const listings = [
  trends,
  tableListing(
    "alarms",
    "Find an alarm",
    "No alarm needs attention.",
    [
      ["Severity", "tight", (alarm) => badge(alarm, alarm.severity)],
      ["State", "tight", alarmState],
      ["Since", "tight", (alarm) => when(alarm.since)],
      ["Kind", "tight", (alarm) => words(alarm.kind)],
      ["Subject", "name", (alarm) => html("a", { href: alarm.page, title: "Open its page" }, alarm.subject)],
      ["Message", "wide", alarmMessage],
    ],
    ({ state }) => state === "shelved" || state === "returned-unacknowledged",
  ),
  tableListing("sensors", "Find a sensor", "No sensor yet.", [
    ["Sensor", "name", (sensor) => [link(sensor.name), html("small", {}, sensor.watch)]],
    ["Health", "tight", sensorHealth],
    ["Reading", "number", ({ value, unit }) => (value === null ? "–" : withUnit(spellReading(value), unit))],
    ["Time", "tight", (sensor) => when(sensor.time)],
  ]),
  tableListing("models", "Find a model", "The config has no model.", [
    ["Model", "name", (model) => [link(model.name), html("small", {}, model.kind)]],
    ["Quality", "tight", ({ quality }) => (quality === "bad" ? badge({ severity: "high" }, quality) : (quality ?? "–"))],
    ["Variables", "number", (model) => count(model.variables)],
    ["Queued", "number", ({ pending }) => (pending === null ? "–" : count(pending))],
    ["Last estimate", "tight", (model) => when(model.time)],
  ]),
];

/** The address holds the choice of trends, so that it can be kept and passed on. */
function bookmark(query) {
  const chosen = String(new URLSearchParams({ ...(query && { trends: query }), ...trends.choices() }));
  const search = chosen && `?${chosen}`;
  if (search !== location.search) history.replaceState(null, "", location.pathname + search);
}

function findTrends(name) {
  trends.pager.search(name);
  byId("variables").scrollIntoView({ block: "nearest" });
}

/** Take up a config that has been loaded: its zone and its maps. */
async function configure(summary) {
  const layouts = await Promise.all(summary.maps.map(({ model }) => ask("layout", { q: model })));
  maps = summary.maps.map(({ model }, place) => new NetworkMap(model, layouts[place], findTrends));
  byId("maps").replaceChildren(...maps.map((map) => map.element));
  calendar = charts.calendar = new Calendar(summary.zone);
  charts.show([]);
  loaded = summary.loaded;
}

function showSummary(summary) {
  const { config, version, alarms, data_time: time, now } = summary;
  newest = time;
  const [behind, clock] = [now - time, byId("clock")];
  const gap = `${spellDuration(Math.abs(behind))} ${behind > 0 ? "behind" : "ahead of"} the clock`;
  const detail = ` ${calendar.zone}${Math.abs(behind) < 120 ? "" : ` · ${gap}`}`;
  const parts = time === null ? [new Text("No data yet")] : [new Text("Newest data "), html("b", {}, when(time)), new Text(detail)];
  update(clock, parts);
  update(byId("config"), [new Text(`${config} · version ${version}`)]);
  update(byId("tiles"), tiles(summary));
  summary.maps.forEach(({ marks }, place) => maps[place].mark(marks));
  document.title = `${alarms.unacknowledged ? `(${alarms.unacknowledged}) ` : ""}streamd · ${config}`;
}

/** A page that has stopped must not pass for a quiet plant. */
function showSilence() {
  const since = answered ? ` What is shown is ${spellDuration((performance.now() - answered) / 1000)} old.` : "";
  Object.assign(byId("banner"), { hidden: false, textContent: `streamd does not answer.${since}` });
  document.body.classList.add("unreachable");
  document.title = "No answer · streamd";
}

async function refresh() {
  try {
    const summary = await ask("summary");
    if (summary.loaded !== loaded) await configure(summary);
    showSummary(summary);
    // One at a time, so that the daemon takes samples in between.
    for (const listing of document.hidden ? [] : listings) await listing.refresh();
    answered = performance.now();
    byId("banner").hidden = true;
    document.body.classList.remove("unreachable");
  } catch (error) {
    showSilence();
    console.warn(error);
  }
  setTimeout(refresh, REFRESH_MS);
}

byId("variables").append(legend());
trends.pager.input.value = new URLSearchParams(location.search).get("trends") ?? "";
for (const name of ["from", "days"]) {
  byId(name).value = new URLSearchParams(location.search).get(name) ?? "";
  byId(name).addEventListener("change", () => {
    if (name === "days" && !byId("days").value) byId("from").value = "";
    if (byId("from").value) byId("days").value ||= "1";
    bookmark(trends.pager.query);
    trends.refresh().catch(showSilence);
  });
}
document.addEventListener("click", ({ target }) => {
  if (target.dataset?.find) findTrends(target.dataset.find);
});
refresh();
