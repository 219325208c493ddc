// Shows each point on its fixed image, and takes a click on the moving one. Places are voxel
// indices along the files' own axes. The methods' predictions are not in the page.

const NUDGE = 0.25; // voxels
const data = JSON.parse(byId("click-data").textContent);
const dialog = byId("clicker");
const storageKey = `regeval-clicks-${data.key}`;
const canvases = (side) => [...byId(`${side}-view`).querySelectorAll("canvas")];
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

let answers = {}; // by the point's name: its `click`, which is null if skipped, and its `comment`
let place = 0; // among the points
let cursor = null; // where the moving image's planes meet
let isPlaced = false;
let activePanel = 0;
const current = () => data.points[place];

// Keeping the answers

function storedAnswers() {
  try {
    return JSON.parse(localStorage.getItem(storageKey)) ?? {};
  } catch {
    return answers; // without storage, they last as long as the page is open
  }
}

// Another tab may have stored some meanwhile.
function changeAnswers(change) {
  answers = { ...answers, ...storedAnswers() };
  change(answers);
  try {
    localStorage.setItem(storageKey, JSON.stringify(answers));
  } catch {
    // As above.
  }
}

function saveClicks() {
  if (isPlaced) accept();
  const header = [...data.columns, ...data.click_columns, "comment"];
  const answered = data.points.filter(({ row }) => answers[row.point]);
  const rows = answered.map(({ row }) => {
    const { click, comment } = answers[row.point];
    const cells = data.click_columns.map((column, axis) => [column, click?.[axis]]);
    return { ...row, ...Object.fromEntries(cells), comment };
  });
  const cellsOf = (row) => header.map((column) => row[column]);
  saveCsv("points.csv", header, [...data.earlier, ...rows].map(cellsOf));
}

function clickIn(row, point) {
  const cells = data.click_columns.map((column) => row[column].trim());
  if (cells.every((cell) => /^(|na|n\/a|nan)$/i.test(cell))) return null;
  const click = cells.map(numberIn);
  if (click.some(Number.isNaN)) {
    throw new Error(`line ${row.line} is half filled, or has a click that is not a number.`);
  }
  if (click.some((index, axis) => index < -0.5 || index > point.moving.shape[axis] - 0.5)) {
    throw new Error(`line ${row.line} has a click outside its image.`);
  }
  return click;
}

// All rows are checked before any is taken, and a skip never takes the place of a click.
function takeClicks(text) {
  const nameOf = (row) => row.point.trim().toLowerCase();
  const rows = csvRows(text, ["point", ...data.click_columns]).filter(
    (row) => !data.earlier.some(({ point }) => point === nameOf(row)),
  );
  const loaded = rows.map((row) => {
    const point = data.points.find((one) => one.row.point === nameOf(row));
    if (!point) {
      throw new Error(`line ${row.line}: ${row.point} is a point of another comparison or round.`);
    }
    return [point.row.point, { click: clickIn(row, point), comment: row.comment ?? "" }];
  });
  changeAnswers((all) => {
    for (const [name, answer] of loaded) {
      if (answer.click || !all[name]?.click) all[name] = answer;
    }
  });
  goTo(firstOpen());
  return `Loaded ${loaded.length} of ${data.points.length}.`;
}

// Drawing

async function decode(block) {
  const image = new Image();
  image.src = block.picture;
  await image.decode();
  const context = new OffscreenCanvas(image.width, image.height).getContext("2d");
  context.drawImage(image, 0, 0);
  block.pixels = context.getImageData(0, 0, image.width, image.height).data;
}

// Pixels a voxel, down and across. They are negative along an axis that runs the other way.
function scalesOf(canvas, view, panel) {
  const scale = canvas.width / 2 / view.reach;
  return panel.axes.map((axis, side) => panel.signs[side] * scale * view.spacing[axis]);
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
  const canvas = new OffscreenCanvas(width, height);
  canvas.getContext("2d").putImageData(slice, 0, 0);
  return canvas;
}

// Open in the middle, so that it hides nothing of the spot.
function drawMark(context, x, y, colour) {
  const pixel = context.canvas.width / context.canvas.clientWidth;
  context.beginPath();
  for (const [across, down] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
    context.moveTo(x + 7 * pixel * across, y + 7 * pixel * down);
    context.lineTo(x + 28 * pixel * across, y + 28 * pixel * down);
  }
  for (const [strokeStyle, lineWidth] of [["#000", 4 * pixel], [colour, 2 * pixel]]) {
    Object.assign(context, { strokeStyle, lineWidth });
    context.stroke();
  }
}

function drawLetters(context, panel, size) {
  const letter = size / (dialog.classList.contains("volume") ? 20 : 36);
  const font = `${letter}px sans-serif`;
  Object.assign(context, { font, textAlign: "center", textBaseline: "middle" });
  Object.assign(context, { fillStyle: "#fff", strokeStyle: "#000", lineWidth: letter / 6 });
  const middle = size / 2;
  const places = [[letter, middle], [size - letter, middle], [middle, letter]];
  const texts = [...panel.sides].map((side, index) => [side, ...places[index]]);
  for (const text of [...texts, [panel.name, middle, size - letter]]) {
    context.strokeText(...text);
    context.fillText(...text);
  }
}

