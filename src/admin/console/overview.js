// The figures and plots at the top. The plots hold what this page has seen since it was opened.

import { age, compact, count, number, size } from "./format.js";
import { badge, html, show, small, svg } from "./parts.js";

// Seconds that a plot spans. It starts short, so that the first readings can be seen.
const SPANS = [60, 120, 300, 600];

let samples = [];
let previous;

function record(status) {
  const at = Date.parse(status.now) / 1000;
  // A restart sets the counters back, so no rate can be taken across it.
  if (previous?.startedAt === status.startedAt) {
    const seconds = at - Date.parse(previous.now) / 1000;
    if (seconds <= 0) return;
    // In a cluster the counters are sums, which fall when a node leaves.
    const rate = (name) => Math.max(0, status[name] - previous[name]) / seconds;
    samples = samples.filter((sample) => sample.at >= at - SPANS.at(-1));
    samples.push({
      at,
      accepted: rate("accepted"),
      delivered: rate("delivered"),
      deadLettered: rate("deadLettered"),
      backlog: status.backlog,
    });
  }
  previous = status;
}

// The round number at the top of an axis; its half is a whole number too.
function ceiling(highest) {
  const power = 10 ** Math.floor(Math.log10(Math.max(highest, 1)));
  return [2, 4, 6, 8, 10].map((step) => step * power).find((top) => top >= highest);
}

function plot(title, series) {
  const now = samples.at(-1)?.at ?? 0;
  const span = SPANS.find((span) => span >= now - (samples[0]?.at ?? 0)) ?? SPANS.at(-1);
  const top = ceiling(Math.max(0, ...series.flatMap(({ key }) => samples.map((each) => each[key]))));
  const x = (sample) => (100 * (sample.at - now + span)) / span;
  const lines = samples.length > 0 && series.map(({ key, tone }) => {
    const points = samples.map((each) => `${x(each)},${100 - (100 * each[key]) / top}`).join(" ");
    return svg("g", { class: tone },
      svg("polygon", { points: `${x(samples[0])},100 ${points} 100,100` }),
      svg("polyline", { points, "data-series": key }));
  });
  const grid = [0, 0.5, 1].map((share) => {
    const y = `${86 * (1 - share)}%`;
    return [
      svg("line", { x1: "7%", x2: "100%", y1: y, y2: y }),
      svg("text", { x: "6%", y, dy: 4, "text-anchor": "end" }, compact(top * share)),
    ];
  });
  const area = { x: "7%", width: "93%", height: "86%", viewBox: "0 0 100 100" };
  return html("figure", { class: "card" },
    html("figcaption", {},
      html("b", {}, title),
      series.map(({ label, tone }) => html("span", { class: tone }, label))),
    svg("svg", { class: "plot", role: "img", "aria-label": `${title}, last ${span / 60} min` },
      grid,
      svg("text", { x: "7%", y: "100%" }, `${span / 60} min ago`),
      svg("text", { x: "100%", y: "100%", "text-anchor": "end" }, "now"),
      svg("svg", { ...area, preserveAspectRatio: "none" }, lines)));
}

function figure(label, value, note, tone) {
  return html("div", { class: "card", role: "group", "aria-label": label },
    small(label), html("strong", { class: tone }, value), small(note));
}

function figures(status) {
  const rate = (key) => (samples.length ? `${number(samples.at(-1)[key])}/s` : "–");
  const subscriptions = status.subscriptions.reduce((sum, api) => sum + api.count, 0);
  const oldest = status.oldestAcceptedAt;
  const moved = status.handedOver > 0 ? `, ${number(status.handedOver)} handed over` : "";
  return [
    figure("Accepted", rate("accepted"), `${number(status.accepted)} in all${moved}`),
    figure("Delivered", rate("delivered"),
      `${number(status.delivered)} in all, ${number(status.discarded)} discarded`),
    figure("Backlog", number(status.backlog),
      oldest ? `${size(status.backlogBytes)}, oldest ${age(oldest)}` : "nothing waits"),
    figure("Dead letters", number(status.deadLetters),
      `${count(status.deadLettered, "event")} given up in all`, status.deadLetters > 0 && "bad"),
    figure("Subscriptions", number(subscriptions),
      `${count(status.sockets, "socket")}, ${count(status.waitingPolls, "poll")}`),
    figure("Store", size(status.storeBytes), "in use"),
  ];
}

function peer({ name, up, state, lastError }) {
  return html("div", { class: "card" },
    html("b", {}, name), " ", badge(up ? "good" : "bad", state), !up && lastError && small(lastError));
}

function node({ advertise, partitions, error }) {
  return html("div", { class: "card" }, html("b", {}, advertise), " ", error && badge("bad", "not counted"),
    small(count(partitions, "partition")), error && small(error));
}

export function showOverview(status) {
  record(status);
  show(document.querySelector("#health"),
    status.ready ? badge("good", "ready") : badge("bad", "not ready"),
    small(`version ${status.version}, up ${age(status.startedAt)}`));
  show(document.querySelector("#figures"), figures(status));
  show(document.querySelector("#peers"), status.nodes.map(node), status.peers.map(peer));
  show(document.querySelector("#plots"),
    plot("Events a second", [
      { key: "accepted", label: "accepted", tone: "busy" },
      { key: "delivered", label: "delivered", tone: "good" },
      { key: "deadLettered", label: "dead letters", tone: "bad" },
    ]),
    plot("Backlog", [{ key: "backlog", label: "events waiting", tone: "warning" }]));
}
