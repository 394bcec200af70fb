// The address says what is shown: a centre's card, or else the report.
const pages = ["main", "#card", "#no-card"].map((selector) => document.querySelector(selector));
const [report, cardPage, noCard] = pages;
const pageTitle = document.title;
let opener = null; // the link that opened the card, with the address and the scrolling at that time
let openCode = null;

// The browser would scroll before the report is shown again, when there is nowhere to scroll to.
history.scrollRestoration = "manual";
report.addEventListener("click", (event) => {
  const link = event.target.closest("a[href^='#card=']");
  if (link) opener = { link, hash: location.hash, page: scrollY, table: table.parentElement.scrollTop };
});

function linkedCode() {
  try {
    return decodeURIComponent(location.hash.slice("#card=".length));
  } catch {
    return null; // a malformed link
  }
}

function show(page, title) {
  for (const other of pages) other.hidden = other !== page;
  document.title = title;
}

function returnToReport() {
  const row = rows.find((each) => each.dataset.code === openCode);
  const isBack = opener && location.hash === opener.hash && (location.hash !== "#centers" || table.contains(opener.link));
  if (isBack) {
    table.parentElement.scrollTop = opener.table;
    scrollTo(0, opener.page);
    opener.link.focus({ preventScroll: true });
  } else if (location.hash === "#centers" && row && !row.hidden) {
    row.scrollIntoView({ block: "center" });
    row.querySelector("a").focus({ preventScroll: true });
  } else {
    (document.getElementById(location.hash.slice(1)) ?? document.body).scrollIntoView();
  }
}

function follow() {
  if (location.hash.startsWith("#card")) {
    openCode = location.hash.startsWith("#card=") ? linkedCode() : null;
    if (byCode.has(openCode)) {
      drawCard(openCode);
      show(cardPage, `${byCode.get(openCode).name} \u2013 ${pageTitle}`);
    } else {
      show(noCard, `No such card \u2013 ${pageTitle}`);
    }
    scrollTo(0, 0);
  } else {
    if (!report.hidden) [opener, openCode] = [null, null];
    show(report, pageTitle);
    returnToReport();
  }
}
addEventListener("hashchange", follow);
follow();
