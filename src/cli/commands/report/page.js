// Draws the report. Whatever comes from the build is only ever set as text, and no list grows with the build:
// the timeline is a canvas, and the graph shows one target's neighbours.
"use strict";
const byId = (id) => document.getElementById(id);
const build = JSON.parse(byId("data").textContent);
const { actions, targets, summary } = build;
const PAGE = 100;

const critical = new Set(build.critical_path.map((at) => actions[at]));
const failed = (action) => action.state === "failed" || action.state === "tolerated";
const ran = actions.filter((action) => action.state === "ran" || failed(action));
const seconds = (action) => (action.slot === undefined ? 0 : action.end - action.start);
const total = (list) => list.reduce((sum, action) => sum + seconds(action), 0);
const time = (s) => (s < 1 ? `${(s * 1000).toFixed(s < 0.01 ? 1 : 0)} ms` : s < 120 ? `${s.toFixed(2)} s` : `${(s / 60).toFixed(1)} min`);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const nameOf = (action) => `${targets[action.target].label} ${action.output}`;
const kindOf = (list) => (list.some(failed) ? "failed" : list.some((one) => critical.has(one)) ? "critical" : list.some(seconds) ? "ran" : "");

targets.forEach((target) => Object.assign(target, { actions: [], needs: target.deps.map((at) => targets[at]), users: [] }));
targets.forEach((target) => target.needs.forEach((needed) => needed.users.push(target)));
actions.forEach((action) => targets[action.target].actions.push(action));
targets.forEach((target) => (target.seconds = total(target.actions)));
build.causes.forEach((cause) => cause.actions.forEach((at) => (actions[at].causes ??= []).push(cause)));
const slowestFirst = (list) => [...list].sort((a, b) => b.seconds - a.seconds);

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(...children);
  return made;
}

function row(text, figure, share, onclick) {
  const made = Object.assign(element("button", element("span", text), element("small", figure)), { onclick, title: text });
  made.style.setProperty("--share", `${100 * share || 0}%`);
  return made;
}

// Fills `parent` with a page of `items`, and a button for the next.
function paged(parent, items, draw, empty = "", from = 0) {
  if (from === 0) parent.replaceChildren(items.length ? "" : element("small", empty));
  parent.append(...items.slice(from, from + PAGE).map(draw));
  if (items.length <= from + PAGE) return;
  const more = row("Show more", `${items.length - from - PAGE} left`, 0, () => {
    more.remove();
    paged(parent, items, draw, empty, from + PAGE);
  });
  parent.append(more);
}

function details(action, open) {
  const facts = [action.spared ? "spared" : action.state, action.exit ? `exit ${action.exit}` : "", seconds(action) ? time(seconds(action)) : "", action.place];
  const made = element("details", element("summary", nameOf(action), element("small", facts.filter(Boolean).join(", "))));
  (action.causes ?? []).slice(0, 5).forEach((cause) => made.append(element("p", element("small", `because: ${cause.text}`))));
  made.append(element("pre", `$ ${action.command}`));
  for (const stream of ["stdout", "stderr"]) if (action[stream]) made.append(element("small", stream), element("pre", action[stream]));
  made.open = open === true;
  return made;
}

function listActions(parent, title, list) {
  const holder = element("div");
  paged(holder, list, (action) => details(action, list.length === 1));
  parent.replaceChildren(element("h3", title), holder);
}

// The timeline.
const canvas = byId("timeline");
const lanes = [...Map.groupBy(ran, (action) => `${action.place || "slot"} ${action.slot + 1}`)]
  .sort((a, b) => a[0].localeCompare(b[0], "en", { numeric: true }));
const [LEFT, TOP, LANE] = [58, 20, Math.max(5, Math.min(30, Math.floor(420 / lanes.length)))];
const end = ran.reduce((last, action) => Math.max(last, action.end), 0.001);
const view = { from: 0, span: end };
let marked = null;
const scale = () => (canvas.clientWidth - LEFT) / view.span;

