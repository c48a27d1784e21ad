"use strict";
// Draws the maps that maps.py packs. Names are only ever set as text.

const $ = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];
const data = JSON.parse($("data").textContent);
const canvas = $("map");
const RESULT = data.levels.findIndex((level) => level.isResult);
const state = { section: 0, level: RESULT, domain: null, module: null, gene: null, novel: false };
const hints = new Map(data.hints);
const view = { x: 0, y: 0, zoom: 1 }; // the centre, in the data's coordinates
const loaded = new Map();
const overlay = document.createElement("canvas");
let shown = null; // the marks, their values and colours, and the image
let valueAt = null; // for each pixel, the value drawn there plus one
let framePending = false;

function once(key, load) {
  if (!loaded.has(key)) loaded.set(key, load(key));
  return loaded.get(key);
}

async function unpack({ width, bytes }) {
  const deflated = Uint8Array.from(atob(bytes), (letter) => letter.charCodeAt(0));
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const values = new Uint32Array(planes.length / width);
  for (let plane = 0; plane < width; plane++) {
    for (let i = 0; i < values.length; i++) values[i] += planes[plane * values.length + i] * 256 ** plane;
  }
  return values;
}

async function loadMarks(marks) {
  const gaps = await unpack(marks.gaps);
  const [x, y] = [new Float64Array(gaps.length), new Float64Array(gaps.length)];
  for (let i = 0, place = 0; i < gaps.length; i++) {
    place += gaps[i];
    x[i] = marks.origin[0] + (place % marks.columns) * marks.step;
    y[i] = marks.origin[1] + Math.floor(place / marks.columns) * marks.step;
  }
  return { ...marks, x, y };
}

async function loadImage({ url }) {
  const image = Object.assign(new Image(), { src: url });
  await image.decode();
  return image;
}

// A colour as the four bytes of a pixel.
function pixelOf(hex, alpha = 255) {
  const bytes = [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));
  return new Uint32Array(Uint8Array.of(...bytes, alpha).buffer)[0];
}

async function update(change) {
  Object.assign(state, change);
  const wanted = JSON.stringify(state);
  showPanels();
  if (!canvas) return;
  const [section, level] = [data.sections[state.section], data.levels[state.level]];
  const [isModule, isGene] = [state.module !== null, state.gene !== null];
  const isShaded = isModule || isGene;
  const [places, packed] = isGene
    ? [section.geneMarks, section.genes[state.gene]]
    : isModule
      ? [section.moduleMarks ?? section.domainMarks, section.shades[state.module]]
      : [section.domainMarks, section.classes];
  document.body.setAttribute("aria-busy", true);
  const [marks, stored, image, novel] = await Promise.all([
    once(places, loadMarks),
    once(packed, unpack),
    section.image && once(section.image, loadImage),
    state.novel && !isShaded && once(section.novel, unpack),
  ]);
  if (wanted !== JSON.stringify(state)) return; // a later click has taken over
  const values = isShaded ? stored : stored.map((kind) => level.ofClass[kind]);
  const colours = isShaded
    ? data.ramp.map((hex) => pixelOf(hex))
    : level.colours.map((hex, k) => pixelOf(hex, state.domain === null || state.domain === k ? 255 : 28));
  shown = { marks, values, colours, image };
  if (novel) {
    shown.values = values.map((value, i) => (novel[i] ? colours.length : value));
    shown.colours = [...colours, pixelOf("#000000")];
  }
  if (!isShaded) showLegend(level, values);
  $("count").textContent = level.names.length + (level.isResult ? " (the result)" : " (preview)");
  $("caption").textContent = [
    isModule && "Click the module again to return to the domains.",
    isGene && "Click the marker again to return to its domain.",
    !isShaded && !level.isResult && "A preview from the stored path, before smoothing. The tables describe the result.",
    !isShaded && level.isResult && "Click a domain for its markers, or a module for its map and genes.",
    image && "Lower the opacity to see the tissue beneath.",
    "Drag to move; scroll or double-click to zoom.",
    marks.merged && "To keep this file small, each square stands for several spots.",
  ].filter(Boolean).join(" ");
  redraw();
}

