// SPDX-License-Identifier: GPL-2.0
// Asks the server for the page's parts, and swaps them in. What is shown is all in the URL, so the
// back button and bookmarks work.
"use strict";

const REFRESH_MS = 2000;
const LONGEST_SPAN = 400 * 86400;
const SHORTEST_SPAN = 20;
/** Last night is from this hour of one day to this of the next. */
const NIGHT = [18, 6];

const $ = (id) => document.getElementById(id);
const all = (selector) => document.querySelectorAll(selector);
const asked = () => new URLSearchParams(location.search);

/** The server's last answer, the HTML that each part was given, and the time under the cursor. */
let view = null;
const drawn = {};
let cursor = null;
let request = null;
let timer = null;

function clock(seconds, hasSeconds = true) {
  const date = new Date(seconds * 1000);
  const form = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
  if (hasSeconds) form.second = "2-digit";
  if (date.toDateString() !== new Date().toDateString()) Object.assign(form, { day: "numeric", month: "short" });
  if (Math.abs(date - Date.now()) > 300 * 86400e3) form.year = "numeric";
  return date.toLocaleString(undefined, form);
}

/** Changes what is shown. A value of null goes back to the default. */
function go(changes, isStep = true) {
  const query = asked();
  for (const [key, value] of Object.entries({ page: null, ...changes })) {
    if (value === null || value === "") query.delete(key);
    else query.set(key, value);
  }
  history[isStep ? "pushState" : "replaceState"](null, "", "?" + query);
  document.body.ariaBusy = true;
  refresh();
}

/** A period that reaches the present follows it from then on. */
function show(from, to) {
  const span = Math.round(Math.min(Math.max(to - from, SHORTEST_SPAN), LONGEST_SPAN));
  const start = Math.max(0, Math.round((from + to - span) / 2));
  if (start + span >= view.now) go({ span, from: null, to: null });
  else go({ span: null, from: start, to: start + span });
}

function zoom(factor, middle = (view.from + view.to) / 2) {
  const half = ((view.to - view.from) * factor) / 2;
  show(middle - half, middle + half);
}

function lastNight() {
  const from = new Date(view.now * 1000);
  from.setDate(from.getDate() - 1);
  const to = new Date(view.now * 1000);
  return [from.setHours(NIGHT[0], 0, 0, 0) / 1000, to.setHours(NIGHT[1], 0, 0, 0) / 1000];
}

async function refresh() {
  clearTimeout(timer);
  request?.abort();
  const own = (request = new AbortController());
  const [query, began] = [asked(), performance.now()];
  const end = query.has("to") ? new Date(query.get("to") * 1000) : new Date();
  query.set("zone", Math.round(-60 * end.getTimezoneOffset()) || 0);
  query.set("width", Math.min(Math.max($("chart").clientWidth || 800, 160), 4000));
  try {
    const answer = await fetch("view?" + query, { signal: own.signal });
    if (answer.ok) {
      const wasHidden = $("record").hidden;
      draw(await answer.json());
      // The plots' width is known only once they show.
      if (wasHidden && !$("record").hidden) return refresh();
    } else {
      complain(answer.status === 401 ? "This page's token is no longer valid." : "The history cannot be shown.", await answer.text());
    }
  } catch (error) {
    if (own.signal.aborted) return;
    complain("The router does not answer.", "What is below is no longer live. Is aqmctl web still running?");
  }
  document.body.ariaBusy = false;
  // A large history is asked less often, so the page takes a small part of the router's time.
  if (!document.hidden) timer = setTimeout(refresh, Math.max(REFRESH_MS, 5 * (performance.now() - began)));
}

function element(tag, text, className) {
  return Object.assign(document.createElement(tag), { textContent: text ?? "", className: className ?? "" });
}

function complain(sentence, detail) {
  drawn.verdict = drawn.numbers = null;
  if ($("verdict").textContent !== sentence) $("verdict").replaceChildren(element("h1", sentence, "unknown"));
  $("numbers").textContent = detail;
  document.title = sentence;
}

