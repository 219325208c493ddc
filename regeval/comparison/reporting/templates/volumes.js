// Loading the viewer's volumes, and reading them. A layer has one byte for every `strides`-th
// voxel, and `steps` are the distances between neighbours among those bytes.

const ERROR_STEPS = 24; // codes for each doubling, as in volumes.py
const JACOBIAN_STEPS = 32;
const UNKNOWN = 255;
const TISSUE = 20; // greys: what is darker is background
const N_CELLS = 16; // along the longest side, in the search for the worst places
const MOST_PLACES = 10;
const MOST_LOADED = 8;
const loaded = new Map(); // promises by name, the most recently used last

function volumeJson(name) {
  const embedded = byId(`volume-${name}`);
  if (embedded) return JSON.parse(embedded.textContent);
  return new Promise((resolve, reject) => {
    const script = document.createElement("script");
    script.src = `${encodeURIComponent(byId("viewer").dataset.folder)}/${name}.js`;
    script.addEventListener("load", () => resolve(script.volume));
    script.addEventListener("error", reject);
    for (const event of ["load", "error"]) script.addEventListener(event, () => script.remove());
    document.head.append(script);
  });
}

function bytesOf(base64) {
  if (Uint8Array.fromBase64) return Uint8Array.fromBase64(base64);
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return bytes;
}

async function inflated(base64) {
  const stream = new Blob([bytesOf(base64)]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function readVolume(name) {
  const { layers, ...volume } = await volumeJson(name);
  const fill = async ([key, base64]) => (volume[key].codes = await inflated(base64));
  await Promise.all(Object.entries(layers).map(fill));
  return volume;
}

function loadVolume(name) {
  const volume = loaded.get(name) ?? readVolume(name);
  loaded.delete(name);
  loaded.set(name, volume);
  if (loaded.size > MOST_LOADED) loaded.delete(loaded.keys().next().value);
  volume.catch(() => loaded.delete(name)); // the folder may be put back
  return volume;
}

// How far the nearest sample to an `index` along one axis lies from the layer's first byte.
function offsetAlong(layer, axis, index) {
  if (axis >= layer.shape.length) return 0;
  return layer.steps[axis] * clamp(Math.round(index / layer.strides[axis]), 0, layer.shape[axis] - 1);
}

function codeAt(layer, voxel) {
  return layer.codes[voxel.reduce((sum, index, axis) => sum + offsetAlong(layer, axis, index), 0)];
}

function sliceOf(layer, panel, through) {
  const [height, width] = panel.axes.map((axis) => layer.shape[axis]);
  const [down, across] = panel.axes.map((axis) => layer.steps[axis]);
  const start = offsetAlong(layer, normalOf(panel), through[normalOf(panel)]);
  const codes = new Uint8Array(height * width);
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) {
      codes[row * width + column] = layer.codes[start + row * down + column * across];
    }
  }
  return { codes, height, width, strides: panel.axes.map((axis) => layer.strides[axis]) };
}

const errorOf = (layer, code) => (code === UNKNOWN ? NaN : layer.unit * (2 ** (code / ERROR_STEPS) - 1));
const jacobianOf = (code) => (code ? 2 ** ((code - 128) / JACOBIAN_STEPS) : 0);

// Each cell's mean estimated error, or else its mean difference, and the voxel that has the most.
function cellsOf(fixed, warped, cellSize) {
  const [region, least] = fixed.mask ? [fixed.mask, 1] : [fixed.image, TISSUE];
  const measured = warped.error ?? warped.image;
  const [xs, ys, zs] = [0, 1, 2].map((axis) => {
    const size = fixed.shape[axis] ?? 1;
    const spacing = fixed.spacing[axis] ?? 1;
    const stride = Math.max(Math.floor(cellSize / spacing / 6), 1);
    const indices = Array.from({ length: Math.ceil(size / stride) }, (_, count) => count * stride);
    return indices.map((index) => ({
      index,
      cell: Math.floor((index * spacing) / cellSize) * N_CELLS ** axis,
      inFixed: offsetAlong(fixed.image, axis, index),
      inRegion: offsetAlong(region, axis, index),
      inMeasured: offsetAlong(measured, axis, index),
    }));
  });
  const cells = [];
  for (const x of xs) {
    for (const y of ys) {
      for (const z of zs) {
        const code = measured.codes[x.inMeasured + y.inMeasured + z.inMeasured];
        const grey = fixed.image.codes[x.inFixed + y.inFixed + z.inFixed];
        const isInside = region.codes[x.inRegion + y.inRegion + z.inRegion] >= least;
        if (!isInside || (warped.error && code === UNKNOWN)) continue;
        const value = warped.error ? code : Math.abs(code - grey);
        const cell = (cells[x.cell + y.cell + z.cell] ??= { sum: 0, count: 0, most: -1 });
        cell.sum += value;
        cell.count++;
        if (value > cell.most) Object.assign(cell, { most: value, voxel: [x.index, y.index, z.index] });
      }
    }
  }
  return cells.filter(Boolean);
}

// Voxels that lie well apart. The first is the worst place that the result names, if it names one.
function worstPlaces(fixed, warped) {
  const { shape, spacing } = fixed;
  const cellSize = Math.max(...shape.map((size, axis) => size * spacing[axis])) / N_CELLS;
  const distance = (a, b) => Math.hypot(...spacing.map((step, axis) => step * (a[axis] - b[axis])));
  // A cell with a mere sliver of the region must not lead by chance.
  const meanOf = (cell) => cell.sum / (cell.count + 3);
  const places = warped.error?.worst.length ? [warped.error.worst] : [];
  for (const { voxel } of cellsOf(fixed, warped, cellSize).sort((a, b) => meanOf(b) - meanOf(a))) {
    const isNew = places.every((place) => distance(place, voxel) > 3 * cellSize);
    if (isNew && places.length < MOST_PLACES) places.push(voxel.slice(0, shape.length));
  }
  return places.length ? places : [shape.map((size) => Math.floor(size / 2))];
}

