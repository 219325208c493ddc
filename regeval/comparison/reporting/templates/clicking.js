// Shows each point on its fixed image, and takes a click on the moving one. Places are voxel
// indices along the files' own axes. The methods' predictions are not in the page.

const NUDGE = 0.25; // voxels
const dialog = byId("clicker");
const canvases = (side) => [...byId(`${side}-view`).querySelectorAll("canvas")];

let place = 0; // among the points
let cursor = null; // where the moving image's planes meet
let mark = null; // the voxel that has been clicked, which stays while the planes move on
let activePanel = 0;
const current = () => data.points[place];

// Drawing

async function decode(block) {
  const image = new Image();
  image.src = block.picture;
  await image.decode();
  const context = new OffscreenCanvas(image.width, image.height).getContext("2d");
  context.drawImage(image, 0, 0);
  block.pixels = context.getImageData(0, 0, image.width, image.height).data;
}

function sliceOf(block, [down, across], through) {
  const [height, width] = [block.shape[down], block.shape[across]];
  const normal = block.shape.findIndex((_, axis) => axis !== down && axis !== across);
  const depth = normal < 0 ? 0 : Math.round(through[normal]) - block.origin[normal];
  const start = depth * (block.strides[normal] ?? 0);
  const slice = new ImageData(width, height);
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) {
      const source = 4 * (start + row * block.strides[down] + column * block.strides[across]);
      slice.data.set(block.pixels.subarray(source, source + 4), 4 * (row * width + column));
    }
  }
  return slice;
}

// A spot is marked in the planes that go through it.
function drawView(side, through, spot, colour) {
  const view = current()[side];
  canvases(side).forEach((canvas, index) => {
    const panel = view.panels[index];
    const block = view.blocks[index] ?? view.blocks[0];
    const context = cleared(canvas);
    if (!block.pixels) return;
    context.imageSmoothingQuality = "high";
    const corner = panel.axes.map((axis) => block.origin[axis]);
    drawSlice(context, view, panel, sliceOf(block, panel.axes, through), corner);
    const isInPlane = (index, axis) => panel.axes.includes(axis) || Math.round(index) === Math.round(through[axis]);
    if (spot?.every(isInPlane)) drawMark(context, pixelOf(canvas, view, panel, spot), colour);
    drawLetters(context, panel);
  });
}

function show() {
  const given = data.points.map(keptRow).filter(Boolean);
  const nSkipped = given.filter((row) => !clickOf(row)).length;
  const progress = current() ? `Point ${place + 1} of ${data.points.length}` : "Done";
  byId("click-count").textContent = progress + (nSkipped ? `, ${nSkipped} skipped` : "");
  byId("click-progress").value = given.length;
  byId("accept").disabled = !mark;
  byId("click-views").hidden = byId("click-help").hidden = !current();
  byId("clicks-done").hidden = Boolean(current());
  if (!current()) return;
  const { row, fixed } = current();
  byId("fixed-view").firstChild.textContent = `The point, in ${row.moving_case ? "" : "the fixed image of "}${row.case}`;
  byId("moving-view").firstChild.textContent = `Find it in ${row.moving_case ?? "the moving image"}`;
  drawView("fixed", fixed.centre, fixed.centre, "#f0e442");
  drawView("moving", cursor, mark, "#56b4e9");
}

// Stepping through the points

function firstOpen() {
  const index = data.points.findIndex((point) => !keptRow(point));
  return index < 0 ? data.points.length : index;
}

async function goTo(index) {
  place = index;
  mark = null;
  cursor = current() && [...current().moving.centre];
  const row = current() && keptRow(current());
  byId("click-comment").value = row?.comment ?? "";
  if (row && clickOf(row)) placeMark(clickOf(row));
  show();
  if (!current()) return;
  const blocks = [...current().fixed.blocks, ...current().moving.blocks];
  await Promise.all(blocks.filter((block) => !block.pixels).map(decode));
  show();
}

function answer(click) {
  if (!current()) return;
  byId("clicks-message").textContent = "";
  keepAnswer(current(), click, byId("click-comment").value);
  goTo(firstOpen());
}

function accept() {
  if (mark) answer(mark.map((index) => Number(index.toFixed(2))));
}

// Takes back the mark; or if there is none, goes back to the point before, which keeps its click.
function undo() {
  if (mark && keptRow(current())) keep(current().row.point, {});
  goTo(mark ? place : Math.max(place - 1, 0));
}

function placeMark(voxel) {
  const { origin, shape } = current().moving.blocks[0];
  mark = voxel.map((index, axis) => clamp(index - origin[axis], -0.49, shape[axis] - 0.51) + origin[axis]);
  cursor = [...mark];
  show();
}

function nudge(side, count) {
  if (!mark) return;
  const { axes, signs } = current().moving.panels[activePanel];
  placeMark(mark.map((index, axis) => (axis === axes[side] ? index + count * signs[side] * NUDGE : index)));
}

function stepSlice(count) {
  if (!current()) return;
  const { axes } = current().moving.panels[activePanel];
  const moved = cursor.map((index, axis) => (axes.includes(axis) ? index : Math.round(index) + count));
  const { origin, shape } = current().moving.blocks[0];
  const isInside = (index, axis) => index >= origin[axis] - 0.5 && index < origin[axis] + shape[axis] - 0.5;
  if (moved.every(isInside)) cursor = moved;
  show();
}

function saveClicks() {
  accept();
  saveRows();
}

function takeClicks(text) {
  const message = takeRows(text);
  goTo(firstOpen());
  return message;
}

// Wiring

const actions = {
  accept,
  skip: () => answer(null),
  undo,
  "save-clicks": saveClicks,
  "load-clicks": () => byId("clicks-file").click(),
  "close-clicker": () => dialog.close(),
};
const keys = {
  enter: accept,
  " ": accept,
  x: actions.skip,
  u: undo,
  backspace: undo,
  s: saveClicks,
  l: actions["load-clicks"],
  arrowup: () => nudge(0, -1),
  arrowdown: () => nudge(0, 1),
  arrowleft: () => nudge(1, -1),
  arrowright: () => nudge(1, 1),
  pageup: () => stepSlice(1),
  pagedown: () => stepSlice(-1),
};

function onKey(event) {
  if (!dialog.open || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.target === byId("click-comment")) {
    if (event.key === "Enter") event.target.blur();
    return;
  }
  const action = keys[event.key.toLowerCase()];
  const pressesAButton = action === accept && event.target.matches("button");
  if (!action || pressesAButton) return;
  event.preventDefault();
  action();
}

function wireCanvas(canvas, index) {
  canvas.addEventListener("pointerdown", (event) => {
    const view = current().moving;
    if (event.button === 0) placeMark(voxelUnder(event, view, view.panels[index], cursor));
  });
  canvas.addEventListener("pointermove", () => (activePanel = index));
  if (dialog.classList.contains("volume")) canvas.addEventListener("wheel", notchesTo(stepSlice), { passive: false });
}

// A page without points still offers the clicks that the browser has kept.
if (dialog) {
  for (const [id, action] of Object.entries(actions)) {
    byId(id).addEventListener("click", (event) => {
      action();
      if (event.detail) event.currentTarget.blur(); // or Enter would press it again
    });
  }
  canvases("moving").forEach(wireCanvas);
  byId("start-clicking").hidden = false;
  byId("start-clicking").addEventListener("click", () => {
    dialog.showModal();
    goTo(firstOpen());
  });
  onFileChosen(byId("clicks-file"), byId("clicks-message"), takeClicks);
  document.addEventListener("keydown", onKey);
}
