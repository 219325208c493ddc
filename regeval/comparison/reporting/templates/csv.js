// Saving tables, and loading them as a spreadsheet may have saved them since.

const byId = (id) => document.getElementById(id);
const FORMULA_START = /^\s*[=+\-@]|^[\t\r]/;

// A spreadsheet would run text that starts like a formula.
function csvCell(value) {
  if (typeof value !== "string" || value === "") return value ?? "";
  const harmless = FORMULA_START.test(value) ? `'${value}` : value;
  return `"${harmless.replaceAll('"', '""')}"`;
}

function saveCsv(name, header, rows) {
  const lines = [header, ...rows.map((cells) => cells.map(csvCell))];
  const text = lines.map((cells) => `${cells.join(",")}\r\n`).join("");
  const link = document.createElement("a");
  // The byte-order mark tells Excel that this is UTF-8.
  link.href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/csv" }));
  link.download = name;
  link.click();
}

function numberIn(cell) {
  const text = cell.trim().replace("−", "-").replace(",", ".");
  return /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text) ? Number(text) : NaN;
}

function splitCsv(text, delimiter) {
  const cell = new RegExp(`(?:"((?:[^"]|"")*)"|([^${delimiter}\\n]*))(${delimiter}|\\n|$)`, "g");
  const lines = [[]];
  for (const [, quoted, bare, end] of text.replace(/\r\n?/g, "\n").matchAll(cell)) {
    const typed = quoted?.replaceAll('""', '"') ?? bare;
    const isGuarded = typed.startsWith("'") && FORMULA_START.test(typed.slice(1));
    lines.at(-1).push(isGuarded ? typed.slice(1) : typed);
    if (end !== delimiter) lines.push([]);
  }
  return lines;
}

// The rows below the line that has all the `columns`, each with its `line`.
function csvRows(text, columns) {
  const titlesOf = (cells) => cells.map((cell) => cell.trim().toLowerCase().replaceAll(" ", "_"));
  const isHeader = (cells) => columns.every((column) => titlesOf(cells).includes(column));
  for (const delimiter of [",", ";", "\t"]) {
    const lines = splitCsv(text, delimiter);
    const start = lines.findIndex(isHeader);
    if (start < 0) continue;
    const titles = titlesOf(lines[start]);
    return lines.flatMap((cells, index) => {
      if (index <= start || !cells.some((cell) => cell.trim())) return [];
      if (cells.slice(titles.length).some((cell) => cell.trim())) {
        throw new Error(`line ${index + 1} has more cells than the header.`);
      }
      const entries = titles.map((title, column) => [title, cells[column] ?? ""]);
      return [{ ...Object.fromEntries(entries), line: index + 1 }];
    });
  }
  throw new Error(`it does not have the columns ${columns.join(", ")}.`);
}

function decoded(bytes) {
  const wide = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.slice(0, 2).join()];
  try {
    return new TextDecoder(wide ?? "utf-8", { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}

// `take` is given the file's text, and returns a message or throws.
function onFileChosen(input, output, take) {
  input.addEventListener("change", async () => {
    const [file] = input.files;
    if (!file) return;
    try {
      output.textContent = take(decoded(new Uint8Array(await file.arrayBuffer())));
      output.classList.remove("refusal");
    } catch (error) {
      output.textContent = `${file.name} was not loaded: ${error.message}`;
      output.classList.add("refusal");
    }
    input.value = "";
  });
}

