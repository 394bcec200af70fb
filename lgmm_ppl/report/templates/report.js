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

// The words without some that say little, unless those are all that there is
function without(all, isIdle) {
  const others = all.filter((word) => !isIdle(word));
  return others.length ? others : all;
}
const words = (text) => without(split(text), (word) => SMALL_WORDS.has(word));
const whole = (text) => words(text).map(abbreviated).join("");

// A row answers to its name or its code, alone or after the noun, as in "school 5".
const searched = new Map(rows.map((row) => {
  const [name, code] = [row.cells[0].textContent, row.dataset.code];
  const exact = [name, code, `${one} ${name}`, `${one} ${code}`].map(whole);
  const text = [name, code].flatMap((part) => [split(part).join(""), words(part).join("")]).join(" ");
  return [row, { exact, text, abbreviations: split(name).map(abbreviated) }];
}));

// A word may be any part of the name, but an abbreviation stands only for a whole word.
function hasWord(row, word) {
  const { text, abbreviations } = searched.get(row);
  return text.includes(word) || abbreviations.includes(abbreviated(word));
}

function filter() {
  // The noun is not in a code, so it is not looked for.
  const wanted = without(words(search.value), (word) => abbreviated(word) === abbreviated(one));
  for (const row of rows) {
    const isFound = wanted.every((word) => hasWord(row, word));
    const hasGrade = !grade.value || row.dataset.grade === grade.value;
    row.hidden = !isFound || !hasGrade || (onlyFlagged.checked && !row.classList.contains("flagged"));
  }
  arrange();
  document.getElementById("count").textContent = filterInWords();
}

// In the order of `rows`, but with any exact match of the search first
function arrange() {
  const typed = whole(search.value);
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
