// The address after `#`, which names a view and what it shows, so that each can be bookmarked.

/**
 * `show` is called at each visit, with a signal that ends with it.
 * @typedef {{title: string, element: HTMLElement, show: (params: URLSearchParams, visit: AbortSignal) => void}} View
 */

/** @param {string} view @param {Record<string, string>} params */
export function href(view, params = {}) {
  const query = new URLSearchParams(Object.entries(params).filter(([, value]) => value)).toString();
  return query ? `#${view}?${query}` : `#${view}`;
}

let visited = "";

/** Calls `show` now, and at each change of address. @param {(name: string, params: URLSearchParams) => void} show */
export function followPlace(show) {
  function visit() {
    visited = location.hash;
    const [name, ...query] = visited.slice(1).split("?");
    show(name, new URLSearchParams(query.join("?")));
  }
  addEventListener("hashchange", visit);
  visit();
}

/** @param {string} view @param {Record<string, string>} params */
export const goTo = (view, params) => location.assign(href(view, params));

/** Changes the address without a new visit. @param {string} view @param {Record<string, string>} params */
export function notePlace(view, params) {
  // The browser tells of a new address a little later, and until then the old view must not overwrite it.
  if (location.hash !== visited) return;
  history.replaceState(null, "", href(view, params));
  visited = location.hash;
}

/** The address of a route, for a command that the user may copy. @param {string} path */
export const apiUrl = (path) => new URL(path, location.href).href;