function drawTimeline() {
  const [width, height, ratio] = [canvas.clientWidth, TOP + Math.max(1, lanes.length) * LANE + 4, devicePixelRatio];
  Object.assign(canvas, { width: width * ratio, height: height * ratio });
  canvas.style.height = `${height}px`;
  const [pen, style, perSecond] = [canvas.getContext("2d"), getComputedStyle(canvas), scale()];
  const colours = Object.fromEntries(["ran", "critical", "failed", "quiet", "line"].map((name) => [name, style.getPropertyValue(`--${name}`)]));
  pen.scale(ratio, ratio);
  Object.assign(pen, { font: "11px system-ui, sans-serif", textBaseline: "middle", fillStyle: colours.quiet });
  if (!ran.length) return pen.fillText("No action ran.", 0, TOP);
  const power = 10 ** Math.floor(Math.log10(view.span / 8));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((step) => view.span / step <= 12);
  for (let tick = Math.ceil(view.from / step); tick * step <= view.from + view.span; tick++) {
    const x = LEFT + (tick * step - view.from) * perSecond;
    pen.fillStyle = colours.line;
    pen.fillRect(x, 2, 1, height);
    pen.fillStyle = colours.quiet;
    pen.fillText(`${+(tick * step).toPrecision(9)} s`, x + 4, 8);
  }
  lanes.forEach(([name, list], lane) => {
    const y = TOP + lane * LANE;
    pen.fillStyle = colours.quiet;
    if (LANE >= 11) pen.fillText(name, 0, y + LANE / 2, LEFT - 6);
    // What matters most is drawn last, so that it shows where many actions share a pixel.
    for (const action of [...list, ...list.filter((one) => critical.has(one) || failed(one))]) {
      const x = Math.max(LEFT, LEFT + (action.start - view.from) * perSecond);
      const length = Math.min(width, LEFT + (action.end - view.from) * perSecond) - x;
      if (length < 0) continue;
      const kind = kindOf([action]) || "ran";
      Object.assign(pen, { fillStyle: colours[kind], globalAlpha: !marked || marked.has(action) ? 1 : 0.15 });
      pen.fillRect(x, y, length > 4 ? length - 1 : Math.max(length, kind === "ran" ? 0.3 : 2), LANE - 2);
      pen.fillStyle = "#10151d";
      const letters = Math.floor((length - 8) / 6.5);
      if (letters >= 5 && LANE >= 14) pen.fillText(clip(action.output, letters), x + 4, y + LANE / 2 - 1, length - 8);
    }
    pen.globalAlpha = 1;
  });
}

function clip(text, letters) {
  return text.length <= letters ? text : `…${text.slice(1 - letters)}`;
}

function actionAt(event) {
  const [moment, slack] = [view.from + (event.offsetX - LEFT) / scale(), 2 / scale()];
  const list = lanes[Math.floor((event.offsetY - TOP) / LANE)]?.[1] ?? [];
  const within = (margin) => list.find((action) => action.start - margin <= moment && moment <= action.end + margin);
  return within(0) ?? within(slack);
}

function moveView(from, span) {
  view.span = span;
  view.from = Math.max(0, Math.min(from, end - span));
  drawTimeline();
}

function pick(title, list) {
  marked = list.length > 1 ? new Set(list) : null;
  listActions(byId("picked"), title, list);
  byId("picked").prepend(row("Clear the selection", "", 0, () => (byId("picked").replaceChildren(), (marked = null), drawTimeline())));
  Object.assign(byId("picked").lastChild.style, { maxHeight: "260px", overflowY: "auto" });
  if (list.length) choose(targets[list[0].target]);
  drawTimeline();
}

let dragged = 0;
canvas.onwheel = (event) => {
  event.preventDefault();
  const share = Math.max(0, event.offsetX - LEFT) / (canvas.clientWidth - LEFT);
  const span = Math.max(0.0005, Math.min(end, view.span * (event.deltaY > 0 ? 1.3 : 1 / 1.3)));
  moveView(view.from + share * (view.span - span), span);
};
canvas.onpointerdown = () => (dragged = 0);
canvas.onpointerleave = () => (byId("tip").hidden = true);
canvas.onpointermove = (event) => {
  if (event.buttons) {
    dragged += Math.abs(event.movementX);
    moveView(view.from - event.movementX / scale(), view.span);
  }
  const [action, tip] = [actionAt(event), byId("tip")];
  Object.assign(tip, { hidden: !action, textContent: action ? `${nameOf(action)}\n${time(seconds(action))}` : "" });
  Object.assign(tip.style, { left: `${Math.min(event.clientX + 12, innerWidth - 300)}px`, top: `${event.clientY + 16}px` });
};
canvas.onclick = (event) => {
  const action = dragged < 4 && actionAt(event);
  if (action) pick("Action", [action]);
};

// The graph of targets.
let chosen = null;

function drawGraph() {
  const [graph, MOST, ROW, HEIGHT] = [byId("graph"), 9, 28, 22];
  const placed = new Set([chosen]);
  const next = (column, side) => {
    const all = slowestFirst(new Set(column.shown.flatMap((target) => target[side]).filter((target) => !placed.has(target))));
    all.slice(0, MOST).forEach((target) => placed.add(target));
    return { shown: all.slice(0, MOST), all };
  };
  const middle = { shown: [chosen], all: [chosen] };
  const [users, needs] = [next(middle, "users"), next(middle, "needs")];
  const columns = [next(users, "users"), users, middle, needs, next(needs, "needs")].filter((column) => column.all.length);
  const rows = (column) => Math.min(column.all.length, MOST + 1);
  const height = ROW * Math.max(3, ...columns.map(rows));
  const pitch = graph.clientWidth / columns.length;
  const width = Math.min(240, pitch - 36);
  const [spots, boxes] = [new Map(), []];
  const box = (x, y, text, kind, onclick) => {
    const label = shape("text", { x: x + 7, y: y + 15 }, clip(text, Math.max(3, Math.floor((width - 12) / 7))));
    const parts = [shape("title", {}, text), shape("rect", { x, y, width, height: HEIGHT, rx: 4 }), label];
    boxes.push(Object.assign(shape("g", { class: kind }, ...parts), { onclick }));
  };
  columns.forEach((column, at) => {
    const [x, top] = [at * pitch + (pitch - width) / 2, (height - rows(column) * ROW) / 2 + 3];
    column.shown.forEach((target, line) => {
      spots.set(target, { x, y: top + line * ROW + HEIGHT / 2, at });
      box(x, top + line * ROW, target.label, `${kindOf(target.actions)} ${target === chosen ? "chosen" : ""}`, () => choose(target));
    });
    if (column.all.length > MOST) box(x, top + MOST * ROW, `${column.all.length - MOST} more`, "", () => listTargets(column.all));
  });
  const curves = [...spots].flatMap(([target, from]) =>
    target.needs.map((needed) => spots.get(needed)).filter((to) => to?.at === from.at + 1).map((to) => {
      const bend = (from.x + width + to.x) / 2;
      return shape("path", { d: `M${from.x + width} ${from.y}C${bend} ${from.y} ${bend} ${to.y} ${to.x} ${to.y}` });
    }));
  graph.style.height = `${height}px`;
  graph.replaceChildren(...curves, ...boxes);
}

