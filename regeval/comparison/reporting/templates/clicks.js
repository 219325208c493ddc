// Keeping, saving and loading clicks. Each is kept with its whole row and the images that it is
// `about`, so any later page of those images still offers it.

const CLICK = "regeval-click-";
const data = JSON.parse(byId("click-data").textContent);
const keep = (name, entry) => store(CLICK + name, entry, byId("clicks-message"));
const keptRow = (point) => stored(CLICK + point.row.point)?.row;

// Null if the point was skipped.
function clickOf(row) {
  return row.moving_i === null ? null : data.click_columns.map((column) => row[column]);
}

function keepAnswer(point, click, comment) {
  const cells = data.click_columns.map((column, axis) => [column, click?.[axis] ?? null]);
  const row = { ...point.row, ...Object.fromEntries(cells), comment };
  keep(point.row.point, { about: point.about, row });
}

// Release 0.2 kept all of a comparison's answers under one key.
function adoptFormerAnswers() {
  const former = stored(`regeval-clicks-${data.key}`) ?? {};
  for (const point of data.points) {
    const answer = former[point.former_name];
    if (answer && !stored(CLICK + point.row.point)) keepAnswer(point, answer.click, answer.comment);
  }
}

// The rows that apply to these images, and are neither settled nor among this page's points.
function unsettledRows() {
  const appliesTo = new Set(data.applies_to);
  const known = new Set([...data.earlier, ...data.points.map(({ row }) => row)].map((row) => row.point));
  const entries = storedKeys(CLICK).sort().map(stored);
  const applying = entries.filter((one) => one?.row && one.about.every((key) => appliesTo.has(key)));
  return applying.map(({ row }) => row).filter((row) => !known.has(row.point));
}

function saveRows() {
  const answered = data.points.map(keptRow).filter(Boolean);
  const rows = [...data.earlier, ...unsettledRows(), ...answered];
  const order = ["point", "case", "moving_case", ..."ijk", "chance", "moving_i", "moving_j", "moving_k", "comment"];
  const header = order.filter((column) => column in (rows[0] ?? data.points[0].row));
  saveCsv("points.csv", header, rows.map((row) => header.map((column) => row[column])));
}

function offerUnsettled() {
  const count = unsettledRows().filter((row) => row.moving_i !== null).length;
  byId("unsettled").hidden = count === 0;
  byId("unsettled-count").textContent = count === 1 ? "1 earlier click" : `${count} earlier clicks`;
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
function takeRows(text) {
  const nameOf = (row) => row.point.trim().toLowerCase();
  const known = new Set([...data.earlier, ...unsettledRows()].map((row) => row.point));
  const rows = csvRows(text, ["point", ...data.click_columns]).filter((row) => !known.has(nameOf(row)));
  const loaded = rows.map((row) => {
    const point = data.points.find((one) => [one.row.point, one.former_name].includes(nameOf(row)));
    if (!point) {
      throw new Error(
        `line ${row.line}: ${row.point} is a point of another comparison or round. ` +
          "If it is about these images, regeval settle still takes the file.",
      );
    }
    return [point, clickIn(row, point), row.comment ?? ""];
  });
  for (const [point, click, comment] of loaded) {
    if (click || (keptRow(point)?.moving_i ?? null) === null) keepAnswer(point, click, comment);
  }
  return `Loaded ${loaded.length} of ${data.points.length}.`;
}

adoptFormerAnswers();
offerUnsettled();
byId("save-unsettled").addEventListener("click", saveRows);

