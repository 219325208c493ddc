// The flicker, and the keys and buttons of the list, the marks and the viewer.

const FLICKER_MILLISECONDS = 600;
let flickerTimer = null;

function showSwapped(isOn) {
  isSwapped = isOn;
  section.classList.toggle("swapped", isOn);
  drawViewer();
}

function setFlicker(isOn) {
  byId("flicker").checked = isOn;
  if (isOn) byId("mode").value = "plain";
  clearInterval(flickerTimer);
  flickerTimer = isOn ? setInterval(() => showSwapped(!isSwapped), FLICKER_MILLISECONDS) : null;
}

function swapByHand() {
  setFlicker(false);
  showSwapped(!isSwapped);
}

function chooseNext(select) {
  select.selectedIndex = (select.selectedIndex + 1) % select.length;
  select.dispatchEvent(new Event("input"));
}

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
  "keep-mine": () => resolveConflicts(false),
  "take-theirs": () => resolveConflicts(true),
  "next-place": () => stepPlace(1),
  "reset-view": resetView,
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
  n: () => byId("comment").focus({ preventScroll: true }),
  t: actions.swap,
  s: actions.save,
  l: actions.load,
  f: () => byId("flicker").click(),
  c: () => byId("contours").click(),
  m: () => chooseNext(byId("mode")),
  o: () => chooseNext(byId("overlay")),
  w: (event) => stepPlace(event.shiftKey ? -1 : 1),
  ".": () => stepSlice(1),
  ",": () => stepSlice(-1),
  "+": () => zoomBy(ZOOM_STEP),
  "=": () => zoomBy(ZOOM_STEP),
  "-": () => zoomBy(1 / ZOOM_STEP),
  0: resetView,
};
// Elsewhere these scroll the page.
const keysOverAPlane = { pageup: keys["."], pagedown: keys[","] };

function onKeyInText(event) {
  if (!["Enter", "Escape"].includes(event.key) || event.isComposing) return;
  event.target.blur();
  const endsAComment = event.key === "Enter" && event.target === byId("comment");
  if (endsAComment && current?.mark) step(1);
}

function onKey(event) {
  if (document.querySelector("dialog[open]")) return;
  if ([byId("comment"), byId("find")].includes(event.target)) return onKeyInText(event);
  const key = event.key.toLowerCase();
  const action = keys[key] ?? (viewer.querySelector("canvas:hover") && keysOverAPlane[key]);
  const isTheBrowsers = event.ctrlKey || event.metaKey || event.altKey;
  const isTheControls = event.target.matches("select, [type=range]") && key.startsWith("arrow");
  if (!action || isTheBrowsers || isTheControls) return;
  event.preventDefault();
  // A key that is held down must not pass cases unseen.
  if (event.repeat && action === actions.pass) return;
  section.querySelector(".controls").scrollIntoView({ block: window.frameElement ? "nearest" : "start" });
  action(event);
}

for (const [id, action] of Object.entries(actions)) {
  // Nor must the second half of a double click.
  byId(id)?.addEventListener("click", (event) => (id === "pass" && event.detail > 1) || action());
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
for (const id of ["mode", "overlay"]) {
  byId(id).addEventListener("change", (event) => event.target.blur());
}
byId("mode").addEventListener("input", () => {
  setFlicker(false);
  showSwapped(false);
});
viewer.addEventListener("pointerup", () => document.activeElement.matches("[type=range]") && document.activeElement.blur());
byId("comment").addEventListener("input", (event) => {
  if (!current) return;
  keepMark(current, { comment: event.target.value });
  writeMark(current);
});
onFileChosen(byId("marks-file"), byId("marks-message"), takeMarks);
document.addEventListener("keydown", onKey);
addEventListener("storage", onStorage);
addEventListener("beforeprint", () => reviews.forEach(writeMark));

section.classList.add("live");
adoptFormerMarks();
readMarks();
tellOfOutdatedMarks();
filter();
setFlicker(!matchMedia("(prefers-reduced-motion: reduce)").matches);