function choose(target) {
  chosen = target;
  drawGraph();
  listActions(byId("actions"), `${target.label}${target.rule && ` (${target.rule})`}: ${counted(target.actions.length, "action")}`, target.actions);
}

function listTargets(list) {
  const draw = (target) => row(target.label, target.seconds ? time(target.seconds) : "", 0, () => choose(target));
  paged(byId("matches"), list, draw, "No target matches.");
}

function search() {
  const words = byId("search").value.toLowerCase().split(/\s+/);
  const text = (target) => (target.text ??= [target.label, target.rule, ...target.actions.map((action) => action.output)].join("\n").toLowerCase());
  const found = slowestFirst(targets.filter((target) => words.every((word) => text(target).includes(word))));
  listTargets(found);
  if (found.length) choose(found.find((target) => target.label === byId("search").value) ?? found[0]);
}

// The rest of the page.
const others = build.requested.length > 3 ? ` and ${build.requested.length - 3} more` : "";
document.title = byId("title").textContent = `tenon build ${build.requested.slice(0, 3).join(" ")}${others}`;
const config = Object.keys(build.config).length ? `, configuration ${JSON.stringify(build.config)}` : "";
byId("subtitle").textContent = `${new Date(build.began * 1000).toLocaleString()}, ${counted(summary.actions, "action")} of ${counted(targets.length, "target")}${config}`;
const hits = summary.actions ? ` (${Math.floor((100 * summary.cached) / summary.actions)}%)` : "";
const figures = { "wall time": time(build.seconds), "actions run": summary.ran.toLocaleString("en"), "cache hits": summary.cached.toLocaleString("en") + hits, failed: summary.failed };
if (summary.spared) figures.spared = summary.spared;
if (summary.skipped) figures["not reached"] = summary.skipped;
byId("figures").append(...Object.entries(figures).map(([name, figure]) => element("div", element("dt", name), element("dd", figure))));
for (const [name, colour] of [["ran", "ran"], ["on the critical path", "critical"], ["failed", "failed"]]) {
  byId("legend").appendChild(element("span", name)).style.setProperty("--mark", `var(--${colour})`);
}

const causeRow = (cause) => row(cause.text, counted(cause.actions.length, "action"), cause.actions.length / ran.length,
  () => pick(cause.text, cause.actions.map((at) => actions[at])));
paged(byId("causes"), build.causes, causeRow, "Everything was cached.");
const spared = actions.filter((action) => action.spared);
byId("spared-section").hidden = !spared.length;
paged(byId("spared"), spared, details);
const longest = total([...critical]);
byId("critical-total").textContent = critical.size ? `${time(longest)} in ${counted(critical.size, "action")}` : "";
paged(byId("critical"), [...critical], (action) => row(nameOf(action), time(seconds(action)), seconds(action) / longest, () => pick("Action", [action])), "No action ran.");
const ruleRow = (rule) => row(rule.rule, `${time(rule.seconds)}, ${counted(rule.actions, "action")}`, rule.seconds / build.rules[0].seconds,
  () => pick(`Actions of ${rule.rule}`, ran.filter((action) => targets[action.target].rule === rule.rule).sort((a, b) => seconds(b) - seconds(a))));
paged(byId("rules"), build.rules, ruleRow, "No action ran.");
byId("failures-section").hidden = !summary.failed;
paged(byId("failures"), ran.filter(failed), (action) => details(action, true));

byId("search").oninput = search;
onresize = () => (drawTimeline(), chosen && drawGraph());
matchMedia("(prefers-color-scheme: dark)").onchange = drawTimeline;
// A link that ends in `#TEXT` opens the page with that search.
try { byId("search").value = decodeURIComponent(location.hash.slice(1)); } catch { /* A stray `%` searches for nothing. */ }
drawTimeline();
search();
document.body.dataset.drawn = "yes";
