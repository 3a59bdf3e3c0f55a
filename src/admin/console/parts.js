// What the views are built from. A string only ever becomes a text node.

import { relative } from "./format.js";

const ROOT = new URL("../admin/v1/", import.meta.url);
// A page opened as user:token@host passes that on to its scripts, and fetch refuses such a URL.
ROOT.username = ROOT.password = "";

export async function call(method, path, query = {}) {
  const url = new URL(path, ROOT);
  url.search = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  const response = await fetch(url, { method, signal: AbortSignal.timeout(60_000) });
  if (response.ok) return response.status === 204 ? null : response.json();
  const problem = await response.json().catch(() => ({}));
  const error = new Error(problem.detail ?? `the server answered ${response.status}`);
  throw Object.assign(error, { status: response.status });
}

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function fill(node, { onclick = null, ...attributes }, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) node.setAttribute(name, value);
  }
  node.onclick = onclick;
  node.append(...present(children));
  return node;
}

export function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

// Makes `parent` hold `children`, changing in place what is there, so that a refresh takes away
// neither the focus nor a selection. A node whose data-key differs is replaced: a click that began
// on one row must not end on another.
export function show(parent, ...children) {
  const wanted = present(children);
  wanted.forEach((next, index) => {
    const old = parent.childNodes[index];
    if (!old) {
      parent.append(next);
    } else if (old.nodeName !== next.nodeName || old.dataset?.key !== next.dataset?.key) {
      old.replaceWith(next);
    } else if (old.nodeType === Node.TEXT_NODE) {
      if (old.data !== next.data) old.data = next.data;
    } else {
      for (const name of old.getAttributeNames()) {
        if (!next.hasAttribute(name)) old.removeAttribute(name);
      }
      for (const { name, value } of next.attributes) old.setAttribute(name, value);
      old.onclick = next.onclick;
      show(old, [...next.childNodes]);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

export const badge = (tone, text) => html("span", { class: `badge ${tone}` }, text);
export const small = (text) => html("small", { title: text }, text);
export const actions = (...children) => html("div", { class: "actions" }, children);
export const moment = (at) => at && html("time", { datetime: at, title: at }, relative(at));

export function button(label, onclick, kind) {
  return html("button", { type: "button", class: kind, disabled: !onclick, onclick }, label);
}

// A list of terms, without those that have no value.
export function facts(terms) {
  const known = Object.entries(terms).filter(([, value]) => value || value === 0);
  return html("dl", {}, known.map(([term, value]) => [html("dt", {}, term), html("dd", {}, value)]));
}

export const refreshAll = () => dispatchEvent(new Event("refresh"));

let noticeTimer;

// Runs an operator's action, and tells them how it went.
export async function act(action) {
  const notice = document.querySelector("#notice");
  notice.textContent = await action().catch((error) => `That failed: ${error.message}.`);
  // Shown afresh, which puts it above an open dialog.
  notice.togglePopover(false);
  notice.togglePopover(true);
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => notice.togglePopover(false), 8000);
  refreshAll();
}

// The panel that shows one thing in full, and keeps it current.
export const detail = {
  dialog: document.querySelector("#detail"),

  open(title, load) {
    this.subject = { title, load };
    this.draw(html("p", { class: "quiet" }, "Loading…"));
    this.dialog.showModal();
    refreshAll();
  },

  close() {
    this.dialog.close();
  },

  draw(content) {
    const heading = html("h2", {}, this.subject.title);
    show(this.dialog, actions(heading, button("Close", () => this.close())), content);
  },

  async refresh() {
    if (!this.dialog.open) return;
    const subject = this.subject;
    const content = await subject.load().catch((error) =>
      html("p", { class: "alert" }, error.status === 404 ? "It is gone." : error.message));
    if (subject === this.subject) this.draw(content);
  },
};

// A filtered table in pages. `columns` maps each heading to a function that gives its cell.
export class List {
  cursors = [];
  requests = 0;

  constructor(name, columns, none) {
    Object.assign(this, { name, columns, none });
    this.section = document.getElementById(name);
    this.form = this.section.querySelector("form");
    this.form.onsubmit = (event) => event.preventDefault();
    let typing;
    this.form.oninput = () => {
      clearTimeout(typing);
      typing = setTimeout(() => this.turn([]), 200);
    };
  }

  get filter() {
    const entries = [...new FormData(this.form)].map(([name, value]) => [name, value.trim()]);
    return Object.fromEntries(entries.filter(([, value]) => value));
  }

  turn(cursors) {
    this.cursors = cursors;
    refreshAll();
  }

  async refresh() {
    const request = ++this.requests;
    const { filter, cursors } = this;
    const page = await call("GET", this.name, { ...filter, after: cursors.at(-1) });
    if (request !== this.requests) return;
    if (!page.items.length && cursors.length) return this.turn(cursors.slice(0, -1));
    const nothing = Object.keys(filter).length ? "Nothing fits this filter." : this.none;
    show(
      this.section.querySelector(".list"),
      page.items.length ? this.table(page.items) : html("p", { class: "empty" }, nothing),
      (cursors.length > 0 || "next" in page) && actions(
        button("Previous", cursors.length ? () => this.turn(cursors.slice(0, -1)) : null),
        button("Next", "next" in page ? () => this.turn([...cursors, String(page.next)]) : null),
        html("span", { class: "quiet" }, `Page ${cursors.length + 1}`),
      ),
    );
  }

  table(items) {
    const headings = Object.keys(this.columns).map((heading) => html("th", {}, heading));
    const cells = (item) => Object.values(this.columns).map((cell) => html("td", {}, cell(item)));
    const rows = items.map((item) => html("tr", { "data-key": item.id }, cells(item)));
    return html("table", {}, html("thead", {}, html("tr", {}, headings)), html("tbody", {}, rows));
  }
}
