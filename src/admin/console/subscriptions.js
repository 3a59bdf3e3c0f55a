// The list of subscriptions, and why each is or is not delivering.

import { showDeadLettersOf } from "./dead-letters.js";
import { age, count, number, size } from "./format.js";
import {
  List, act, actions, badge, button, call, detail, facts, html, moment, show, small,
} from "./parts.js";

// Worst first.
const TONES = { failing: "bad", waiting: "warning", sending: "busy", idle: "good" };

const stateBadge = (state) => badge(TONES[state], state);

// The channel that stands for a subscription in the list.
function worst({ channels }) {
  const rank = (channel) => Object.keys(TONES).indexOf(channel.state);
  return channels.toSorted((a, b) => rank(a) - rank(b))[0] ?? { state: "idle" };
}

function receiver({ route, destination, socketConnected }) {
  if (route === "callback") return destination;
  if (route === "websocket") return socketConnected ? "connected" : "not connected";
}

function channelFacts(channel, index, all) {
  const { lastError, oldestAcceptedAt, socketConnected } = channel;
  return [
    html("h3", {}, all.length > 1 ? `Receiver ${index + 1} ` : "Delivery ", stateBadge(channel.state)),
    lastError && channel.state === "failing" && html("p", { class: "alert" }, lastError.message),
    facts({
      "Last error": lastError && [
        moment(lastError.at), channel.state !== "failing" && `: ${lastError.message}`,
      ],
      "Failures in a row": channel.failures > 0 && number(channel.failures),
      "Waiting for": channel.waitingFor,
      "Next attempt": moment(channel.nextAttempt),
      Route: channel.route,
      Callback: channel.destination,
      "Redirected to": channel.redirectedTo,
      WebSocket: socketConnected !== undefined && (socketConnected ? "connected" : "not connected"),
      Backlog: `${count(channel.backlog, "event")}, ${size(channel.backlogBytes)}`,
      "Oldest accepted": moment(oldestAcceptedAt),
      "In flight": number(channel.inFlight),
    }),
  ];
}

async function describe(id) {
  const path = `subscriptions/${encodeURIComponent(id)}`;
  const found = await call("GET", path);
  const retry = async () => {
    await call("POST", `${path}/retry`);
    return "Trying again now.";
  };
  const limit = found.maxReports ? ` of ${number(found.maxReports)}` : "";
  return [
    actions(
      button("Retry now", () => act(retry), "primary"),
      button("Its dead letters", () => showDeadLettersOf(id)),
    ),
    facts({
      Client: found.owner,
      API: found.api,
      Link: found.link,
      Events: found.kinds.join(", "),
      Targets: found.targets.join(", "),
      Members: found.members,
      Reports: `${number(found.reports)}${limit}${limit && "members" in found ? " each" : ""}`,
      Expires: moment(found.expiresAt),
      Ended: found.ended && `by ${found.ended}; it goes once its backlog is delivered`,
    }),
    found.channels.map(channelFacts),
  ];
}

export const subscriptions = new List("subscriptions", {
  Subscription: ({ id, api }) => [
    button(html("code", {}, id), () => detail.open(`Subscription ${id}`, () => describe(id)), "link"),
    small(api),
  ],
  State: (row) => [stateBadge(worst(row).state), row.ended && [" ", badge("quiet", "ended")]],
  "Client and target": ({ owner, targets }) => [owner, small(targets.join(", "))],
  Route: (row) => [worst(row).route, small(receiver(worst(row)))],
  Backlog: (row) => {
    const oldest = worst(row).oldestAcceptedAt;
    const backlog = row.channels.reduce((sum, channel) => sum + channel.backlog, 0);
    return [number(backlog), oldest && small(`oldest ${age(oldest)}`)];
  },
  "Held up by": (row) => {
    const { state, lastError, waitingFor, nextAttempt } = worst(row);
    const error = state === "failing" && lastError?.message;
    return [
      error ? html("span", { class: "bad", title: error }, error) : waitingFor,
      nextAttempt && html("small", {}, "next attempt ", moment(nextAttempt)),
    ];
  },
}, "There are no subscriptions yet.");

export function offerApis(apis) {
  const options = apis.map(({ api }) => html("option", { value: api }, api));
  show(subscriptions.form.elements.api, html("option", { value: "" }, "All APIs"), options);
}
