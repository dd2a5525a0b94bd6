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

export function currentPlace() {
  const [name, ...query] = location.hash.slice(1).split("?");
  return { name, params: new URLSearchParams(query.join("?")) };
}

/** @param {string} view @param {Record<string, string>} params */
export const goTo = (view, params) => location.assign(href(view, params));

/** Changes the address without a new visit. @param {string} view @param {Record<string, string>} params */
export const notePlace = (view, params) => history.replaceState(null, "", href(view, params));

/** The address of a route, for a command that the user may copy. @param {string} path */
export const apiUrl = (path) => new URL(path, location.href).href;