function draw(answer) {
  view = answer;
  const [query, focus] = [asked(), document.activeElement.id];
  for (const [id, html] of Object.entries(view.parts)) {
    if (drawn[id] === html) continue;
    $(id).innerHTML = drawn[id] = html;
    for (const time of $(id).querySelectorAll("time")) time.textContent = clock(time.dataset.at);
  }
  if (focus && document.activeElement.id !== focus) ($(focus) ?? $("chart")).focus({ preventScroll: true });
  document.title = [view.interface, $("verdict").textContent].filter(Boolean).join(": ");
  $("record").hidden = !view.interface;
  $("interface").hidden = view.interfaces.length < 2;
  if (!view.interface) return;
  if (drawn.interfaces !== view.interfaces.join()) {
    drawn.interfaces = view.interfaces.join();
    $("interface").replaceChildren(...view.interfaces.map((name) => new Option(name)));
  }
  $("interface").value = view.interface;

  const span = view.to - view.from;
  const isNight = [view.from, view.to].join() === lastNight().join();
  const chosen = isNight ? "night" : !query.has("to") && view.to >= view.now && String(span);
  for (const button of all("[data-span]")) button.ariaPressed = button.dataset.span === chosen;
  for (const button of all("[data-kind]")) button.ariaPressed = button.dataset.kind === view.kind;
  for (const heading of all("[data-sort]")) {
    const rises = (heading.dataset.sort === "name") !== query.has("reversed");
    heading.ariaSort = heading.dataset.sort !== (query.get("sort") ?? "total") ? null : rises ? "ascending" : "descending";
  }
  $("pick").textContent = [view.from, view.to].map((time) => clock(time, span < 300)).join(" – ");
  $("later").ariaDisabled = view.to >= view.now;
  const [page, pages] = view.page;
  $("pages").hidden = pages < 2;
  $("previous").ariaDisabled = page === 0;
  $("next").ariaDisabled = page === pages - 1;
  point(cursor);
}

/** Between a time and its distance from the plots' left edge. */
const plotted = () => $("chart").clientWidth - view.plot.margins[0] - view.plot.margins[1];
const place = (time) => view.plot.margins[0] + ((time - view.from) / (view.to - view.from)) * plotted();
function timeAt(event) {
  const share = (event.clientX - $("chart").getBoundingClientRect().left - view.plot.margins[0]) / plotted();
  return view.from + Math.min(Math.max(share, 0), 0.9999) * (view.to - view.from);
}

/** Puts the cursor and its readout at a time, or with null hides them. */
function point(time) {
  cursor = time !== null && time >= view.from && time < view.to ? time : null;
  $("cursor").hidden = $("readout").hidden = cursor === null;
  if (cursor === null) return;
  const table = element("table");
  const start = Math.floor(cursor / view.plot.step) * view.plot.step;
  table.insertRow().append(...[clock(start, view.plot.step < 60), "Down", "Up"].map((text) => element("th", text)));
  for (const row of view.plot.rows) {
    const cells = row.cells[Math.floor((cursor - row.start) / row.step)];
    if (!cells) continue;
    const label = element("td");
    if (row.swatch) label.append(element("i", "", row.swatch));
    label.append(element("bdi", row.label));
    table.insertRow().append(label, ...cells.map((text) => element("td", text ?? "–")));
  }
  const content = table.rows.length > 1 ? table : element("p", clock(start) + ": nothing was recorded.");
  if (!content.isEqualNode($("readout").firstChild)) $("readout").replaceChildren(content);
  const [x, width, room] = [place(cursor), $("readout").offsetWidth, $("chart").clientWidth];
  $("cursor").style.left = x + "px";
  $("readout").style.left = Math.max(0, Math.min(x > room / 2 ? x - width - 14 : x + 14, room - width)) + "px";
}

