// The list of dead letters, with replay and purge.

import { count, size } from "./format.js";
import { List, act, actions, badge, button, call, detail, facts, html, moment, small } from "./parts.js";

function replay(path, query) {
  detail.close();
  act(async () => {
    const { replayed } = await call("POST", `${path}/replay`, query);
    return `Queued ${count(replayed, "dead letter")} again.`;
  });
}

function purge(what, path, query) {
  if (!confirm(`Purge ${what}? This cannot be undone.`)) return;
  detail.close();
  act(async () => {
    const answer = await call("DELETE", path, query);
    return `Purged ${count(answer?.purged ?? 1, "dead letter")}.`;
  });
}

function buttons(id, kind) {
  return actions(
    button("Replay", () => replay(`dead-letters/${id}`), kind),
    button("Purge", () => purge(`dead letter ${id}`, `dead-letters/${id}`), "danger"),
  );
}

function open(id) {
  // A dead letter never changes, and its body may be large: it is fetched once.
  const loading = call("GET", `dead-letters/${id}`);
  detail.open(`Dead letter ${id}`, async () => {
    const letter = await loading;
    return [
      buttons(id, "primary"),
      letter.detail && html("p", { class: "alert" }, letter.detail),
      facts({
        Cause: letter.cause,
        Subscription: letter.subscription,
        Client: letter.owner,
        API: letter.api,
        Callback: letter.destination,
        Accepted: moment(letter.acceptedAt),
        "Given up": moment(letter.buriedAt),
        Type: letter.contentType,
        Encoding: letter.contentEncoding,
        Size: `${count(letter.events, "event")}, ${size(letter.bytes)}`,
      }),
      html("h3", {}, "text" in letter.body ? "Body" : "Body, in base64"),
      html("pre", {}, letter.body.text ?? letter.body.base64),
    ];
  });
}

export const deadLetters = new List("dead-letters", {
  Letter: ({ id, buriedAt }) => [
    button(`Number ${id}`, () => open(id), "link"), html("small", {}, moment(buriedAt)),
  ],
  Subscription: ({ subscription, api }) => [html("code", {}, subscription), small(api)],
  "Client and callback": ({ owner, destination }) => [owner, small(destination)],
  Cause: (letter) => [badge("bad", letter.cause), small(letter.detail)],
  Size: ({ events, bytes }) => [count(events, "event"), small(size(bytes))],
  "": ({ id }) => buttons(id),
}, "There are no dead letters.");

function chosen() {
  const { owner, subscription } = deadLetters.filter;
  return [
    "all dead letters",
    owner && `of client ${owner}`,
    subscription && `of subscription ${subscription}`,
  ].filter(Boolean).join(" ");
}

const query = () => ({ ...deadLetters.filter, all: "true" });
const fields = deadLetters.form.elements;
fields.purge.onclick = () => purge(chosen(), "dead-letters", query());
fields.replay.onclick = () => {
  if (confirm(`Replay ${chosen()}?`)) replay("dead-letters", query());
};

export function showDeadLettersOf(subscription) {
  fields.owner.value = "";
  fields.subscription.value = subscription;
  detail.close();
  location.hash = deadLetters.name;
  deadLetters.turn([]);
}
