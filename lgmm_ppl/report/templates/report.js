const table = document.getElementById("center-table");
const [search, grade, onlyFlagged] = ["search", "grade", "only-flagged"].map((id) => document.getElementById(id));
const rows = [...table.tBodies[0].rows];
const headings = [...table.tHead.rows[0].cells];
const collator = new Intl.Collator(undefined, { numeric: true });

// Accents and case are dropped. So is punctuation, so that "guys" finds Guy's, and "cedars sinai" Cedars-Sinai.
const folded = (text) => text.normalize("NFKD").toLowerCase().replace(/[\p{M}'\u2019]/gu, "");
const words = (text) => folded(text).split(/[^\p{L}\p{N}]+/u).filter(Boolean);
const searched = new Map(rows.map((row) => [row, `${words(row.cells[0].textContent).join("")} ${words(row.dataset.code).join("")}`]));

function filter() {
  const wanted = words(search.value);
  for (const row of rows) {
    const isFound = wanted.every((word) => searched.get(row).includes(word));
    const hasGrade = !grade.value || row.dataset.grade === grade.value;
    row.hidden = !isFound || !hasGrade || (onlyFlagged.checked && !row.classList.contains("flagged"));
  }
  const shown = rows.filter((row) => !row.hidden).length;
  document.getElementById("count").textContent = shown < rows.length ? `${shown} shown` : "";
}

function compare(a, b, sign) {
  const [lacksA, lacksB] = [a, b].map((cell) => "missing" in cell.dataset);
  if (lacksA || lacksB) return lacksA - lacksB;
  if (a.dataset.value === undefined) return sign * collator.compare(a.textContent, b.textContent);
  return sign * (a.dataset.value - b.dataset.value);
}

headings.forEach((heading, column) => heading.addEventListener("click", () => {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  headings.forEach((other) => other.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  rows.sort((a, b) => compare(a.cells[column], b.cells[column], sign));
  rows.forEach((row) => table.tBodies[0].append(row));
}));
table.tBodies[0].addEventListener("click", (event) => {
  const link = event.target.closest("tr")?.querySelector("a");
  if (link && !String(getSelection())) location.hash = link.hash;
});
for (const control of [search, grade, onlyFlagged]) for (const kind of ["input", "change"]) control.addEventListener(kind, filter);
filter();
