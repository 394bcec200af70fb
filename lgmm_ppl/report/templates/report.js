const table = document.getElementById("center-table");
const [search, grade, onlyFlagged] = ["search", "grade", "only-flagged"].map((id) => document.getElementById(id));
const rows = [...table.tBodies[0].rows];
const headings = [...table.tHead.rows[0].cells];
const collator = new Intl.Collator(undefined, { numeric: true });
const { one, many } = table.dataset;

// A search ignores accents, case, punctuation and small words. So "guys" finds Guy's, "cedars sinai" Cedars-Sinai,
// "Scott and White" Scott & White, and "Saint Luke's" St Lukes.
const SMALL_WORDS = new Set(["and", "at", "of", "the"]);
const ABBREVIATIONS = new Map([["saint", "st"], ["mount", "mt"], ["fort", "ft"], ["centre", "center"]]);
const folded = (text) => text.normalize("NFKD").toLowerCase().replace(/[\p{M}'\u2019]/gu, "");
const split = (text) => folded(text).split(/[^\p{L}\p{N}]+/u).filter(Boolean);
const abbreviated = (word) => ABBREVIATIONS.get(word) ?? word;
const words = (text) => split(text).filter((word) => !SMALL_WORDS.has(word)).map(abbreviated);

// A row answers to its name or its code, alone or after the noun, as in "school 5".
const searched = new Map(rows.map((row) => {
  const [name, code] = [row.cells[0].textContent, row.dataset.code];
  const exact = [name, code, `${one} ${name}`, `${one} ${code}`].map((text) => words(text).join(""));
  return [row, { exact, text: [split(name).join(""), ...exact.slice(0, 2)].join(" ") }];
}));

function filter() {
  const typed = words(search.value);
  // The noun is not in a code, so it is not looked for. It is kept if it is all that was typed.
  const withoutNoun = typed.filter((word) => word !== abbreviated(one));
  const wanted = withoutNoun.length ? withoutNoun : typed;
  for (const row of rows) {
    const isFound = wanted.every((word) => searched.get(row).text.includes(word));
    const hasGrade = !grade.value || row.dataset.grade === grade.value;
    row.hidden = !isFound || !hasGrade || (onlyFlagged.checked && !row.classList.contains("flagged"));
  }
  arrange();
  document.getElementById("count").textContent = filterInWords();
}

// In the order of `rows`, but with any exact match of the search first
function arrange() {
  const typed = words(search.value).join("");
  const isExact = (row) => typed !== "" && searched.get(row).exact.includes(typed);
  const body = table.tBodies[0];
  const ordered = [...rows.filter(isExact), ...rows.filter((row) => !isExact(row))];
  const current = [...body.rows];
  if (ordered.some((row, j) => row !== current[j])) ordered.forEach((row) => body.append(row));
}

// This is printed too, so that part of the table is never taken for the whole.
function filterInWords() {
  const conditions = [
    search.value.trim() && `matching \u201c${search.value.trim()}\u201d`,
    grade.value && (grade.value === "no grade" ? "with no grade" : `graded ${grade.value}`),
    onlyFlagged.checked && "flagged",
  ].filter(Boolean);
  if (!conditions.length) return "";
  const [shown, all] = [rows.filter((row) => !row.hidden).length, rows.length].map((count) => count.toLocaleString("en"));
  return `Filtered: ${shown} of the ${all} ${many} are shown, those ${conditions.join(" and ")}.`;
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
  arrange();
}));
table.tBodies[0].addEventListener("click", (event) => {
  const link = event.target.closest("tr")?.querySelector("a");
  if (link && !event.target.closest("a") && !String(getSelection())) link.click();
});

// A row that takes the focus must not stop under the headings, which stay in view.
new ResizeObserver(() => (table.parentElement.style.scrollPaddingTop = `${table.tHead.offsetHeight + 8}px`)).observe(table.tHead);
table.tBodies[0].addEventListener("focusin", (event) => {
  if (event.target.matches(":focus-visible")) event.target.closest("tr").scrollIntoView({ block: "nearest" });
});
for (const control of [search, grade, onlyFlagged]) for (const kind of ["input", "change"]) control.addEventListener(kind, filter);
filter();
