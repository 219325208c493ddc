// The viewer: linked planes through one case's volumes, with one crosshair.

const WHITE = 187; // the grey code at the top of the usual window
const N_SQUARES = 8; // of the checkerboard, across a plane
const MOST_ZOOM = 16;
const ZOOM_STEP = 1.25;
const OVERLAY_OPACITY = 0.55;
const viewer = byId("viewer");
const scales = JSON.parse(viewer.dataset.scales);
const planes = [...viewer.querySelectorAll("canvas")];

// The open case: its `name`, its `fixed` and `warped` volumes, the `view`, the `cursor`, and its
// worst `places` with the `rank` of the one that the cursor is on.
let open = null;
let wanted = null; // the review whose volumes are being loaded
let activePlane = 0;
let isSwapped = false;

// Colours

const rgbOf = (hex) => [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));
const byCode = (colourOf) => Array.from({ length: 256 }, (_, code) => colourOf(code));

function overlayColours(name, layer) {
  if (name === "error") {
    const stepOf = (error) => scales.error_levels.filter((level) => error * scales.map_factor >= Number(level)).length;
    return byCode((code) => code !== UNKNOWN && rgbOf(scales.error_colours[stepOf(errorOf(layer, code))]));
  }
  const share = (code) => clamp(Math.log(jacobianOf(code)) / Math.log(scales.most_growth), -1, 1);
  const stepOf = (code) => Math.round(((share(code) + 1) / 2) * (scales.colours.length - 1));
  return byCode((code) => (code ? rgbOf(scales.colours[stepOf(code)]) : [0, 0, 0]));
}

function windowed() {
  const [level, width] = ["level", "width"].map((id) => byId(id).valueAsNumber);
  return Uint8ClampedArray.from(byCode((code) => 255 * ((code - level) / width + 0.5)));
}

// Drawing

// Whether a pixel shows the fixed image, in the modes that show one of the two in each.
function chooserFor(mode, panel, strides) {
  const { view, cursor } = open;
  const [down, across] = panel.axes;
  if (mode === "wipe") {
    return (_, column) => (panel.signs[1] * (column * strides[1] - cursor[across]) < 0) !== isSwapped;
  }
  if (mode !== "checkerboard") return () => isSwapped;
  const perPixel = [down, across].map((axis, side) => (strides[side] * view.spacing[axis] * N_SQUARES) / 2 / view.reach);
  return (row, column) => (Math.floor(row * perPixel[0]) + Math.floor(column * perPixel[1]) + isSwapped) % 2;
}

function drawImages(context, panel) {
  const [fixed, warped] = [open.fixed, open.warped].map(({ image }) => sliceOf(image, panel, open.cursor));
  const { width, height, strides } = fixed;
  const mode = byId("mode").value;
  const showsFixed = chooserFor(mode, panel, strides);
  const greys = windowed();
  const pixels = new ImageData(width, height);
  const rgba = pixels.data.fill(255);
  for (let row = 0, index = 0; row < height; row++) {
    for (let column = 0; column < width; column++, index++) {
      const ofFixed = greys[fixed.codes[index]];
      const ofWarped = greys[warped.codes[index]];
      let grey = showsFixed(row, column) ? ofFixed : ofWarped;
      if (mode === "difference") grey = 128 + ofWarped - ofFixed;
      rgba[4 * index] = rgba[4 * index + 2] = mode === "colour" ? ofFixed : grey;
      rgba[4 * index + 1] = mode === "colour" ? ofWarped : grey;
    }
  }
  drawSlice(context, open.view, panel, pixels, [0, 0], strides);
}

function drawOverlay(context, panel, name) {
  const { codes, width, height, strides } = sliceOf(open.warped[name], panel, open.cursor);
  const colours = overlayColours(name, open.warped[name]);
  const pixels = new ImageData(width, height);
  codes.forEach((code, index) => {
    if (!colours[code]) return;
    const isFold = name === "jacobian" && code === 0;
    pixels.data.set(colours[code], 4 * index);
    pixels.data[4 * index + 3] = 255 * (isFold ? 1 : OVERLAY_OPACITY);
  });
  context.imageSmoothingEnabled = false;
  drawSlice(context, open.view, panel, pixels, [0, 0], strides);
}

