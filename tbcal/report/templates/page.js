function sort(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const rows = [...body.rows].sort((...pair) => {
    const [a, b] = pair.map((row) => row.cells[heading.cellIndex]);
    if (a.dataset.n && b.dataset.n) return sign * (a.dataset.n - b.dataset.n);
    if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent;
    return sign * a.textContent.localeCompare(b.textContent);
  });
  body.append(...rows);
}

// Numbers keep the digits that the page rounds away, and no text can pass for a formula.
function asCsv(table) {
  const field = (cell) => {
    if (cell.dataset.n && !cell.textContent.includes("(")) return cell.dataset.n;
    const text = cell.querySelector(".badge")?.lastChild.textContent ?? cell.textContent;
    return `"${text.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;
  };
  return "\ufeff" + [...table.rows].map((row) => [...row.cells].map(field).join(",") + "\r\n").join("");
}

// One file, with the panels three to a row.
function asSvg(images) {
  const parts = [];
  let [x, y, width, height] = [0, 0, 0, 0];
  for (const [i, image] of images.entries()) {
    const bytes = Uint8Array.from(atob(image.src.split(",")[1]), (letter) => letter.charCodeAt(0));
    const svg = new TextDecoder().decode(bytes);
    if (images.length === 1) return svg;
    if (i % 3 === 0) [x, y] = [0, height];
    parts.push(`<g transform="translate(${x} ${y})">${svg}</g>`);
    x += Number(image.getAttribute("width"));
    [width, height] = [Math.max(width, x), Math.max(height, y + Number(image.getAttribute("height")))];
  }
  const size = `width="${width}" height="${height}" viewBox="0 0 ${width} ${height}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size}>${parts.join("")}</svg>`;
}

function save(figure) {
  const table = figure.querySelector("table");
  const text = table ? asCsv(table) : asSvg([...figure.querySelectorAll("img")]);
  const titles = [figure.closest(".place")?.querySelector("summary span"), figure.querySelector("figcaption span")];
  const words = titles.map((title) => title?.textContent ?? "").join(" ").match(/[\p{L}\p{N}]+/gu) ?? ["saved"];
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: table ? "text/csv" : "image/svg+xml" }));
  link.download = `${words.slice(0, 7).join("-").toLowerCase()}.${table ? "csv" : "svg"}`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

// With many places, each one's part is kept compressed until it is opened.
async function unpack(place) {
  const packed = place.querySelector(":scope > script");
  if (!packed) return;
  packed.remove();
  const bytes = Uint8Array.from(atob(packed.textContent), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  place.insertAdjacentHTML("beforeend", await new Response(stream).text());
}

async function reveal(hash) {
  const place = document.getElementById(hash.slice(1));
  if (!place?.matches("details")) return;
  await unpack(place);
  place.open = true;
  place.scrollIntoView();
}

addEventListener("click", ({ target }) => {
  if (target.closest("th")) sort(target.closest("th"));
  if (target.closest("button")) save(target.closest("figure"));
  if (target.closest("a")?.hash) reveal(target.closest("a").hash);
});
addEventListener("keydown", ({ key, target }) => key === "Enter" && target.matches("th") && sort(target));
addEventListener("toggle", ({ target }) => target.open && unpack(target), true);
addEventListener("hashchange", () => reveal(location.hash));
reveal(location.hash);
