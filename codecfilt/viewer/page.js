"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const canvas = byId("screen");

const GAIN = 8; // on what was removed, which is mostly a level or two
const LIFT = 0.4; // the power that lifts the shadows
const MOST_ZOOM = 32;
const PAN_STEP = 60; // screen pixels for each press of a key
const GRIP = 12; // screen pixels beside the wipe's line in which it can be dragged
const RING = 14; // the least radius of the ring around a repair, in screen pixels
const TICKS = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600]; // the seconds between the chart's labels
const CHART_MARGIN = 32;
const TALLEST = 0.66; // the picture takes at most this share of the window's height
const LUMA_WEIGHTS = { 1: [0.2126, 0.0722], 9: [0.2627, 0.0593] }; // of red and blue, by FFmpeg's code of the matrix
const BT601_WEIGHTS = [0.299, 0.114];

const state = {
  stretch: null, // as the data have it
  samples: [], // for each of its versions and frames
  frame: 0,
  mode: "wipe", // or "flip" or "side"
  flipped: false,
  view: "picture", // or "luma" or "colour"
  lift: false,
  loop: true,
  timer: null,
  zoom: null, // screen pixels for each row of the picture; null fits it
  centre: [0.5, 0.5],
};

// Decoding. viewer/stretches.py describes the format.

async function unpack(text, version) {
  const deflated = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const deep = version.depth > 8;
  const samples = deep ? new Uint16Array(bytes.length / 2) : bytes;
  for (let i = 0, last = 0; i < samples.length; i++) {
    samples[i] = last + (deep ? bytes[i] + 256 * bytes[samples.length + i] - 128 : bytes[i]);
    last = samples[i];
  }
  return samples;
}

// Returns the current frame's Y from 0 to 1, and its U and V around 0, each at the size of luma.
function planesOf(index) {
  const { shapes, depth, fullRange } = state.stretch.versions[index];
  const samples = state.samples[index][state.frame];
  const [height, width] = shapes[0];
  const step = 2 ** (depth - 8);
  let start = 0;
  return shapes.map(([rows, columns], plane) => {
    const zero = plane ? 128 * step : fullRange ? 0 : 16 * step;
    const range = fullRange ? 2 ** depth - 1 : (plane ? 224 : 219) * step;
    const [down, across] = [rows < height ? 1 : 0, columns < width ? 1 : 0];
    const values = new Float32Array(width * height);
    for (let y = 0; y < height; y++) {
      const row = start + (y >> down) * columns;
      for (let x = 0; x < width; x++) values[y * width + x] = (samples[row + (x >> across)] - zero) / range;
    }
    start += rows * columns;
    return values;
  });
}

function removedPlanes(a, b) {
  const others = planesOf(b);
  return planesOf(a).map((values, plane) => {
    const gain = (plane === 0) === (state.view === "luma") ? GAIN : 0;
    return values.map((value, i) => (plane ? 0 : 0.5) + gain * (value - others[plane][i]));
  });
}

const curves = [1, LIFT].map((power) => Uint8Array.from({ length: 4096 }, (_, i) => Math.round(255 * (i / 4095) ** power)));

function pictureOf([luma, u, v], version, lift) {
  const [height, width] = version.shapes[0];
  const [kr, kb] = LUMA_WEIGHTS[version.matrix] ?? BT601_WEIGHTS;
  const image = new ImageData(width, height);
  const curve = curves[Number(lift)];
  const level = (value) => curve[Math.round(4095 * Math.min(Math.max(value, 0), 1))];
  for (let i = 0; i < luma.length; i++) {
    const red = luma[i] + 2 * (1 - kr) * v[i];
    const blue = luma[i] + 2 * (1 - kb) * u[i];
    image.data[4 * i] = level(red);
    image.data[4 * i + 1] = level((luma[i] - kr * red - kb * blue) / (1 - kr - kb));
    image.data[4 * i + 2] = level(blue);
    image.data[4 * i + 3] = 255;
  }
  const picture = new OffscreenCanvas(width, height);
  picture.getContext("2d").putImageData(image, 0, 0);
  return picture;
}

// Drawing.

let made = { key: null, layers: [] };

// Returns the one or two pictures that are shown, with their names. Zooming and panning reuse them.
function layers() {
  const { stretch, frame, mode, flipped, view, lift } = state;
  const [a, b] = [byId("a"), byId("b")].map((select) => select.selectedIndex);
  const key = [data.stretches.indexOf(stretch), frame, mode, flipped, view, lift, a, b].join();
  if (key === made.key) return made.layers;
  const layer = (index) => ({ name: stretch.names[index], picture: pictureOf(planesOf(index), stretch.versions[index], lift) });
  if (view === "picture") {
    made = { key, layers: (mode === "flip" ? [flipped ? b : a] : [a, b]).map(layer) };
  } else {
    const name = `${stretch.names[a]} − ${stretch.names[b]}, ${view} × ${GAIN}`;
    made = { key, layers: [{ name, picture: pictureOf(removedPlanes(a, b), stretch.versions[a], false) }] };
  }
  return made.layers;
}

