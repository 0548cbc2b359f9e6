// The box that explains a request, shows its usage and resets it.

/** @import { Request } from "./api.js" */
import { onChange, withToken } from "./access.js";
import { explanationOf, usageOf } from "./answers.js";
import * as api from "./api.js";
import { askFirst } from "./clients.js";
import { element, find } from "./dom.js";
import { clockTime } from "./format.js";

const domain = find("domain", HTMLInputElement);
const descriptors = find("descriptors", HTMLTextAreaElement);
const override = find("override", HTMLInputElement);
const answer = find("answer", HTMLElement);

/** @param {string[]} names */
export function suggestDomains(names) {
  find("domains", HTMLElement).replaceChildren(...names.map((name) => new Option(name, name)));
  if (names.length === 1 && document.activeElement !== domain) domain.value ||= names[0];
}

/** @type {(action: string | undefined, request: Request) => Promise<HTMLElement[]>} */
async function ask(action, request) {
  if (action !== "usage") return (await api.explain(request)).descriptors.map(explanationOf);
  const usage = await withToken((token) => api.usage(request, token));
  return usage?.descriptors.map(usageOf) ?? [];
}

find("request", HTMLFormElement).addEventListener("submit", async (submission) => {
  submission.preventDefault();
  const lines = descriptors.value
    .split("\n")
    .map((line) => line.trim())
    .filter(Boolean);
  const request = {
    domain: domain.value,
    descriptors: lines,
    limit: override.value.trim() || undefined,
  };
  // A slow answer goes to its own place, which a later question has taken off the page.
  const place = element("div", "");
  answer.replaceChildren(place);
  const action = submission.submitter?.id;
  if (action === "reset") return askFirst(place, lines.join(" and "), request);
  const parts = await ask(action, request).catch((failure) => [
    element("p", "bad", api.causeOf(failure)),
  ]);
  place.replaceChildren(
    element("div", "sheets", ...parts),
    element("small", "", `At ${clockTime()}`),
  );
  place.scrollIntoView({ block: "nearest" });
});

onChange(() => answer.replaceChildren());
