// Joins the car's socket to the page. What the car says goes into the page only as text.
import { MapView } from "./map.js";
import { onStop } from "./stop.js";
import { startTeleop } from "./teleop.js";
import { Tools } from "./tools.js";

const LOST_MS = 1500, RETRY_MS = 1000, GIVE_UP_MS = 5000;
const byId = id => document.getElementById(id);
const make = (tag, fields, ...children) => {
  const element = Object.assign(document.createElement(tag), fields);
  element.append(...children);
  return element;
};
export const car = {}, view = new MapView(byId("map"));
const tools = new Tools(view, car, send), shown = {};
let socket, heardAt = 0, refusalTimer, stopTimer, noticeTimer;

function connect() {
  socket = new WebSocket(new URL("api/socket", location.href.replace(/^http/, "ws")));
  socket.onclose = () => setTimeout(connect, 1000);
  socket.onmessage = event => {
    const news = JSON.parse(event.data);
    if (news.refused) return refuse(news.refused);
    heardAt = performance.now();
    Object.assign(car, news);
    if (news.tasks) showCondition();
  };
}

// Nothing queues up behind a bad link, and what arms the car says how old it is, lest it be obeyed late.
function send(action) {
  const live = socket.readyState === WebSocket.OPEN && performance.now() - heardAt < LOST_MS;
  const arms = action.action === "go" || action.action === "arm";
  if (live) socket.send(JSON.stringify(arms ? { as_of: car.clock, ...action } : action));
  else refuse("There is no link to the car.");
}

// Both ways, as either may be stuck, and again until the car confirms it.
function stop() {
  const body = JSON.stringify({ action: "stop" });
  if (socket.readyState === WebSocket.OPEN) socket.send(body);
  if (car.replay) return;
  stopTimer ??= setTimeout(() => {
    stopTimer = null;
    byId("unreached").hidden = false;
    stop();
  }, RETRY_MS);
  fetch("api/do", { method: "POST", body, priority: "high", signal: AbortSignal.timeout(GIVE_UP_MS) })
    .then(answer => answer.ok, () => false)
    .then(confirmed => {
      if (confirmed) stopTimer = clearTimeout(stopTimer);
      byId("unreached").hidden = !stopTimer;
    });
}

function refuse(text) {
  Object.assign(byId("refusal"), { textContent: text, hidden: false });
  clearTimeout(refusalTimer);
  refusalTimer = setTimeout(() => byId("refusal").hidden = true, 5000);
}

// Where a map was saved or kept. It stays under Devices once this has gone.
function showMapNews([good, text] = [true, ""]) {
  if (text === byId("notice").textContent) return;
  Object.assign(byId("notice"), { textContent: text, hidden: !text, className: good ? "" : "bad" });
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => byId("notice").hidden = true, 10000);
}

// Only when it changes, so that a button is not replaced under a finger.
function fill(id, data, build) {
  if (shown[id] !== (shown[id] = JSON.stringify(data))) byId(id).replaceChildren(...build(data));
}

function showCondition() {
  const button = (text, action) => make("button", { onclick: () => send(action) }, text);
  const row = (good, ...cells) => make("tr", { className: good ? "" : "bad" }, ...cells.map(cell => make("td", {}, ...[cell].flat())));
  fill("places", Object.keys(car.marks.places), names => names.map(name => button(name, { action: "go", goals: [name] })));
  fill("health", car.health, parts => Object.entries(parts).map(([name, [good, text]]) => row(good, name, text)));
  fill("maps", car.maps, names => names.map(name => new Option(name)));
  for (const kind of ["planner", "controller"]) {
    fill(kind, car[kind], ([chosen, names]) => names.map(name => new Option(name, name, false, name === chosen)));
  }
  fill("tasks", car.tasks.map(({ name, running, fixed }) => [name, running, fixed]), tasks =>
    tasks.map(([name, running, fixed]) => {
      const choices = fixed ? [] : running ? ["restart", "stop"] : ["start"];
      return row(running, name, "", "", choices.map(to => button(to, { action: "task", name, to })));
    }));
  car.tasks.forEach((task, index) => {
    const cells = byId("tasks").children[index].children;
    cells[1].textContent = `${task.rate_hz.toFixed(0)} Hz`;
    cells[2].textContent = `${task.mean_ms.toFixed(2)} ms`;
  });
  const jobs = Object.entries(car.jobs ?? {});
  fill("jobs", jobs.map(([job, [setting]]) => [job, setting]), settings => settings.map(([job, setting]) => {
    const options = ["auto", "always", "never"].map(to => new Option(to, to, false, to === setting));
    const onchange = event => send({ action: "offload", job, to: event.target.value });
    return row(true, job, make("select", { onchange, ariaLabel: `Offload ${job}` }, ...options), "");
  }));
  jobs.forEach(([, [, where, why]], index) => byId("jobs").children[index].lastChild.textContent = `${where}: ${why}`);
  byId("offload").hidden = !jobs.length;
  showMapNews(car.health.map);
  byId("unsaved").hidden = car.marks_saved;
  byId("watch").hidden = !car.camera;
}

function show() {
  const lost = performance.now() - heardAt > LOST_MS || !car.mode;
  document.body.dataset.mode = lost ? "lost" : car.mode;
  document.body.classList.toggle("replay", Boolean(car.replay));
  byId("words").textContent = lost ? "No link to the car" : car.words;
  const last = car.replay ? `replay at ${car.replay[0].toFixed(1)} s` : `${car.battery_volts?.toFixed(1) ?? "?"} V`;
  const noFit = car.confidence === null ? "fit not recorded" : "no fix";
  const doubt = car.position_sigma >= 0.05 ? ` ±${(2 * car.position_sigma).toFixed(1)} m` : "";
  const fit = car.confidence ? `fit ${Math.round(100 * car.confidence)}%${doubt}` : noFit;
  byId("figures").textContent = lost ? "Trying again…" : `${Math.abs(car.speed).toFixed(1)} m/s · ${fit} · ${last}`;
  byId("pending").hidden = !tools.goals.length;
  byId("arm").hidden = car.armed;
  Object.assign(byId("slider"), { hidden: !car.replay, max: car.replay?.[1] ?? 0 });
  view.draw(car, tools.sketch);
}

byId("arm").onclick = () => send({ action: "arm" });
byId("go").onclick = () => send({ action: "go", goals: tools.goals.splice(0) });
byId("clear").onclick = () => tools.goals.splice(0);
byId("centre").onclick = () => view.following = true;
byId("details").onclick = () => document.body.classList.toggle("details");
byId("slider").oninput = event => send({ action: "seek", seconds: Number(event.target.value) });
byId("save").onclick = () => /^[\p{L}\p{N}_][\p{L}\p{N}_ .-]*$/u.test(byId("name").value)
  ? send({ action: "save", name: byId("name").value }) : refuse("Name the map with letters, digits and spaces.");
byId("load").onclick = () => byId("maps").value
  ? send({ action: "load", name: byId("maps").value }) : refuse("No map has been saved yet.");
byId("watch").onclick = () => {
  const hidden = !byId("camera").hidden;
  Object.assign(byId("camera"), { hidden, src: hidden ? "data:," : "api/camera" });
};
for (const kind of ["planner", "controller"]) byId(kind).onchange = event => send({ action: "choose", [kind]: event.target.value });

connect();
const forbidArming = startTeleop(car, send);
onStop(() => {
  forbidArming();
  stop();
});
setInterval(show, 60);
