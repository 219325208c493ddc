// What the browser keeps. Each mark and each click has a key of its own, so that two tabs never
// write over each other's.

const unkept = new Map(); // what the browser has refused lasts as long as the page is open
const NOT_KEPT = "This browser does not keep your work. Save it before you close the page.";

function stored(key) {
  if (unkept.has(key)) return unkept.get(key);
  try {
    return JSON.parse(localStorage.getItem(key)) ?? undefined;
  } catch {
    return undefined;
  }
}

// If the browser refuses, the `output` says so.
function store(key, value, output) {
  try {
    localStorage.setItem(key, JSON.stringify(value));
    unkept.delete(key);
  } catch {
    unkept.set(key, value);
    output.textContent = NOT_KEPT;
  }
}

function storedKeys(prefix) {
  const keys = new Set(unkept.keys());
  try {
    Object.keys(localStorage).forEach((key) => keys.add(key));
  } catch {
    // There is no storage.
  }
  return [...keys].filter((key) => key.startsWith(prefix));
}

