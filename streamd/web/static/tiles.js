"use strict";
// The row of tiles that says at a glance how the plant and the daemon are.

const RATE_SECONDS = 10;
let recentSummaries = [];

function tile(label, figure, detail, severity) {
  const parts = [html("dt", {}, label), html("dd", { class: "figure" }, figure), html("dd", {}, detail)];
  return html("div", { class: severity ? `tile ${severity}` : "tile" }, ...parts);
}

function alarmTile({ alarms, severity }) {
  const { unacknowledged = 0, acknowledged = 0, shelved = 0, "returned-unacknowledged": returned = 0 } = alarms;
  const states = Object.entries({ unacknowledged, returned, shelved }).filter(([, number]) => number);
  const active = unacknowledged + acknowledged;
  const detail = states.map(([state, number]) => `${count(number)} ${state}`).join(", ");
  return tile("Alarms", active ? `${count(active)} active` : "None", detail || "nothing to acknowledge", severity);
}

function sensorTile({ sensors: { total, heard, troubled, unwatched } }) {
  const doubts = [troubled && `${count(troubled)} in doubt`, heard < total && `${count(total - heard)} not yet heard`, unwatched && `${count(unwatched)} unwatched`];
  return tile("Sensors", count(total), doubts.filter(Boolean).join(", ") || (total ? "none in alarm" : "none heard yet"));
}

function sampleTile(summary) {
  const { now, started, samples, rejected } = summary;
  recentSummaries = [...recentSummaries.filter((each) => each.started === started && each.now > now - RATE_SECONDS), summary];
  const [earlier] = recentSummaries;
  const rate = (samples - earlier.samples) / (now - earlier.now);
  const figure = Number.isFinite(rate) ? `${rate < 10 ? rate.toFixed(1) : count(rate)} /s` : "–";
  const reasons = Object.entries(rejected).sort((a, b) => b[1] - a[1]);
  const total = reasons.reduce((sum, [, number]) => sum + number, 0);
  const chief = total ? ` (${reasons.length > 1 ? "chiefly " : ""}${words(reasons[0][0])})` : "";
  return tile("Samples", figure, `${count(samples)} used, ${count(total)} rejected${chief}`);
}

function brokerTile({ connected, not_ready: problem, paused, outbox, broker_limits: limits = {} }) {
  if (!connected) return tile("Broker", "Disconnected", paused ? "retrying" : problem, "high");
  if (problem && !paused) return tile("Broker", "Not subscribed", problem, "medium");
  const details = [`results to send: ${count(outbox)}`, ...Object.values(limits)];
  if (details.length > 1) return tile("Broker", "Limited", details.join("; "), "low");
  return tile("Broker", "Connected", details[0]);
}

function daemonTile({ paused, config_valid: valid, now, started, store_bytes: bytes, history_problem: problem, learning }) {
  if (paused) return tile("Daemon", "Taking no samples", paused, "critical");
  if (!valid) return tile("Daemon", "Reload refused", "the earlier config runs; see the log", "medium");
  if (problem) return tile("Daemon", "History not written", problem, "medium");
  if (learning && !learning.has_learnt) return tile("Daemon", "Learning", `limits and fits come on ${learning.next.slice(0, 10)}`);
  const size = bytes < 1e7 ? `${count(bytes / 1e3)} kB` : `${count(bytes / 1e6)} MB`;
  return tile("Daemon", "Running", `for ${spellDuration(now - started)}, ${size} stored`);
}

const tiles = (summary) => [alarmTile, sensorTile, sampleTile, brokerTile, daemonTile].map((make) => make(summary));
