// Who is signed in. The token lasts as long as the browser's tab.

const KEY = "imcd.token";
const ROLES = ["viewer", "operator", "engineer", "admin"];

export const session = {
  caller: null,
  token: () => sessionStorage.getItem(KEY),
  keep: (token) => sessionStorage.setItem(KEY, token),
  may: (role) => ROLES.indexOf(session.caller?.role) >= ROLES.indexOf(role),

  /** Moves a token from the address, where it would stay on show and in the history. */
  takeFromAddress() {
    const token = new URLSearchParams(location.hash.slice(1)).get("token");
    if (token === null) return false;
    session.keep(token);
    history.replaceState(null, "", location.pathname);
    return true;
  },

  end(why = "") {
    sessionStorage.removeItem(KEY);
    session.caller = null;
    dispatchEvent(new CustomEvent("signedout", { detail: why }));
  },
};
