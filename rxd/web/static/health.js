// The radio's state, the figures at the top, the hints, and the tables of channels, outputs and nodes.

import { find, make, refresh, tableRow } from "./dom.js";
import { capital, count, counted, duration, megahertz, number, protocolName } from "./format.js";

const STATE_TONES = { streaming: "good", stalled: "bad", reconnecting: "bad", stopped: "bad" };
const OUTPUT_TONES = { failed: "bad", disconnected: "bad", starting: "unread", waiting: "unread" };
const FEW_CHANNELS = 10;
const HIGH_LOAD = 0.8; // a busy moment can then cost samples

let earlier = null; // the status before the latest, for the share of samples that clip now

function setState(text, tone) {
  const badge = find("#state");
  badge.className = `badge ${tone}`;
  if (badge.textContent !== text) badge.textContent = text; // a screen reader announces each change
}

function hint(tone, message, advice) {
  const remedy = advice ? [make("span", "advice", `What to try: ${advice}.`)] : [];
  return make("p", `verdict ${tone}`, capital(message), ...remedy);
}

function clipping(status) {
  const since = earlier?.samples_received < status.samples_received ? earlier : null;
  const rise = (field) => status[field] - (since?.[field] ?? 0);
  const percent = (100 * rise("samples_clipped")) / rise("samples_received");
  if (!percent) return status.warnings.includes("clipping") ? "Just now" : "None";
  return percent < 0.01 ? "< 0.01 %" : number(percent, percent < 1 ? 2 : 0, "%");
}

function tiles(status) {
  const warns = (...names) => (names.some((name) => status.warnings.includes(name)) ? "bad" : "");
  const outputs = Object.values(status.outputs);
  const working = outputs.filter((output) => OUTPUT_TONES[output.state] !== "bad").length;
  const bursts = Object.values(status.outcomes).reduce((sum, each) => sum + each, 0);
  const droppedS = status.samples_dropped / status.sample_rate_hz;
  const dropped = status.samples_dropped ? number(Math.max(droppedS, 0.01), droppedS < 10 ? 2 : 0, "s") : "None";
  return [
    ["Decoded", `${count(status.outcomes.decoded)} of ${count(bursts)}`, ""],
    ["Noise floor", number(status.noise_floor_dbfs, 1, "dBFS"), ""],
    ["Clipping", clipping(status), warns("clipping")],
    ["Load", number(100 * status.load, 0, "%"), warns("overloaded") || (status.load > HIGH_LOAD ? "unread" : "")],
    ["Samples lost", dropped, warns("overloaded", "overflow") || (status.samples_dropped ? "unread" : "")],
    ["Outputs", `${working} of ${outputs.length} up`, working < outputs.length ? "bad" : ""],
  ].map(([name, value, tone]) => make("div", tone, make("dt", "", name), make("dd", "", value)));
}

function channelRows({ channels, counts, status }) {
  // A plan can have hundreds of channels, so those with traffic come first.
  const quiet = (index) => channels.length > FEW_CHANNELS && !counts[index];
  const order = [...channels.keys()].sort(
    (a, b) => quiet(a) - quiet(b) || channels[a].frequency_hz - channels[b].frequency_hz,
  );
  return order.map((index) =>
    tableRow(
      megahertz(channels[index].frequency_hz),
      String(Number((channels[index].bandwidth_hz / 1e3).toFixed(1))),
      number(status.channels[index]?.noise_floor_dbfs, 1),
      count(counts[index]?.decoded ?? 0),
      count(counts[index]?.failed ?? 0),
    ),
  );
}

function outputRow([name, { state, sent, dropped }]) {
  return tableRow(name, make("span", `badge ${OUTPUT_TONES[state] ?? "good"}`, state), count(sent), count(dropped));
}

function nodeRow(node, nowMs) {
  const name = make("bdi", "", node.name ?? node.id);
  name.title = `${node.id}: ${counted(node.packets, "packet")}`;
  const age = make("time", "", `${duration((nowMs - Date.parse(node.last_time)) / 1000)} ago`);
  age.dateTime = age.title = node.last_time;
  return tableRow(name, protocolName(node.protocol), number(node.snr_db, 1, "dB"), age);
}

function sourceLine(status) {
  const facts = [
    status.sample_rate_hz && `${megahertz(status.center_hz)} MHz`,
    status.sample_rate_hz && `${Number((status.sample_rate_hz / 1e6).toPrecision(5))} MS/s`,
    `up ${duration(status.uptime_s)}`,
    status.reconnects && counted(status.reconnects, "reconnect"),
    status.overflows && counted(status.overflows, "overflow"),
    status.detections_dropped && counted(status.detections_dropped, "dropped detection"),
  ];
  const unbroken = facts.filter(Boolean).map((fact) => fact.replaceAll(" ", "\u00a0"));
  return [status.source, ...unbroken].filter(Boolean).join(" · ");
}

export function showNodes({ nodes, status }) {
  // Ages are on the daemon's clock, since a gateway without a network may have another time than the browser.
  const nowMs = Date.parse(status?.time);
  find("#nodes").hidden = nodes.size === 0;
  find("#nodes .count").textContent = nodes.size;
  refresh(find("#nodes tbody"), [...nodes.values()].reverse().map((node) => nodeRow(node, nowMs)));
}

export function showHealth(model) {
  const { status } = model;
  const source = sourceLine(status);
  document.body.classList.remove("offline");
  setState(capital(status.source_state), status.source_error ? "bad" : (STATE_TONES[status.source_state] ?? "unread"));
  Object.assign(find("#source"), { textContent: source, title: source });
  refresh(find("#tiles"), tiles(status));
  refresh(find("#hints"), [
    ...(status.source_error ? [hint("bad", `The source is down: ${status.source_error}`)] : []),
    ...status.hints.map(({ message, advice }) => hint("unread", message, advice)),
  ]);
  find("#channels .count").textContent = model.channels.length;
  refresh(find("#channels tbody"), channelRows(model));
  refresh(find("#outputs tbody"), Object.entries(status.outputs).map(outputRow));
  earlier = status;
}

export function showOffline(reason) {
  document.body.classList.add("offline");
  setState("Offline", "bad");
  refresh(find("#hints"), [hint("bad", `No live data: ${reason}. This page keeps trying.`)]);
}
