// Click a heading, or press Enter on it, to sort its table.
for (const heading of document.querySelectorAll("th")) {
  const sort = () => {
    const body = heading.closest("table").tBodies[0];
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const rows = [...body.rows].sort((...pair) => {
      const [a, b] = pair.map((row) => row.cells[heading.cellIndex]);
      if (a.dataset.order && b.dataset.order) return sign * (a.dataset.order - b.dataset.order);
      if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent;
      return sign * a.textContent.localeCompare(b.textContent);
    });
    body.append(...rows);
  };
  heading.tabIndex = 0;
  heading.addEventListener("click", sort);
  heading.addEventListener("keydown", (event) => event.key === "Enter" && sort());
}
addEventListener("beforeprint", () => {
  for (const folded of document.querySelectorAll("details")) folded.open = true;
});