/** Where a drag across the plots began. */
let anchor = null;
const isDrag = (event) => anchor !== null && Math.abs(place(timeAt(event)) - place(anchor)) > 8;
function endDrag() {
  anchor = null;
  $("selection").hidden = true;
}
$("chart").onpointerdown = (event) => {
  if (event.button !== 0) return;
  $("chart").setPointerCapture(event.pointerId);
  point((anchor = timeAt(event)));
};
$("chart").onpointermove = (event) => {
  $("selection").hidden = !isDrag(event);
  point(isDrag(event) ? null : timeAt(event));
  const [left, right] = [anchor, timeAt(event)].map(place).sort((a, b) => a - b);
  Object.assign($("selection").style, { left: left + "px", width: right - left + "px" });
};
$("chart").onpointerup = (event) => {
  if (isDrag(event)) show(...[anchor, timeAt(event)].sort((a, b) => a - b));
  endDrag();
};
$("chart").onpointercancel = () => (endDrag(), point(null));
$("chart").onpointerleave = (event) => event.pointerType === "mouse" && point(null);
$("chart").onblur = () => point(null);
$("chart").onkeydown = (event) => {
  const stride = view.plot.step * (event.shiftKey ? 10 : 1);
  const move = (by) => point(Math.min(Math.max((cursor ?? view.to) + by, view.from), view.to - 0.5));
  const action = {
    ArrowLeft: () => move(-stride),
    ArrowRight: () => move(stride),
    Home: () => move(-Infinity),
    End: () => move(Infinity),
    Escape: () => point(null),
    Enter: () => zoom(1 / 4, cursor ?? undefined),
    "+": () => zoom(1 / 4, cursor ?? undefined),
    "-": () => zoom(4),
  }[event.key];
  if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  action();
};

const shift = (by) => show(view.from + by * (view.to - view.from), view.to + by * (view.to - view.from));
const localValue = (time) => new Date((time - 60 * new Date(time * 1000).getTimezoneOffset()) * 1000).toISOString().slice(0, 16);
const actions = {
  earlier: () => shift(-1),
  later: () => shift(1),
  wider: () => zoom(4),
  previous: () => go({ page: view.page[0] - 1 || null }),
  next: () => go({ page: view.page[0] + 1 }),
  moment: (button) => show(+button.dataset.from, +button.dataset.to),
  pick: (button) => {
    button.ariaExpanded = $("times").hidden;
    $("times").hidden = !$("times").hidden;
    [$("from").value, $("to").value] = [view.from, view.to].map(localValue);
  },
};
document.onclick = (event) => {
  const button = event.target.closest("button");
  if (!button || button.ariaDisabled === "true") return;
  const { span, kind } = button.dataset;
  const sort = button.parentElement.dataset.sort;
  if (span === "night") go({ span: null, from: Math.max(0, lastNight()[0]), to: lastNight()[1] });
  else if (span) go({ span, from: null, to: null });
  else if (kind) go({ kind });
  else if (sort) go({ sort, reversed: sort === (asked().get("sort") ?? "total") && !asked().has("reversed") ? 1 : null });
  else actions[button.id]?.(button);
};
$("times").onsubmit = (event) => {
  event.preventDefault();
  const [from, to] = [$("from"), $("to")].map((input) => Math.max(0, new Date(input.value) / 1000)).sort((a, b) => a - b);
  actions.pick($("pick"));
  $("pick").focus();
  go({ span: null, from, to: Math.max(to, from + 60) });
};
$("interface").onchange = () => go({ interface: $("interface").value });

/** Runs an action once its causes have paused. */
function paused(action) {
  let wait = null;
  return () => (clearTimeout(wait), (wait = setTimeout(action, 200)));
}
$("search").oninput = paused(() => go({ search: $("search").value }, false));
onresize = paused(refresh);
document.onvisibilitychange = () => document.hidden || refresh();
onpopstate = () => {
  $("search").value = asked().get("search") ?? "";
  refresh();
};
onpopstate();
