// Draws a replay's report from the data in its page. Text is only ever set as text, never as markup.

/**
 * @typedef {{p50: number, p90: number, p99: number, p999: number, max: number}} Percentiles
 * @typedef {{limit: string, field: string, size: number, peaks: Percentiles}} Limit
 * @typedef {{name: string, requests: number, over: number, peaks: number[]}} Client
 * @typedef {[peaks: number[], clients: number]} Group
 * @typedef {{title: string, about: string, trial_refusals: number | null, allowed: number,
 *   refused: number, shadowed: number, over_time: number[], limits: Limit[],
 *   peaks_are_exact: boolean, groups: Group[], named: Client[]}} Section
 * @typedef {{requests: number[], refusals: number[], start: number, interval: number,
 *   warnings: string[], sections: Section[], unreached: string[]}} Report
 */

const ROWS_AT_FIRST = 50;
const MOST_BARS = 60;
const MOST_UNREACHED_LISTED = 100;

/** @type {Report} */
const report = JSON.parse(document.getElementById("data")?.textContent ?? "");

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {...(Node | string)} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
function make(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** @type {(number: number) => string} */
const whole = (number) => number.toLocaleString("en");

/** @type {(number: number, noun: string) => string} */
const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @type {(numbers: number[]) => number} */
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/** @type {(part: number, all: number) => string} */
function share(part, all) {
  const percent = (100 * part) / Math.max(all, 1);
  return part > 0 && percent < 0.05 ? "under 0.1%" : `${percent.toFixed(1)}%`;
}

/** @type {(index: number) => string} When the interval with this index starts. */
function moment(index) {
  const time = new Date((report.start + index * report.interval) * 1000);
  return `${time.toISOString().slice(0, 19).replace("T", " ")} UTC`;
}

function intervalName() {
  const units = Object.entries({ day: 86400, hour: 3600, minute: 60, second: 1 });
  const [name, seconds] = units.find(([, length]) => report.interval % length === 0) ?? ["second", 1];
  return report.interval === seconds ? name : counted(report.interval / seconds, name);
}

/**
 * @param {string} caption
 * @param {{height: number, title: string}[]} values
 * @param {string[]} ends What the axis starts and ends with.
 */
function chart(caption, values, ends) {
  const highest = Math.max(...values.map(({ height }) => height));
  const bars = values.map(({ height, title }) => {
    const bar = make("div", { title });
    bar.style.height = height > 0 ? `max(2px, ${(100 * height) / highest}%)` : "0";
    return bar;
  });
  const figure = make(
    "figure",
    {},
    make("figcaption", {}, caption),
    make("div", { className: "bars", role: "img", ariaLabel: caption }, ...bars),
    make("div", { className: "ends muted" }, ...ends.map((end) => make("span", {}, end))),
  );
  return { figure, bars };
}

/** @type {(what: string, series: number[], className: string) => HTMLElement} */
function overTime(what, series, className) {
  const values = report.requests.map((_, index) => ({
    height: series[index] ?? 0,
    title: `${moment(index)}: ${whole(series[index] ?? 0)}`,
  }));
  const caption = `${what} over time: at most ${whole(Math.max(0, ...series))} per ${intervalName()}`;
  const { figure, bars } = chart(caption, values, [moment(0), moment(values.length)]);
  bars.forEach((bar) => (bar.className = className));
  return figure;
}

/** @type {(section: Section, index: number) => {figure: HTMLElement, mark: (size: number) => void}} */
function peaksChart({ groups, limits }, index) {
  const { p50, p90, p99, max } = limits[index].peaks;
  const top = sliderEnd(limits[index]);
  const width = Math.ceil((top + 1) / MOST_BARS);
  const counts = Array.from({ length: Math.floor(top / width) + 1 }, () => 0);
  for (const [peaks, clients] of groups) counts[Math.floor((peaks[index] ?? 0) / width)] += clients;
  const values = counts.map((clients, bar) => ({
    // The few clients with high peaks matter most, and would not show beside the many.
    height: Math.log1p(clients),
    title: `${counted(clients, "client")} from ${whole(bar * width)} to ${whole((bar + 1) * width - 1)}`,
  }));
  const spread = `median ${whole(p50)}, p90 ${whole(p90)}, p99 ${whole(p99)}, highest ${whole(max)}`;
  const caption = `Clients by their peak, with heights on a log scale: ${spread}`;
  const { figure, bars } = chart(caption, values, ["0", whole(top)]);
  /** @param {number} size */
  const mark = (size) => bars.forEach((bar, at) => bar.classList.toggle("over", at * width > size));
  return { figure, mark };
}

/** @type {(limit: Limit) => number} */
const sliderEnd = (limit) => Math.max(limit.size, limit.peaks.max, 1);

/** @type {(section: Section, index: number, choose: (size: number) => void) => HTMLElement} */
function sizeChooser(section, index, choose) {
  const limit = section.limits[index];
  const { figure, mark } = peaksChart(section, index);
  const ariaLabel = `${limit.field} for ${limit.limit}`;
  const [max, value] = [String(sliderEnd(limit)), String(limit.size)];
  const slider = make("input", { type: "range", min: "0", max, value, ariaLabel });
  const field = make("input", { type: "number", min: "0", value, ariaLabel });
  const effect = make("span", { className: "muted" });
  /** @param {number} size */
  const show = (size) => {
    const above = section.groups.filter(([peaks]) => peaks[index] > size);
    const clients = sum(above.map(([, count]) => count));
    effect.textContent = `${counted(clients, "client")} with a higher peak`;
    mark(size);
  };
  for (const [input, other] of [
    [slider, field],
    [field, slider],
  ]) {
    input.addEventListener("input", () => {
      if (input.value === "" || !input.validity.valid) return;
      other.value = input.value;
      show(input.valueAsNumber);
      choose(input.valueAsNumber);
    });
  }
  show(limit.size);
  const controls = make("div", { className: "size" }, slider, make("code", {}, `${limit.field}:`), field, effect);
  const number = section.limits.length > 1 ? `${index + 1}. ` : "";
  return make("div", { className: "limit" }, make("h3", {}, number + limit.limit), figure, controls);
}

/** The clients that a rule refuses at some sizes, which `show` takes. @param {Section} section */
function refusedClients(section) {
  const { limits, groups, named } = section;
  const all = sum(groups.map(([, clients]) => clients));
  const isTrial = section.trial_refusals !== null;
  const columns = limits.map((_, index) => (limits.length > 1 ? `Peak ${index + 1}` : "Peak"));
  columns.push("Requests", ...(isTrial ? [] : ["Refused as written"]));
  const headings = ["Client", ...columns].map((text) => make("th", { scope: "col" }, text));
  const body = make("tbody", {});
  const table = make("table", {}, make("thead", {}, make("tr", {}, ...headings)), body);
  const verdict = make("p", { className: "verdict", role: "status", hidden: limits.length === 0 });
  const more = make("button", { type: "button" });
  const unnamed = make("p", { className: "muted" });
  let rows = ROWS_AT_FIRST;

  /** @param {number[]} sizes */
  const show = (sizes) => {
    /** @type {(peaks: number[]) => boolean} */
    const isOver = (peaks) => sizes.some((size, index) => peaks[index] > size);
    /** @type {(client: Client) => number} */
    const excess = ({ peaks, over }) =>
      sizes.length > 0 ? Math.max(...sizes.map((size, index) => peaks[index] / (size || 1))) : over;
    const refused = sum(groups.filter(([peaks]) => isOver(peaks)).map(([, clients]) => clients));
    const listed = named.filter((client) => sizes.length === 0 || isOver(client.peaks));
    listed.sort((one, other) => excess(other) - excess(one));
    /** @type {(client: Client) => HTMLElement} */
    const row = ({ name, peaks, requests, over }) =>
      make(
        "tr",
        {},
        make("th", { scope: "row" }, name),
        ...sizes.map((size, at) => make("td", { className: peaks[at] > size ? "over" : "" }, whole(peaks[at]))),
        ...[requests, ...(isTrial ? [] : [over])].map((figure) => make("td", {}, whole(figure))),
      );

    const where = sizes.length > 1 ? "At these sizes" : "At this size";
    verdict.textContent = `${where}, ${whole(refused)} of ${counted(all, "client")} would be refused (${share(refused, all)}).`;
    body.replaceChildren(...listed.slice(0, rows).map(row));
    table.hidden = listed.length === 0;
    more.hidden = listed.length <= rows;
    more.textContent = `Show all ${whole(listed.length)}`;
    more.onclick = () => {
      rows = Infinity;
      show(sizes);
      rows = ROWS_AT_FIRST;
    };
    unnamed.hidden = refused <= listed.length;
    unnamed.textContent = `This report does not name the ${whole(refused - listed.length)} with the lowest peaks.`;
  };
  return { parts: [verdict, make("div", { className: "scrolls" }, table), more, unnamed], show };
}

/** @param {Section} section */
function outcomeOf({ trial_refusals, allowed, refused, shadowed }) {
  if (trial_refusals !== null) return `The trial would have refused ${counted(trial_refusals, "served request")}.`;
  const unenforced = shadowed > 0 ? `, and ${whole(shadowed)} over the limit but not enforced` : "";
  return `As written: ${whole(allowed)} allowed, ${whole(refused)} refused${unenforced}.`;
}

/** @param {Section} section */
function ruleSection(section) {
  const sizes = section.limits.map((limit) => limit.size);
  const clients = refusedClients(section);
  const choosers = section.limits.map((_, index) =>
    sizeChooser(section, index, (size) => {
      sizes[index] = size;
      clients.show(sizes);
    }),
  );
  clients.show(sizes);
  const estimate = "Other sizes are estimates, as they change what is counted. Replay at a size to be sure.";
  return make(
    "section",
    { className: "rule" },
    make("h2", {}, section.title + (section.trial_refusals === null ? "" : ", on trial")),
    make("p", { className: "muted" }, section.about),
    make("p", {}, outcomeOf(section)),
    ...(section.over_time.length > 0 ? [overTime("Refusals", section.over_time, "over")] : []),
    ...choosers,
    ...(section.peaks_are_exact ? [] : [make("p", { className: "warning" }, estimate)]),
    ...clients.parts,
  );
}

/** @type {(title: string, items: string[], className: string) => HTMLElement[]} */
function listSection(title, items, className) {
  const list = make("ul", { className }, ...items.map((item) => make("li", {}, item)));
  return items.length > 0 ? [make("section", {}, make("h2", {}, title), list)] : [];
}

function summary() {
  const [requests, refused] = [sum(report.requests), sum(report.refusals)];
  const peak = "A client's peak is the smallest size of a limit that would have admitted all its requests.";
  return make(
    "section",
    { id: "summary" },
    make("p", { className: "lead" }, `${counted(requests, "request")}, ${whole(refused)} refused (${share(refused, requests)})`),
    overTime("Requests", report.requests, ""),
    overTime("Refusals", report.refusals, "over"),
    make("p", { className: "muted" }, `${peak} Move a slider to see who would be refused at another size.`),
  );
}

const unreached = report.unreached.slice(0, MOST_UNREACHED_LISTED);
if (unreached.length < report.unreached.length) unreached.push(`and ${whole(report.unreached.length - unreached.length)} more`);
const main = document.querySelector("main");
main?.append(summary(), ...listSection("Warnings", report.warnings, "warning"));
report.sections.forEach((section) => main?.append(ruleSection(section)));
main?.append(...listSection("Rules that no request reached", unreached, ""));
