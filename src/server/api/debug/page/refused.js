// The clients that were refused most, and those that trial limits would have refused.

/** @import { Client } from "./api.js" */
/** @import { Item } from "./clients.js" */
import { load, onChange } from "./access.js";
import * as api from "./api.js";
import { ClientList } from "./clients.js";
import { reveal, write } from "./dom.js";
import { scopeOf } from "./fleet.js";
import { whole } from "./format.js";

const real = new ClientList("client-rows");
const onTrial = new ClientList("trial-client-rows");

/** @type {(client: Client) => Item} */
function itemOf({ domain, descriptor, override, refusals, request }) {
  return {
    key: JSON.stringify(request),
    name: descriptor,
    about: override ? `${domain} · override ${override}` : domain,
    request,
    figures: () => [whole(refusals)],
  };
}

export function loadRefused() {
  return load("clients-problem", api.refused, (answer) => {
    real.show(answer.clients.map(itemOf));
    reveal("clients", !real.isEmpty);
    reveal("no-clients", real.isEmpty);
    write("clients-scope", scopeOf(answer));
  });
}

export function loadRefusedByTrials() {
  return load("trials-problem", api.refusedByTrials, (answer) => {
    onTrial.show(answer.clients.map((client) => ({ ...itemOf(client), request: undefined })));
    reveal("trial-clients", !onTrial.isEmpty);
    reveal("no-trial-clients", onTrial.isEmpty);
    write("trials-scope", scopeOf(answer));
  });
}

onChange(() => {
  [real, onTrial].forEach((list) => list.clear());
  ["clients", "no-clients", "trial-clients", "no-trial-clients"].forEach((id) => reveal(id, false));
});