function showPanels() {
  // A preview's domains are not those that the panels describe.
  const names = canvas ? data.levels[RESULT].names : all("#legend b").map((name) => name.textContent);
  const chosen = state.level === RESULT ? names[state.domain] : undefined;
  all(".domain").forEach((panel) => (panel.hidden = panel.dataset.name !== chosen));
  all(".module").forEach((panel, number) => (panel.hidden = number !== state.module));
  all("[data-scale]").forEach((scale) => (scale.hidden = Number(scale.dataset.scale) !== state.gene));
  all("#legend button").forEach((button, k) => button.setAttribute("aria-pressed", state.domain === k));
  for (const kind of ["module", "gene"]) {
    for (const button of all(`[data-${kind}]`)) {
      button.setAttribute("aria-pressed", Number(button.dataset[kind]) === state[kind]);
    }
  }
}

function chooseDomain(k) {
  update({ module: null, gene: null, domain: state.domain === k && state.gene === null ? null : k });
}

function showLegend(level, values) {
  const sizes = level.names.map(() => 0);
  for (const value of values) sizes[value]++;
  const hadFocus = all("#legend button").indexOf(document.activeElement);
  $("legend").replaceChildren(...level.names.map((name, k) => {
    const [button, swatch, title, share] = ["button", "i", "b", "small"].map((tag) => document.createElement(tag));
    const percent = (100 * sizes[k]) / values.length;
    swatch.className = "swatch";
    swatch.style.background = level.colours[k];
    share.textContent = percent > 0 && percent < 1 ? "(<1%)" : `(${percent.toFixed(0)}%)`;
    title.textContent = name;
    button.append(swatch, title, ` ${(level.isResult && hints.get(name)) || ""} `, share);
    button.setAttribute("aria-pressed", state.domain === k);
    button.onclick = () => chooseDomain(k);
    return button;
  }));
  $("legend").children[hadFocus]?.focus();
}

// Screen pixels for one unit of the coordinates.
function scale() {
  const [, , width, height] = data.sections[state.section].box;
  return 0.96 * view.zoom * Math.min(canvas.clientWidth / width, canvas.clientHeight / height);
}

function redraw() {
  if (framePending || !shown) return;
  framePending = true;
  document.body.setAttribute("aria-busy", true);
  requestAnimationFrame(() => {
    framePending = false;
    if (canvas.clientWidth) draw();
    document.body.setAttribute("aria-busy", false);
  });
}

function draw() {
  const [section, sharpness] = [data.sections[state.section], Math.max(2, devicePixelRatio)];
  const width = (canvas.width = overlay.width = Math.round(canvas.clientWidth * sharpness));
  const height = (canvas.height = overlay.height = Math.round(canvas.clientHeight * sharpness));
  const factor = scale() * sharpness;
  const [left, top] = [view.x - width / 2 / factor, view.y - height / 2 / factor];
  const context = canvas.getContext("2d");
  if (shown.image) {
    const [x, y, across, down] = section.image.box;
    context.drawImage(shown.image, (x - left) * factor, (y - top) * factor, across * factor, down * factor);
  }
  overlay.getContext("2d").putImageData(paint(width, height, left, top, factor), 0, 0);
  context.globalAlpha = $("opacity").value / 100;
  context.drawImage(overlay, 0, 0);
  const length = 10 ** Math.floor(Math.log10(400 / scale()));
  $("ruler").textContent = section.unit === "µm" ? `${length} µm` : "";
  $("ruler").style.width = `${length * scale()}px`;
}

// Pixel by pixel, since a million calls to the canvas would take seconds.
function paint(width, height, left, top, factor) {
  const { marks, values, colours, image } = shown;
  const picture = new ImageData(width, height);
  const pixels = new Uint32Array(picture.data.buffer);
  const radius = Math.max(0.5, (marks.size * factor) / 2);
  const isSquare = marks.square || radius < 2;
  const reaches = [marks.square ? radius + (marks.merged ? 0.01 : (marks.step * factor) / 2) : radius];
  // A stain between the spots would tint them, so wider ones beneath close the gaps.
  if (image && !marks.square) reaches.unshift(1.5 * radius);
  valueAt = new Uint16Array(pixels.length);
  for (const reach of reaches) {
    for (let i = 0; i < values.length; i++) {
      const x = (marks.x[i] - left) * factor;
      const y = (marks.y[i] - top) * factor;
      if (x < -reach || x > width + reach) continue;
      const lastRow = Math.min(height, Math.round(y + reach));
      for (let row = Math.max(0, Math.round(y - reach)); row < lastRow; row++) {
        const half = isSquare ? reach : Math.sqrt(reach ** 2 - (row + 0.5 - y) ** 2);
        const end = row * width + Math.min(width, Math.round(x + half));
        for (let at = row * width + Math.max(0, Math.round(x - half)); at < end; at++) {
          pixels[at] = colours[values[i]];
          valueAt[at] = values[i] + 1;
        }
      }
    }
  }
  return picture;
}

