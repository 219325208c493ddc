// The list of cases: sorting, filtering and choosing. Users' text is only ever set as text.

const naturalOrder = new Intl.Collator(undefined, { numeric: true });
const section = byId("cases");
const list = section.querySelector(".list");
const headings = [...list.querySelectorAll("thead th")];
const methodNames = [...byId("method").options].map((option) => option.textContent);
const rowsAtOnce = Number(section.dataset.rowsAtOnce);

const reviews = [...list.querySelectorAll("tbody tr")].map((row, index) => ({
  index,
  row,
  article: byId(`r${index}`) ?? byId("unpictured"),
  case: row.cells[0].textContent,
  method: Number(row.dataset.method),
  reason: row.querySelector(".reason").textContent,
  fingerprint: row.dataset.fingerprint,
  mark: "",
  comment: "",
}));
let ordered = [...reviews];
let filtered = [];
let inView = reviews.slice(0, rowsAtOnce);
let current = null;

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
  numbers.textContent = texts.slice(2, -1).join(", ");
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
  openInViewer(current);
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

