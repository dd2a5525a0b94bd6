// What the browser keeps for the console. Where storage is blocked, nothing is kept.

/** @typedef {"localStorage" | "sessionStorage"} Store */

/** @param {Store} store @param {string} key */
export function recall(store, key) {
  try {
    return window[store].getItem(`espial.${key}`) ?? "";
  } catch {
    return "";
  }
}

/** @param {Store} store @param {string} key @param {string} value */
export function remember(store, key, value) {
  try {
    if (value) window[store].setItem(`espial.${key}`, value);
    else window[store].removeItem(`espial.${key}`);
  } catch {
    // It then lasts as long as the page.
  }
}
