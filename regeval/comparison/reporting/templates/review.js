// Turns the list of cases and their pictures into a viewer. Users' text is only ever set as text.

const FLICKER_MILLISECONDS = 600;
const naturalOrder = new Intl.Collator(undefined, { numeric: true });
const section = byId("cases");
const list = section.querySelector(".list");
const headings = [...list.querySelectorAll("thead th")];
const methodNames = [...byId("method").options].map((option) => option.textContent);
const storageKey = `regeval-marks-${section.dataset.marksKey}`;
const rowsAtOnce = Number(section.dataset.rowsAtOnce);

const reviews = [...list.querySelectorAll("tbody tr")].map((row, index) => ({
  index,
  row,
  article: byId(`r${index}`) ?? byId("unpictured"),
  case: row.cells[0].textContent,
  method: Number(row.dataset.method),
  reason: row.querySelector(".reason").textContent,
  mark: "",
  comment: "",
}));
let ordered = [...reviews];
let filtered = [];
let inView = reviews.slice(0, rowsAtOnce);
let current = null;
let flickerTimer = null;

// Marks

function restoreMarks() {
  try {
    for (const [index, mark, comment] of JSON.parse(localStorage.getItem(storageKey) ?? "[]")) {
      Object.assign(reviews[index], { mark, comment });
    }
  } catch {
    // Without storage, marks last as long as the page is open.
  }
}

function rememberMarks() {
  const marked = reviews.filter((review) => review.mark || review.comment);
  const entries = marked.map((review) => [review.index, review.mark, review.comment]);
  try {
    localStorage.setItem(storageKey, JSON.stringify(entries));
  } catch {
    // As above.
  }
}

function showMarks() {
  for (const review of inView) {
    review.row.querySelector(".mark").textContent = review.mark;
  }
  const count = (mark) => reviews.filter((review) => review.mark === mark).length;
  byId("tally").textContent = `${count("pass")} passed, ${count("fail")} failed, ${count("")} to go`;
  for (const mark of ["pass", "fail"]) {
    byId(mark).setAttribute("aria-pressed", current?.mark === mark);
  }
}

function setMark(mark) {
  if (!current) return;
  current.mark = mark;
  rememberMarks();
  showMarks();
  if (mark) step(1);
}