function drawView(side, through, markColour) {
  const view = current()[side];
  canvases(side).forEach((canvas, index) => {
    const panel = view.panels[index];
    const block = view.blocks[index] ?? view.blocks[0];
    const [down, across] = scalesOf(canvas, view, panel);
    const fromCentre = (voxel) => panel.axes.map((axis) => voxel[axis] - view.centre[axis]);
    const middle = canvas.width / 2;
    const context = canvas.getContext("2d");
    context.reset();
    context.fillStyle = "#223";
    context.fillRect(0, 0, canvas.width, canvas.height);
    if (!block.pixels) return;
    const [top, left] = fromCentre(block.origin);
    context.imageSmoothingQuality = "high";
    context.setTransform(across, 0, 0, down, middle, middle);
    context.drawImage(sliceOf(block, panel.axes, through), left - 0.5, top - 0.5);
    context.resetTransform();
    const [y, x] = fromCentre(through);
    if (markColour) drawMark(context, middle + across * x, middle + down * y, markColour);
    drawLetters(context, panel, canvas.width);
  });
}

function show() {
  const given = data.points.map(({ row }) => answers[row.point]).filter(Boolean);
  const nSkipped = given.filter((answer) => !answer.click).length;
  const progress = current() ? `Point ${place + 1} of ${data.points.length}` : "Done";
  byId("click-count").textContent = progress + (nSkipped ? `, ${nSkipped} skipped` : "");
  byId("click-progress").value = given.length;
  byId("accept").disabled = !isPlaced;
  byId("click-views").hidden = byId("click-help").hidden = !current();
  byId("clicks-done").hidden = Boolean(current());
  if (!current()) return;
  const { row, fixed } = current();
  byId("fixed-view").firstChild.textContent = `The point, in ${row.moving_case ? "" : "the fixed image of "}${row.case}`;
  byId("moving-view").firstChild.textContent = `Find it in ${row.moving_case ?? "the moving image"}`;
  drawView("fixed", fixed.centre, "#f0e442");
  drawView("moving", cursor, isPlaced && "#56b4e9");
}

// Stepping through the points

function firstOpen() {
  const index = data.points.findIndex(({ row }) => !answers[row.point]);
  return index < 0 ? data.points.length : index;
}

async function goTo(index, answer) {
  place = index;
  isPlaced = false;
  cursor = current() && [...current().moving.centre];
  byId("click-comment").value = answer?.comment ?? "";
  if (answer?.click) moveCursor(answer.click, true);
  show();
  if (!current()) return;
  const blocks = [...current().fixed.blocks, ...current().moving.blocks];
  await Promise.all(blocks.filter((block) => !block.pixels).map(decode));
  show();
}

function answer(click) {
  if (!current()) return;
  const comment = byId("click-comment").value;
  changeAnswers((all) => (all[current().row.point] = { click, comment }));
  byId("clicks-message").textContent = "";
  goTo(firstOpen());
}

function accept() {
  if (isPlaced) answer(cursor.map((index) => Number(index.toFixed(2))));
}

// Takes back the mark; or if there is none, goes back to the point before.
function undo() {
  if (isPlaced) return goTo(place);
  if (place === 0) return;
  const name = data.points[place - 1].row.point;
  const taken = answers[name];
  changeAnswers((all) => delete all[name]);
  goTo(place - 1, taken);
}

function moveCursor(voxel, places) {
  const { origin, shape } = current().moving.blocks[0];
  cursor = voxel.map((index, axis) => clamp(index - origin[axis], -0.49, shape[axis] - 0.51) + origin[axis]);
  isPlaced ||= places;
  show();
}

function onClick(event, index) {
  const view = current().moving;
  const panel = view.panels[index];
  const box = event.target.getBoundingClientRect();
  const shares = [(event.clientY - box.top) / box.height, (event.clientX - box.left) / box.width];
  const scales = scalesOf(event.target, view, panel);
  // Across the plane, the click is in the slice that is shown.
  const voxel = cursor.map(Math.round);
  panel.axes.forEach((axis, side) => {
    voxel[axis] = view.centre[axis] + ((shares[side] - 0.5) * event.target.width) / scales[side];
  });
  moveCursor(voxel, true);
}

function nudge(side, count) {
  if (!isPlaced) return;
  const { axes, signs } = current().moving.panels[activePanel];
  const moved = (index, axis) => (axis === axes[side] ? index + count * signs[side] * NUDGE : index);
  moveCursor(cursor.map(moved), true);
}

function stepSlice(count) {
  if (!current()) return;
  const { axes } = current().moving.panels[activePanel];
  const moved = (index, axis) => (axes.includes(axis) ? index : Math.round(index) + count);
  const { origin, shape } = current().moving.blocks[0];
  const isInside = (index, axis) => index >= origin[axis] - 0.5 && index < origin[axis] + shape[axis] - 0.5;
  if (cursor.map(moved).every(isInside)) moveCursor(cursor.map(moved), false);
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

for (const [id, action] of Object.entries(actions)) {
  byId(id).addEventListener("click", (event) => {
    action();
    if (event.detail) event.currentTarget.blur(); // or Enter would press it again
  });
}
canvases("moving").forEach((canvas, index) => {
  canvas.addEventListener("pointerdown", (event) => event.button === 0 && onClick(event, index));
  canvas.addEventListener("pointermove", () => (activePanel = index));
  const onWheel = (event) => {
    event.preventDefault();
    stepSlice(-Math.sign(event.deltaY));
  };
  if (dialog.classList.contains("volume")) canvas.addEventListener("wheel", onWheel, { passive: false });
});
byId("start-clicking").hidden = false;
byId("start-clicking").addEventListener("click", () => {
  answers = storedAnswers();
  dialog.showModal();
  goTo(firstOpen());
});
onFileChosen(byId("clicks-file"), byId("clicks-message"), takeClicks);
document.addEventListener("keydown", onKey);
