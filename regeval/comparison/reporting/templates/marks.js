// A reviewer's marks and comments. Each is kept under its case's name and the fingerprint of that
// case's images and field, so it returns in any page that has them.

const keyOf = (review) => `regeval-mark-${review.fingerprint}-${review.case}`;
// Under this key stands that of the last mark which the case got in a page at this address.
const placeOf = (review) => `regeval-marked-${JSON.stringify([location.pathname, review.case, methodNames[review.method]])}`;
const titleOf = (review) => `${review.case} by ${methodNames[review.method]}`;
const entryText = ({ mark, comment }) => [mark, comment && `“${comment}”`].filter(Boolean).join(", ");
let conflicts = []; // reviews, each with what a loaded file has for it

function keepMark(review, change) {
  const entry = { mark: review.mark, comment: review.comment, ...stored(keyOf(review)), ...change };
  store(keyOf(review), entry, byId("marks-message"));
  store(placeOf(review), keyOf(review), byId("marks-message"));
  Object.assign(review, entry);
}

// Release 0.2 kept all of a page's marks under one key, by their rows.
function adoptFormerMarks() {
  const { key, rows } = JSON.parse(section.dataset.formerMarks);
  for (const [row, mark, comment] of stored(`regeval-marks-${key}`) ?? []) {
    const review = reviews[rows ? rows[row] : row];
    if (review && !stored(keyOf(review))) keepMark(review, { mark, comment });
  }
}

// An `outdated` entry was made at this address, when the case had other images or another field.
function readMarks() {
  for (const review of reviews) {
    const entry = stored(keyOf(review));
    const earlier = !entry && stored(placeOf(review));
    Object.assign(review, entry, { outdated: earlier ? entryText(stored(earlier) ?? {}) : "" });
  }
}

function tellOfOutdatedMarks() {
  const count = reviews.filter((review) => review.outdated).length;
  const marks = count === 1 ? "1 earlier mark no longer applies" : `${count} earlier marks no longer apply`;
  if (count) byId("marks-message").textContent = `${marks}: the images or the field have changed.`;
}

function writeMark(review) {
  const entry = entryText(review);
  const outdated = entry ? "" : review.outdated;
  const cell = review.row.querySelector(".mark");
  cell.textContent = review.mark || (outdated && "outdated");
  cell.dataset.comment = review.comment;
  const note = review.article.querySelector(".marked");
  if (!note || (review.article.id === "unpictured" && review !== current)) return;
  note.textContent = outdated
    ? `An earlier mark (${outdated}) no longer applies: the images or the field have changed.`
    : entry && `Marked: ${entry}`;
  note.classList.toggle("refusal", Boolean(outdated));
}

function showMarks() {
  inView.forEach(writeMark);
  const count = (mark) => reviews.filter((review) => review.mark === mark).length;
  byId("tally").textContent = `${count("pass")} passed, ${count("fail")} failed, ${count("")} to go`;
  for (const mark of ["pass", "fail"]) {
    byId(mark).setAttribute("aria-pressed", current?.mark === mark);
  }
}

// A pass goes on to the next case. A fail waits for its comment.
function setMark(mark) {
  if (!current) return;
  keepMark(current, { mark });
  readMarks();
  showMarks();
  if (mark === "pass") step(1);
  if (mark === "fail") byId("comment").focus({ preventScroll: true });
}

function saveMarks() {
  const header = [section.dataset.noun, "registration", "score", "reason", "mark", "comment", "fingerprint"];
  const rows = reviews.map((review) => [
    review.case,
    methodNames[review.method],
    numberOf(review, "score"),
    review.reason,
    review.mark,
    review.comment,
    `f${review.fingerprint}`, // the letter keeps a spreadsheet from taking it for a number
  ]);
  saveCsv("marks.csv", header, rows);
}

// Whether a cell has a score, however a spreadsheet has rounded it.
function hasScore(cell, score) {
  if (Number.isNaN(score)) return true;
  const decimals = /[.,](\d*)/.exec(cell)?.[1].length ?? 0;
  return Math.abs(numberIn(cell) - score) <= Math.max(1e-3 * score, 0.51 * 10 ** -decimals);
}

// A spreadsheet saves the name 007 as 7.
function nameKey(text) {
  return Number.isNaN(numberIn(text)) ? text.trim() : numberIn(text);
}

// A file of release 0.2 has no fingerprints, so its scores must do.
function isAbout(row, review) {
  if (row.fingerprint) return row.fingerprint.trim() === `f${review.fingerprint}`;
  return hasScore(row.score, numberOf(review, "score"));
}

// For each row that has a mark or a comment: the `entry`, and the `review` if it applies to one.
function entriesIn(text) {
  const noun = section.dataset.noun;
  const keyFor = (...names) => JSON.stringify(names.map(nameKey));
  const byNames = new Map();
  for (const review of reviews) {
    const key = keyFor(review.case, methodNames[review.method]);
    byNames.set(key, [...(byNames.get(key) ?? []), review]);
  }
  const rows = csvRows(text, [noun, "registration", "score", "mark"]);
  return rows.filter((row) => row.mark.trim() || row.comment).map((row) => {
    const mark = row.mark.trim().toLowerCase();
    if (!["pass", "fail", ""].includes(mark)) {
      throw new Error(`line ${row.line}: a mark is pass or fail, not ${row.mark}.`);
    }
    const fitting = byNames.get(keyFor(row[noun], row.registration))?.filter((one) => isAbout(row, one)) ?? [];
    const review = fitting.find((one) => one.case === row[noun]) ?? fitting[0];
    // A blank cell takes nothing away.
    const entry = Object.fromEntries(Object.entries({ mark, comment: row.comment }).filter(([, cell]) => cell));
    return { review, entry, title: `${row[noun]} by ${row.registration}` };
  });
}

function showConflicts() {
  const items = conflicts.map(({ review, entry }) => {
    const item = document.createElement("li");
    item.textContent = `${titleOf(review)}: here ${entryText(review)}; in the file ${entryText(entry)}`;
    return item;
  });
  byId("conflicts").hidden = items.length === 0;
  byId("conflicts").querySelector("ul").replaceChildren(...items);
}

function resolveConflicts(takesTheFiles) {
  if (takesTheFiles) conflicts.forEach(({ review, entry }) => keepMark(review, entry));
  conflicts = [];
  showConflicts();
  select(current);
}

// All rows are checked before any is taken, and none takes the place of another mark unasked.
function takeMarks(text) {
  const entries = entriesIn(text);
  const strays = entries.filter(({ review }) => !review).map(({ title }) => title);
  if (strays.length && strays.length === entries.length) {
    throw new Error(`none of its marks applies here, starting with ${strays[0]}. Is it of another comparison?`);
  }
  const differs = ({ review, entry }) => Object.keys(entry).some((key) => review[key] && review[key] !== entry[key]);
  const applying = entries.filter(({ review }) => review);
  conflicts = applying.filter(differs);
  const taken = applying.filter((one) => !differs(one));
  taken.forEach(({ review, entry }) => keepMark(review, entry));
  showConflicts();
  select(current);
  const some = strays.slice(0, 3).join(", ") + (strays.length > 3 ? ` and ${strays.length - 3} more` : "");
  const leftOut = strays.length ? ` Left out, since their images or fields differ or are not here: ${some}.` : "";
  return `Loaded ${taken.length} of ${reviews.length}.${leftOut}`;
}

// Another tab has changed something.
function onStorage() {
  readMarks();
  if (document.activeElement !== byId("comment")) byId("comment").value = current?.comment ?? "";
  showMarks();
}