// Sizes the canvas, and returns the size of one pane and of the picture in it, in screen pixels.
function layOut() {
  const [rows, columns] = state.stretch.versions[0].shapes[0];
  const shape = (columns * state.stretch.aspect) / rows;
  const width = Math.round(canvas.clientWidth * devicePixelRatio);
  const paneWidth = Math.floor(width / (state.mode === "side" && state.view === "picture" ? 2 : 1));
  const height = Math.round(Math.min(TALLEST * innerHeight * devicePixelRatio, width / shape));
  [canvas.width, canvas.height] = [width, height];
  canvas.style.height = `${height / devicePixelRatio}px`;
  const fitting = Math.min(height, paneWidth / shape) / rows;
  const zoom = state.zoom ?? (fitting > 1 ? Math.floor(fitting) : fitting); // a whole factor keeps all pixels alike
  return { pane: [paneWidth, height], size: [rows * zoom * shape, rows * zoom], zoom };
}

// Returns the centre, moved so that no black shows beside the picture. The state keeps the wanted one for zooming in.
function visibleCentre() {
  const { pane, size } = layOut();
  return state.centre.map((middle, axis) => {
    const margin = Math.min(pane[axis] / size[axis] / 2, 0.5);
    return Math.min(Math.max(middle, margin), 1 - margin);
  });
}

function draw() {
  const { pane, size, zoom } = layOut();
  const shown = layers();
  const context = canvas.getContext("2d");
  const [left, top] = visibleCentre().map((middle, axis) => Math.round(pane[axis] / 2 - middle * size[axis]));
  const isSide = state.mode === "side";
  const split = isSide ? pane[0] : Math.round((byId("split").value / 100) * pane[0]);
  context.imageSmoothingEnabled = zoom < 1;
  context.drawImage(shown[0].picture, left, top, ...size);
  if (shown.length > 1) {
    context.save();
    context.beginPath();
    context.rect(split, 0, canvas.width, canvas.height);
    context.clip();
    context.clearRect(0, 0, canvas.width, canvas.height);
    context.drawImage(shown[1].picture, left + (isSide ? split : 0), top, ...size);
    context.fillStyle = "#fff";
    context.fillRect(split, 0, 1, canvas.height);
    context.restore();
  }
  context.strokeStyle = "#ffd54a";
  for (const [, x, y] of state.stretch.marks.filter(([frame]) => frame === state.frame)) {
    for (const start of isSide && shown.length > 1 ? [0, split] : [0]) {
      context.beginPath();
      context.arc(start + left + x * size[0], top + y * size[1], RING * Math.max(zoom, 1), 0, 2 * Math.PI);
      context.stroke();
    }
  }
  showControls(shown, zoom);
}

function showControls(shown, zoom) {
  const { stretch, frame, mode, view } = state;
  const pressed = { lift: state.lift, loop: state.loop, play: state.timer !== null, fit: state.zoom === null };
  for (const id of ["flip", "wipe", "side"]) pressed[id] = mode === id && view === "picture";
  for (const id of ["luma", "colour"]) pressed[id] = view === id;
  for (const [id, value] of Object.entries(pressed)) byId(id).setAttribute("aria-pressed", value);
  [...byId("stretches").children].forEach((tab, i) => tab.setAttribute("aria-pressed", data.stretches[i] === stretch));
  byId("left").textContent = shown[0].name;
  byId("right").textContent = shown[1]?.name ?? "";
  byId("split").hidden = !pressed.wipe;
  byId("frame").value = frame;
  const time = stretch.times[frame].toFixed(2);
  byId("status").textContent = `${time} s · frame ${frame + 1} of ${stretch.times.length} · ${Math.round(100 * zoom)}%`;
}