// The point under the pointer, or else the centre, stays where it is.
function zoomBy(ratio, event) {
  const [section, before] = [data.sections[state.section], scale()];
  const most = Math.max(2, Math.max(section.box[2], section.box[3]) / section.domainMarks.size / 6);
  view.zoom = Math.min(most, Math.max(0.5, view.zoom * ratio));
  if (event) {
    view.x += (event.offsetX - canvas.clientWidth / 2) * (1 / before - 1 / scale());
    view.y += (event.offsetY - canvas.clientHeight / 2) * (1 / before - 1 / scale());
  }
  redraw();
}

function showWhole() {
  const [x, y, width, height] = data.sections[state.section].box;
  Object.assign(view, { x: x + width / 2, y: y + height / 2, zoom: 1 });
}

// The domain under the pointer plus one, or nothing where there is none or they are not drawn.
function domainAt({ offsetX, offsetY }) {
  if (state.module !== null || state.gene !== null) return undefined;
  const ratio = canvas.width / canvas.clientWidth;
  return valueAt?.[Math.floor(offsetY * ratio) * canvas.width + Math.floor(offsetX * ratio)];
}

function showTip({ offsetX, offsetY }) {
  const value = domainAt({ offsetX, offsetY });
  $("tip").hidden = !value;
  $("tip").textContent = data.levels[state.level].names[value - 1] ?? "novel";
  Object.assign($("tip").style, { left: `${offsetX + 14}px`, top: `${offsetY - 24}px` });
}

for (const button of all("[data-module]")) {
  button.onclick = () => {
    const number = Number(button.dataset.module);
    update({ module: state.module === number ? null : number, domain: null, gene: null });
    $("viewer").scrollIntoView({ block: "nearest" });
  };
}
for (const button of all("[data-gene]")) {
  const number = Number(button.dataset.gene);
  button.onclick = () => update({ gene: state.gene === number ? null : number });
}
all("#legend button").forEach((button, k) => (button.onclick = () => chooseDomain(k)));

if (canvas) {
  let [grip, pressed, beforeClick] = [null, null, null];
  canvas.onclick = (event) => {
    if (event.detail > 1) return;
    beforeClick = state.domain;
    const dragged = Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) > 4;
    const k = domainAt(event) - 1;
    if (!dragged && k in data.levels[state.level].names) chooseDomain(k);
  };
  canvas.onpointerdown = (event) => {
    pressed = event;
    grip = { x: view.x + event.clientX / scale(), y: view.y + event.clientY / scale() };
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    if (!grip) return showTip(event);
    Object.assign(view, { x: grip.x - event.clientX / scale(), y: grip.y - event.clientY / scale() });
    redraw();
  };
  canvas.onlostpointercapture = () => (grip = null);
  canvas.onpointerleave = () => ($("tip").hidden = true);
  canvas.ondblclick = (event) => {
    update({ domain: beforeClick }); // its first click was not meant to choose
    zoomBy(2, event);
  };
  canvas.onwheel = (event) => {
    event.preventDefault();
    zoomBy(2 ** (-event.deltaY / (event.deltaMode ? 10 : 300)), event);
  };
  $("zoom-in").onclick = () => zoomBy(2);
  $("zoom-out").onclick = () => zoomBy(0.5);
  $("reset").onclick = () => {
    showWhole();
    redraw();
  };
  $("opacity").oninput = window.onresize = redraw;
  $("level").oninput = () => update({ level: Number($("level").value), module: null, domain: null, gene: null });
  $("novel").onchange = () => update({ novel: $("novel").checked, module: null, gene: null });
  $("novel").checked = false;
  $("section").onchange = () => {
    state.section = $("section").selectedIndex;
    showWhole();
    update({});
  };
  $("section").selectedIndex = 0;
  $("level").value = RESULT;
  $("opacity").value = 100;
  showWhole();
  update({});
}
