// Drawing one plane on a square canvas. A `view` has the voxel at the canvas's `centre`, its
// `reach` from there to an edge in mm, and the `spacing`. A `panel` has the `axes` that run down
// and across, and their `signs`.

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const normalOf = (panel) => [0, 1, 2].find((axis) => !panel.axes.includes(axis));

// Pixels a voxel, down and across. They are negative along an axis that runs the other way.
function scalesOf(canvas, view, panel) {
  const scale = canvas.width / 2 / view.reach;
  return panel.axes.map((axis, side) => panel.signs[side] * scale * view.spacing[axis]);
}

// From the indices across and down to the canvas's pixels.
function toCanvas(canvas, view, panel) {
  const [down, across] = scalesOf(canvas, view, panel);
  const [row, column] = panel.axes.map((axis) => view.centre[axis]);
  const middle = canvas.width / 2;
  return new DOMMatrix([across, 0, 0, down, middle - across * column, middle - down * row]);
}

function pixelOf(canvas, view, panel, voxel) {
  const [y, x] = panel.axes.map((axis) => voxel[axis]);
  return toCanvas(canvas, view, panel).transformPoint({ x, y });
}

// Across the plane, it lies in the slice that is shown, which goes `through` a voxel.
function voxelUnder(event, view, panel, through) {
  const canvas = event.target;
  const box = canvas.getBoundingClientRect();
  const x = ((event.clientX - box.left) / box.width) * canvas.width;
  const y = ((event.clientY - box.top) / box.height) * canvas.width;
  const place = toCanvas(canvas, view, panel).inverse().transformPoint({ x, y });
  const voxel = through.map(Math.round);
  [voxel[panel.axes[0]], voxel[panel.axes[1]]] = [place.y, place.x];
  return voxel;
}

function cleared(canvas) {
  const context = canvas.getContext("2d");
  context.reset();
  context.fillStyle = "#223";
  context.fillRect(0, 0, canvas.width, canvas.height);
  return context;
}

// Its first pixel is of the voxel at `corner`, and one pixel stands for `strides` voxels.
function drawSlice(context, view, panel, pixels, corner = [0, 0], strides = [1, 1]) {
  const slice = new OffscreenCanvas(pixels.width, pixels.height);
  slice.getContext("2d").putImageData(pixels, 0, 0);
  const [top, left] = corner.map((index, side) => index - strides[side] / 2);
  context.setTransform(toCanvas(context.canvas, view, panel));
  context.drawImage(slice, left, top, pixels.width * strides[1], pixels.height * strides[0]);
  context.resetTransform();
}

// Open in the middle, so that it hides nothing of the spot. Its arms have this `length`.
function drawMark(context, { x, y }, colour, length = 28, width = 2) {
  const pixel = context.canvas.width / context.canvas.clientWidth;
  context.beginPath();
  for (const [across, down] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
    context.moveTo(x + 7 * pixel * across, y + 7 * pixel * down);
    context.lineTo(x + length * pixel * across, y + length * pixel * down);
  }
  for (const [strokeStyle, lineWidth] of [["#000", 2 * width * pixel], [colour, width * pixel]]) {
    Object.assign(context, { strokeStyle, lineWidth });
    context.stroke();
  }
}

function drawLetters(context, panel) {
  const size = context.canvas.width;
  const letter = (14 * size) / context.canvas.clientWidth;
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

// Calls `step` with 1 or -1 for each notch of the wheel, or for as long a stroke on a touchpad.
function notchesTo(step) {
  const NOTCH = 30; // pixels
  let turned = 0;
  return (event) => {
    event.preventDefault();
    turned += event.deltaMode ? NOTCH * event.deltaY : event.deltaY;
    if (Math.abs(turned) < NOTCH) return;
    step(-Math.sign(turned));
    turned = 0;
  };
}