function drawChart() {
  const { points, faults, seconds, scenes } = data.chart;
  const chart = byId("chart");
  const [width, height, margin] = [chart.clientWidth, chart.clientHeight - 18, CHART_MARGIN];
  const lowest = Math.min(90, ...[...points.map(([, vmaf]) => vmaf), ...scenes.map(({ vmaf }) => vmaf)].map((vmaf) => 10 * Math.floor(vmaf / 10)));
  const x = (time) => margin + ((width - margin) * time) / seconds;
  const y = (vmaf) => 7 + ((height - 7) * (100 - vmaf)) / (100 - lowest);
  const add = (name, attributes, text = "") => {
    const element = chart.appendChild(document.createElementNS(chart.namespaceURI, name));
    for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
    element.textContent = text;
  };
  const band = (kind, start, end) => add("rect", { class: kind, x: x(start), width: Math.max(x(end) - x(start), 3), height });
  chart.replaceChildren();
  for (const vmaf of [lowest, (lowest + 100) / 2, 100]) {
    add("line", { x1: margin, x2: width, y1: y(vmaf), y2: y(vmaf) });
    add("text", { y: y(vmaf) + 4 }, vmaf);
  }
  const tick = TICKS.find((each) => x(each) - margin > 60) ?? seconds;
  for (let time = 0; time <= seconds; time += tick) {
    const anchor = x(time) > width - 20 ? "end" : "middle";
    add("line", { x1: x(time), x2: x(time), y1: 0, y2: height + 3 });
    const clock = `${Math.floor(time / 60)}:${String(time % 60).padStart(2, "0")}`;
    add("text", { x: x(time), y: height + 15, "text-anchor": anchor }, clock);
  }
  for (const [start, end] of faults) band("fault", start, end);
  if (state.stretch) band("shown", state.stretch.times[0], state.stretch.times.at(-1));
  const steps = points.flatMap(([time, vmaf]) => [x(time), y(vmaf), x(time + 1), y(vmaf)]);
  for (const { time, seconds: length, crf, vmaf } of scenes) {
    const [x1, x2] = [x(time), x(time + length)];
    add("line", { class: "scene", x1: x1 + 1, x2: Math.max(x2 - 1, x1 + 2), y1: y(vmaf), y2: y(vmaf) });
    if (x2 - x1 > 50) add("text", { x: (x1 + x2) / 2, y: height - 3, "text-anchor": "middle" }, `CRF ${crf}`);
  }
  add("polyline", { points: steps.join(" ") });
}

// Controls.

let wanted = null;

async function choose(index) {
  const stretch = (wanted = data.stretches.at(index % data.stretches.length));
  const samples = await Promise.all(stretch.versions.map((each) => Promise.all(each.frames.map((text) => unpack(text, each)))));
  if (stretch !== wanted) return; // another was chosen meanwhile
  if (stretch.names.join() !== state.stretch?.names.join()) {
    for (const [id, chosen] of [["a", 0], ["b", stretch.names.length - 1]]) {
      byId(id).replaceChildren(...stretch.names.map((name) => new Option(name)));
      byId(id).selectedIndex = chosen;
    }
  }
  Object.assign(state, { stretch, samples, frame: stretch.first, centre: stretch.focus });
  byId("frame").max = stretch.times.length - 1;
  byId("about").textContent = stretch.about;
  drawAll();
}

function drawAll() {
  if (!byId("quality").hidden) drawChart();
  if (state.stretch) draw();
}

function pause() {
  clearTimeout(state.timer);
  state.timer = null;
}

function step(by) {
  const count = state.stretch.times.length;
  state.frame = state.loop ? (state.frame + by + count) % count : Math.min(Math.max(state.frame + by, 0), count - 1);
}

// Shows each frame for its own time, as far as the machine keeps up. None is skipped.
function playOn() {
  const { times } = state.stretch;
  const later = Math.min(state.frame + 1, times.length - 1);
  state.timer = setTimeout(() => {
    step(1);
    if (state.loop || state.frame < state.stretch.times.length - 1) playOn();
    else pause();
    draw();
  }, 1000 * (times[later] - (times[later - 1] ?? times[later] - 1)));
}

function zoomBy(doublings) {
  const power = Math.log2(layOut().zoom);
  const next = doublings > 0 ? Math.floor(power) + 1 : Math.ceil(power) - 1;
  state.zoom = Math.min(Math.max(2 ** next, 1 / 8), MOST_ZOOM);
}

function pan(across, down) {
  const { size } = layOut();
  const [x, y] = visibleCentre();
  state.centre = [x + across / size[0], y + down / size[1]];
}

const toggleView = (view) => () => (state.view = state.view === view ? "picture" : view);
const setMode = (mode) => () => {
  const flipped = state.mode === "flip" && state.view === "picture" ? !state.flipped : true;
  Object.assign(state, { mode, flipped, view: "picture" });
};
const stepper = (by) => () => {
  pause();
  step(by);
};