function saveMarks() {
  const header = [section.dataset.noun, "registration", "score", "reason", "mark", "comment"];
  const rows = reviews.map((review) => [
    review.case,
    methodNames[review.method],
    numberOf(review, "score"),
    review.reason,
    review.mark,
    review.comment,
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

function reviewFor(row, byNames) {
  const names = [row[section.dataset.noun], row.registration];
  const alike = byNames.get(JSON.stringify(names.map(nameKey))) ?? [];
  const fitting = alike.filter((review) => hasScore(row.score, numberOf(review, "score")));
  const found = fitting.find((review) => review.case === names[0]) ?? fitting[0];
  if (found) return found;
  const cause = alike.length ? "has another score here" : "is not in this page";
  throw new Error(`line ${row.line}: ${names.join(" by ")} ${cause}. Is it of another comparison?`);
}

// All rows are checked before any is taken. A blank cell takes nothing away.
function takeMarks(text) {
  const rows = csvRows(text, [section.dataset.noun, "registration", "score", "mark"]);
  const byNames = new Map();
  for (const review of reviews) {
    const key = JSON.stringify([review.case, methodNames[review.method]].map(nameKey));
    byNames.set(key, [...(byNames.get(key) ?? []), review]);
  }
  const marked = rows.filter((row) => row.mark.trim() || row.comment);
  const changes = marked.map((row) => {
    const mark = row.mark.trim().toLowerCase();
    if (!["pass", "fail", ""].includes(mark)) {
      throw new Error(`line ${row.line}: a mark is pass or fail, not ${row.mark}.`);
    }
    return [reviewFor(row, byNames), mark, row.comment];
  });
  for (const [review, mark, comment] of changes) {
    Object.assign(review, { mark: mark || review.mark, comment: comment || review.comment });
  }
  rememberMarks();
  select(current);
  return `Loaded ${changes.length} of ${reviews.length}.`;
}

// The list

function numberOf(review, name) {
  return Number(review.row.querySelector(`[data-${name}]`).getAttribute(`data-${name}`));
}

function sortKey(review, name) {
  if (name === "order") return -review.index;
  return name in review ? review[name] : numberOf(review, name);
}

function sortBy(heading) {
  const name = heading.dataset.sort;
  const startsAscending = ["case", "method", "dice"].includes(name);
  const before = heading.getAttribute("aria-sort");
  const ascending = before ? before === "descending" : startsAscending;
  headings.forEach((other) => other.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");
  const keys = new Map(reviews.map((review) => [review, sortKey(review, name)]));
  ordered = [...reviews].sort((first, second) => {
    const [a, b] = [keys.get(first), keys.get(second)];
    if (Number.isNaN(a) || Number.isNaN(b)) return Number.isNaN(a) - Number.isNaN(b);
    const gap = typeof a === "string" ? naturalOrder.compare(a, b) : a - b;
    return ascending ? gap : -gap;
  });
  applyFilters();
  select(filtered[0]);
}

function applyFilters() {
  const method = byId("method").value;
  const name = byId("find").value.trim().toLowerCase();
  const tests = [
    method !== "" && ((review) => review.method === Number(method)),
    name !== "" && ((review) => review.case.toLowerCase().includes(name)),
    byId("only-flagged").checked && ((review) => review.reason !== ""),
    byId("only-pictured").checked && ((review) => review.article.id !== "unpictured"),
  ].filter(Boolean);
  section.classList.toggle("one-method", method !== "");
  filtered = ordered.filter((review) => tests.every((test) => test(review)));
  showRowsFrom(0);
}

function showRowsFrom(start) {
  for (const review of inView) review.row.hidden = true;
  inView = filtered.slice(start, start + rowsAtOnce);
  for (const review of inView) Object.assign(review.row, { hidden: false, title: review.reason });
  list.querySelector("tbody").prepend(...inView.map((review) => review.row));
  byId("paging").hidden = filtered.length <= rowsAtOnce;
  byId("rows-shown").textContent = `${start + 1} to ${start + inView.length} of ${filtered.length}`;
}

function filter() {
  applyFilters();
  select(filtered.find((review) => review.case === current?.case) ?? filtered[0]);
}

function scrollListTo(row) {
  const top = row.offsetTop - list.querySelector("thead").offsetHeight;
  const bottom = row.offsetTop + row.offsetHeight - list.clientHeight;
  list.scrollTop = Math.min(Math.max(list.scrollTop, bottom), top);
}

function describeUnpictured() {
  const [title, numbers] = current.article.children;
  title.textContent = [current.case, current.reason].filter(Boolean).join(": ");
  const columns = headings.map((heading, column) => [heading, current.row.cells[column]]);
  const texts = columns.map(([heading, cell]) => `${heading.textContent} ${cell.textContent}`);
  numbers.textContent = texts.slice(1, -2).join(", ");
}

function select(review) {
  current?.row.removeAttribute("aria-current");
  current?.article.classList.remove("current");
  current = review ?? null;
  const place = filtered.indexOf(current);
  if (place >= 0 && current.row.hidden) showRowsFrom(place - (place % rowsAtOnce));
  if (current?.article.id === "unpictured") describeUnpictured();
  current?.row.setAttribute("aria-current", "true");
  current?.article.classList.add("current");
  if (current) scrollListTo(current.row);
  byId("comment").value = current?.comment ?? "";
  showSwapped(false);
  showMarks();
}

function step(count) {
  const place = Math.min(Math.max(filtered.indexOf(current) + count, 0), filtered.length - 1);
  select(filtered[place]);
}

// The same case under another method, whether or not it is flagged there.
function stepMethod(count) {
  if (!current) return;
  const nMethods = methodNames.length - 1;
  const method = (current.method + count + nMethods) % nMethods;
  if (byId("method").value !== "") byId("method").value = method;
  applyFilters();
  select(reviews.find((review) => review.method === method && review.case === current.case));
}

// The pictures

function showSwapped(isSwapped) {
  section.classList.toggle("swapped", isSwapped);
  const [main, fixed] = current?.article.querySelectorAll("figcaption") ?? [];
  if (main) main.textContent = isSwapped ? fixed.textContent : "registered";
}

function swap() {
  showSwapped(!section.classList.contains("swapped"));
}

function setFlicker(isOn) {
  byId("flicker").checked = isOn;
  clearInterval(flickerTimer);
  flickerTimer = isOn ? setInterval(swap, FLICKER_MILLISECONDS) : null;
}

function swapByHand() {
  setFlicker(false);
  swap();
}

// Wiring

const actions = {
  previous: () => step(-1),
  next: () => step(1),
  earlier: () => step(-rowsAtOnce),
  later: () => step(rowsAtOnce),
  "other-method": () => stepMethod(1),
  pass: () => setMark("pass"),
  fail: () => setMark("fail"),
  unmark: () => setMark(""),
  swap: swapByHand,
  save: saveMarks,
  load: () => byId("marks-file").click(),
};
const keys = {
  arrowup: actions.previous,
  k: actions.previous,
  arrowdown: actions.next,
  j: actions.next,
  arrowleft: () => stepMethod(-1),
  arrowright: actions["other-method"],
  p: actions.pass,
  x: actions.fail,
  u: actions.unmark,
  t: actions.swap,
  s: actions.save,
  l: actions.load,
  f: () => byId("flicker").click(),
  c: () => byId("contours").click(),
};

function onKey(event) {
  if (document.querySelector("dialog[open]")) return;
  if ([byId("comment"), byId("find")].includes(event.target)) {
    if (event.key === "Enter" || event.key === "Escape") event.target.blur();
    return;
  }
  const action = keys[event.key.toLowerCase()];
  const isTheBrowsers = event.ctrlKey || event.metaKey || event.altKey;
  if (!action || isTheBrowsers || event.target === byId("method")) return;
  event.preventDefault();
  section.querySelector(".controls").scrollIntoView();
  action();
}

for (const [id, action] of Object.entries(actions)) {
  byId(id)?.addEventListener("click", action);
}
for (const heading of headings) {
  const button = document.createElement("button");
  button.append(...heading.childNodes);
  heading.append(button);
  heading.addEventListener("click", () => sortBy(heading));
}
list.querySelector("tbody").addEventListener("click", (event) => {
  event.preventDefault();
  select(inView.find((review) => review.row.contains(event.target)) ?? current);
});
byId("method").addEventListener("change", (event) => {
  filter();
  event.target.blur();
});
byId("only-flagged").addEventListener("change", filter);
byId("only-pictured").addEventListener("change", filter);
byId("find").addEventListener("input", filter);
byId("flicker").addEventListener("change", (event) => {
  setFlicker(event.target.checked);
  showSwapped(false);
});
byId("contours").addEventListener("change", (event) => {
  section.classList.toggle("no-lines", !event.target.checked);
});
byId("comment").addEventListener("input", (event) => {
  if (current) current.comment = event.target.value;
  rememberMarks();
});
onFileChosen(byId("marks-file"), byId("marks-message"), takeMarks);
document.addEventListener("keydown", onKey);
addEventListener("beforeprint", () => showSwapped(false));

section.classList.add("live");
restoreMarks();
filter();
setFlicker(!matchMedia("(prefers-reduced-motion: reduce)").matches);
