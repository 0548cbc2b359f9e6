// The list of exceptions, which needs the admin token.

/** @import { Exception } from "./api.js" */
import { load, onChange } from "./access.js";
import * as api from "./api.js";
import { element, find, reveal, write } from "./dom.js";
import { duration, whole } from "./format.js";

const MOST_ROWS = 100;

const filter = find("exception-filter", HTMLInputElement);
const rows = find("exception-rows", HTMLTableSectionElement);

/** @type {Exception[]} */
let exceptions = [];
/** What the rows were last drawn from. A redraw would lose the reader's selection. */
let drawn = "";

export function loadExceptions() {
  return load("exception-problem", api.exceptions, (answer) => {
    exceptions = answer.exceptions;
    draw();
    return answer.stale ?? "";
  });
}

onChange(() => {
  exceptions = [];
  draw();
  write("exception-count", "");
});

/** @param {Exception} exception */
function fitsFilter({ domain, descriptor, note }) {
  const text = `${domain} ${descriptor} ${note ?? ""}`;
  return text.toLowerCase().includes(filter.value.trim().toLowerCase());
}

function draw() {
  const fitting = exceptions.filter(fitsFilter);
  const shown = fitting.slice(0, MOST_ROWS);
  const content = JSON.stringify(shown.map((it) => ({ ...it, expires_in_seconds: null })));
  if (content !== drawn) rows.replaceChildren(...shown.map(rowOf));
  drawn = content;
  shown.forEach(({ expires_in_seconds: left }, index) => {
    write(rows.rows[index].cells[2], left === null ? "Never ends" : `Ends in ${duration(left)}`);
  });
  reveal("exceptions", shown.length > 0);
  reveal("exception-filter", exceptions.length > 0);
  const count = `${whole(shown.length)} of ${whole(exceptions.length)} shown`;
  write("exception-count", exceptions.length > 0 ? count : "No client has an exception.");
}

/** @param {Exception} exception */
function rowOf({ domain, descriptor, limit, shared, note, problem }) {
  const client = element("th", "", element("span", "code", descriptor));
  client.append(element("small", "", domain));
  client.scope = "row";
  const size = element("td", "", limit);
  if (shared) size.append(element("small", "", "For all who share the counter"));
  if (problem) size.append(element("small", "warning", `Problem: ${problem}`));
  return element("tr", "", client, size, element("td", ""), element("td", "", note ?? ""));
}

filter.addEventListener("input", draw);
