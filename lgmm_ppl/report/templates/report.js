const table = document.getElementById("center-table");
const search = document.getElementById("search");
const onlyFlagged = document.getElementById("only-flagged");
const rows = [...table.tBodies[0].rows];
const headings = [...table.tHead.rows[0].cells];
const collator = new Intl.Collator(undefined, { numeric: true });

function filter() {
  const wanted = search.value.trim().toLowerCase();
  for (const row of rows) {
    const matches = row.cells[0].textContent.toLowerCase().includes(wanted);
    row.hidden = !matches || (onlyFlagged.checked && !row.classList.contains("flagged"));
  }
  document.getElementById("count").textContent = `${rows.filter((row) => !row.hidden).length} of ${rows.length} shown`;
}

function compare(a, b) {
  if (a.dataset.value === undefined) return collator.compare(a.textContent, b.textContent);
  return (Number(a.dataset.value) || 0) - (Number(b.dataset.value) || 0);
}

headings.forEach((heading, column) => heading.addEventListener("click", () => {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  headings.forEach((other) => other.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  rows.sort((a, b) => sign * compare(a.cells[column], b.cells[column]));
  rows.forEach((row) => table.tBodies[0].append(row));
}));
search.addEventListener("input", filter);
onlyFlagged.addEventListener("change", filter);
filter();