// By marching squares: a line runs between each two neighbours of different codes.
function drawContours(context, panel, layer, strokeStyle) {
  const { codes, width, height, strides } = sliceOf(layer, panel, open.cursor);
  const lines = new Path2D();
  for (let row = 0; row < height - 1; row++) {
    for (let column = 0, at = row * width; column < width - 1; column++, at++) {
      const [first, right, below, last] = [codes[at], codes[at + 1], codes[at + width], codes[at + width + 1]];
      if (first === right && first === below && first === last) continue;
      const edges = [[first, right, 0.5, 0], [first, below, 0, 0.5], [right, last, 1, 0.5], [below, last, 0.5, 1]];
      const ends = edges.filter(([a, b]) => a !== b).map(([, , x, y]) => [column + x, row + y]);
      const meeting = ends.length === 2 ? ends.pop() : [column + 0.5, row + 0.5];
      for (const end of ends) {
        lines.moveTo(...meeting);
        lines.lineTo(...end);
      }
    }
  }
  const path = new Path2D();
  path.addPath(lines, toCanvas(context.canvas, open.view, panel).scale(strides[1], strides[0]));
  Object.assign(context, { strokeStyle, lineWidth: devicePixelRatio });
  context.stroke(path);
}

function drawPlane(panel, index) {
  const canvas = planes[index];
  canvas.width = canvas.height = Math.max(Math.round(canvas.clientWidth * devicePixelRatio), 1);
  const context = cleared(canvas);
  drawImages(context, panel);
  const overlay = byId("overlay").value;
  if (open.warped[overlay]) drawOverlay(context, panel, overlay);
  if (byId("contours").checked) {
    drawContours(context, panel, open.fixed.regions, "#f0e442");
    if (open.fixed.mask) drawContours(context, panel, open.fixed.mask, "#56b4e9");
  }
  drawMark(context, pixelOf(canvas, open.view, panel, open.cursor), "#56b4e9", 22, 1.5);
  drawLetters(context, panel);
}

function positionText() {
  const { to_world: toWorld, spacing } = open.fixed;
  if (!toWorld) return `voxel (${open.cursor.join(", ")})`;
  const decimals = clamp(Math.ceil(-Math.log10(Math.min(...spacing) / 2)), 0, 6);
  const world = toWorld.map((row) => [...open.cursor, 1].reduce((sum, index, axis) => sum + index * row[axis], 0));
  return `RAS (${world.map((one) => Number(one.toFixed(decimals))).join(", ")}) mm`;
}

function valuesAtTheCursor() {
  const { error, jacobian } = open.warped;
  const texts = [];
  if (error) {
    const length = errorOf(error, codeAt(error, open.cursor));
    const told = `${Number((length * scales.map_factor).toPrecision(length < error.unit ? 1 : 2))} ${scales.unit}`;
    texts.push(`estimated error ${Number.isNaN(length) ? "unknown" : told}`);
  }
  if (jacobian) {
    const ratio = jacobianOf(codeAt(jacobian, open.cursor));
    texts.push(ratio ? `Jacobian ${ratio.toPrecision(2)}` : "folded");
  }
  return texts;
}

function captionText() {
  const [first, second] = isSwapped ? [scales.fixed_title, "registered"] : ["registered", scales.fixed_title];
  return {
    plain: first,
    checkerboard: `registered and ${scales.fixed_title}, in alternate squares`,
    wipe: `${second} to the left of the crosshair, ${first} to the right`,
    colour: `registered in green, ${scales.fixed_title} in magenta; grey where they agree`,
    difference: `registered less ${scales.fixed_title}; mid-grey where they agree`,
  }[byId("mode").value];
}

function drawViewer() {
  if (!open || viewer.hidden) return;
  open.fixed.panels.forEach(drawPlane);
  const kind = open.warped.error ? "Worst place" : "Largest difference";
  const rank = open.rank === null ? [] : [`${kind} ${open.rank + 1} of ${open.places.length}`];
  byId("readout").textContent = [...rank, positionText(), ...valuesAtTheCursor()].join(" · ");
  byId("viewer-caption").textContent = captionText();
}

// Moving about

function moveCursor(voxel, rank = null) {
  const { view, fixed } = open;
  open.cursor = voxel.map((index, axis) => clamp(Math.round(index), 0, fixed.shape[axis] - 1));
  open.rank = rank;
  const isInView = (centre, axis) => Math.abs(open.cursor[axis] - centre) * view.spacing[axis] <= view.reach;
  view.centre = view.centre.map((centre, axis) => (isInView(centre, axis) ? centre : open.cursor[axis]));
  drawViewer();
}

