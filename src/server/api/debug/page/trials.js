// The clients that trial limits would have refused.

/** @import { Client } from "./api.js" */
import { element, reveal, showList } from "./dom.js";
import { whole } from "./format.js";

/** @param {Client[] | undefined} clients Undefined while the page is locked. */
export function showTrialClients(clients) {
  reveal("trials-locked", clients === undefined);
  reveal("no-trial-clients", clients?.length === 0);
  reveal("trial-clients", Boolean(clients?.length));
  showList("trial-client-rows", clients ?? [], clientRow);
}

/** @param {Client} client */
function clientRow({ domain, descriptor, refusals }) {
  const name = element("th", "", element("span", "code", descriptor), element("small", "", domain));
  name.scope = "row";
  return element("tr", "", name, element("td", "number", whole(refusals)));
}