// Each action by its button's ID, with its keys.
const actions = {
  flip: [["f"], setMode("flip")],
  wipe: [["w"], setMode("wipe")],
  side: [["s"], setMode("side")],
  lift: [["h"], () => (state.lift = !state.lift)],
  luma: [["y"], toggleView("luma")],
  colour: [["c"], toggleView("colour")],
  in: [["+", "="], () => zoomBy(1)],
  out: [["-"], () => zoomBy(-1)],
  pixel: [["1"], () => (state.zoom = 1)],
  fit: [["0"], () => (state.zoom = null)],
  back: [["arrowleft"], stepper(-1)],
  forward: [["arrowright"], stepper(1)],
  loop: [["l"], () => (state.loop = !state.loop)],
  play: [[" "], () => {
    if (state.timer !== null) return pause();
    if (state.frame === state.stretch.times.length - 1) state.frame = 0;
    playOn();
  }],
};
const PANS = { arrowleft: [-1, 0], arrowright: [1, 0], arrowup: [0, -1], arrowdown: [0, 1] };

function actionOf(event) {
  const key = event.key.toLowerCase();
  // A control that has the focus keeps the keys that it works by.
  const owners = key === " " ? "button, select, summary" : key in PANS ? "input, select" : "select";
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches(owners)) return null;
  if (event.shiftKey && key in PANS) return () => pan(...PANS[key].map((way) => way * PAN_STEP));
  if (key === "[" || key === "]") return () => choose(data.stretches.indexOf(wanted) + (key === "]" ? 1 : -1));
  return Object.values(actions).find(([keys]) => keys.includes(key))?.[1];
}

function perform(action) {
  if (!state.stretch) return;
  action();
  draw();
}

// Shows the stored frame that is nearest to the time which was clicked on the chart.
async function showTime(event) {
  const { left, width } = byId("chart").getBoundingClientRect();
  const time = (data.chart.seconds * (event.clientX - left - CHART_MARGIN)) / (width - CHART_MARGIN);
  const frames = data.stretches.flatMap(({ times }, index) => times.map((each, frame) => [Math.abs(each - time), index, frame]));
  const [, index, frame] = frames.reduce((best, each) => (each[0] < best[0] ? each : best));
  pause();
  await choose(index);
  perform(() => (state.frame = frame));
}

// A control that was worked with the mouse hands the keys back to the picture. One reached with Tab keeps them.
function listenForFocus() {
  let byPointer = false;
  document.addEventListener("pointerdown", () => (byPointer = true), true);
  document.addEventListener("keydown", () => (byPointer = false), true);
  const release = (selector) => (event) => byPointer && event.target.closest(selector) && canvas.focus({ preventScroll: true });
  document.addEventListener("click", release("button, input, option"));
  document.addEventListener("change", release("select"));
}

function listenForCopies() {
  for (const button of document.querySelectorAll(".copy")) {
    button.onclick = () => {
      getSelection().selectAllChildren(button.previousElementSibling);
      // Unlike the newer Clipboard API, this needs no permission for a page that was opened from disk.
      button.textContent = document.execCommand("copy") ? "Copied" : "Press Ctrl+C";
    };
  }
}

function listen() {
  listenForFocus();
  byId("chart").onclick = showTime;
  for (const [id, [, action]] of Object.entries(actions)) byId(id).onclick = () => perform(action);
  for (const id of ["a", "b", "split"]) byId(id).oninput = draw;
  byId("frame").oninput = (event) => perform(() => {
    pause();
    state.frame = Number(event.target.value);
  });
  data.stretches.forEach(({ title }, index) => {
    const tab = byId("stretches").appendChild(document.createElement("button"));
    Object.assign(tab, { textContent: title, onclick: () => choose(index) });
  });
  document.onkeydown = (event) => {
    const action = actionOf(event);
    if (!action) return;
    event.preventDefault();
    perform(action);
  };
  let held = null;
  let isWiping = false;
  const across = (event) => event.clientX - canvas.getBoundingClientRect().left;
  const isOnLine = (event) => !byId("split").hidden && Math.abs(across(event) - (byId("split").value / 100) * canvas.clientWidth) < GRIP;
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    held = event;
    isWiping = isOnLine(event);
  };
  canvas.onpointerup = canvas.onpointercancel = () => (held = null);
  canvas.onpointermove = (event) => {
    canvas.style.cursor = (held ? isWiping : isOnLine(event)) ? "ew-resize" : "";
    if (!held) return;
    if (isWiping) return perform(() => (byId("split").value = (100 * across(event)) / canvas.clientWidth));
    perform(() => pan(devicePixelRatio * (held.clientX - event.clientX), devicePixelRatio * (held.clientY - event.clientY)));
    held = event;
  };
}

byId("quality").hidden = !data.chart?.points.length;
byId("scenes").hidden = !data.chart?.scenes.length;
byId("viewer").hidden = !data.stretches.length;
listenForCopies();
window.onresize = drawAll;
drawAll();
if (data.stretches.length) {
  listen();
  choose(0);
}