function stepSlice(count) {
  const normal = open && normalOf(open.fixed.panels[activePlane]);
  if (open) moveCursor(open.cursor.map((index, axis) => index + count * (axis === normal) * open.fixed.image.strides[axis]));
}

function stepPlace(count) {
  if (!open) return;
  const rank = open.rank === null ? 0 : (open.rank + count + open.places.length) % open.places.length;
  moveCursor(open.places[rank], rank);
}

function wholeView({ shape, spacing }) {
  const reach = Math.max(...shape.map((size, axis) => size * spacing[axis])) / 2;
  return { centre: shape.map((size) => (size - 1) / 2), spacing, reach };
}

// The crosshair stays where it is on the screen.
function zoomTo(zoom) {
  if (!open) return;
  const { view, cursor } = open;
  const whole = wholeView(open.fixed);
  const reach = whole.reach / clamp(zoom, 1, MOST_ZOOM);
  const centre = cursor.map((index, axis) => index + ((view.centre[axis] - index) * reach) / view.reach);
  open.view = zoom <= 1 ? whole : { ...view, reach, centre };
  byId("zoom").value = Math.log2(whole.reach / reach);
  drawViewer();
}

const zoomBy = (factor) => open && zoomTo((factor * wholeView(open.fixed).reach) / open.view.reach);

function resetView() {
  byId("level").value = WHITE / 2;
  byId("width").value = WHITE;
  zoomTo(1);
}

// The left button moves the crosshair, the middle one or Shift pans, and the right one windows.
function onDrag(event, index) {
  activePlane = index;
  if (!open || !event.buttons) return;
  const panel = open.fixed.panels[index];
  const moves = [event.movementY, event.movementX];
  if (event.buttons & 2) {
    byId("level").valueAsNumber += moves[0] / 2;
    byId("width").valueAsNumber += moves[1];
  } else if (event.buttons & 4 || event.shiftKey) {
    const pixels = scalesOf(event.target, open.view, panel);
    panel.axes.forEach((axis, side) => (open.view.centre[axis] -= (moves[side] * devicePixelRatio) / pixels[side]));
  } else {
    return moveCursor(voxelUnder(event, open.view, panel, open.cursor));
  }
  drawViewer();
}

// Opening a case

function showViewer(isShown, message = "") {
  viewer.hidden = !isShown;
  byId("cases").classList.toggle("has-volumes", isShown);
  byId("viewer-message").textContent = message;
}

// Under another method, the same case keeps its place and its zoom.
async function openInViewer(review) {
  wanted = review;
  const names = review?.article.dataset.volumes?.split(" ");
  if (!names) return showViewer(false, review?.article.querySelector("svg") ? viewer.dataset.notKept : "");
  viewer.setAttribute("aria-busy", "true");
  const [fixed, warped] = await Promise.all(names.map(loadVolume)).catch(() => []);
  if (wanted !== review) return;
  viewer.removeAttribute("aria-busy");
  if (!warped) return showViewer(false, viewer.dataset.missing);
  const isSameCase = open?.name === review.case;
  const places = worstPlaces(fixed, warped);
  open = { ...open, name: review.case, fixed, warped, places, rank: null };
  planes.forEach((canvas, index) => (canvas.hidden = index >= fixed.panels.length));
  byId("cases").classList.toggle("of-slices", fixed.panels.length === 1);
  showViewer(true);
  if (isSameCase) return drawViewer();
  open.view = wholeView(fixed);
  byId("zoom").value = 0;
  moveCursor(places[0], 0);
}

planes.forEach((canvas, index) => {
  const stepByWheel = notchesTo(stepSlice);
  const onWheel = (event) => {
    activePlane = index;
    if (event.ctrlKey) {
      event.preventDefault();
      zoomBy(ZOOM_STEP ** -clamp(event.deltaY / 20, -1, 1));
    } else if (open.fixed.panels.length > 1) {
      stepByWheel(event);
    }
  };
  canvas.addEventListener("wheel", onWheel, { passive: false });
  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    onDrag(event, index);
  });
  canvas.addEventListener("pointermove", (event) => onDrag(event, index));
  canvas.addEventListener("contextmenu", (event) => event.preventDefault());
});
for (const id of ["overlay", "contours", "level", "width"]) {
  byId(id).addEventListener("input", drawViewer);
}
byId("zoom").addEventListener("input", (event) => zoomTo(2 ** event.target.valueAsNumber));
addEventListener("resize", drawViewer);
resetView();

