"use strict";
// Sorting, finding and the map's readings. The page is complete without them.

const table = document.getElementById("areas");
if (table) {
  const body = table.tBodies[0];
  const rows = Array.from(body.rows);
  const collator = new Intl.Collator(undefined, { numeric: true });

  function sortBy(header) {
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of header.parentNode.cells) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const keyed = rows.map((row) => {
      const cell = row.cells[header.cellIndex];
      const value = cell.dataset.value;
      return [value === undefined ? cell.textContent : Number(value.replace("inf", "Infinity")), row];
    });
    keyed.sort(([a], [b]) => {
      if (typeof a === "string") return sign * collator.compare(a, b);
      // Rows with no figure come last in either direction.
      return Number.isNaN(a) - Number.isNaN(b) || sign * ((a > b) - (a < b));
    });
    // Emptied at once: taking thousands of rows out one by one is slow.
    body.textContent = "";
    for (const [, row] of keyed) body.append(row);
  }

  for (const header of table.querySelectorAll("[data-sorts]")) {
    const button = document.createElement("button");
    button.type = "button";
    button.className = "control";
    // A button is left out of the header that each printed page repeats.
    const printed = document.createElement("span");
    printed.className = "printed";
    button.textContent = printed.textContent = header.textContent;
    header.replaceChildren(button, printed);
    header.addEventListener("click", () => sortBy(header));
  }

  const find = document.getElementById("find");
  const labels = rows.map((row) => Array.from(row.querySelectorAll("th"), (cell) => cell.textContent).join(" ").toLowerCase());
  find.hidden = false;
  find.addEventListener("input", () => {
    const words = find.value.toLowerCase().split(/\s+/);
    rows.forEach((row, i) => row.classList.toggle("unfound", !words.every((word) => labels[i].includes(word))));
  });
}

for (const figure of document.querySelectorAll(".map")) {
  const areas = figure.querySelector(".areas");
  const reading = figure.querySelector(".reading");
  const border = document.createElementNS(areas.namespaceURI, "use");
  border.setAttribute("class", "pointed control");
  reading.hidden = false;

  function read({ target }) {
    if (target.localName !== "use") return;
    reading.textContent = target.textContent;
    reading.classList.add("read");
    border.setAttribute("href", target.getAttribute("href"));
    if (!border.isConnected) areas.append(border);
  }
  areas.addEventListener("pointerover", read);
  areas.addEventListener("click", read);
}
