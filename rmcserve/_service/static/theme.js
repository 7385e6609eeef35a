// Light or dark: the system's choice, until the button overrides it. Not a module, so that it runs before any paint.
{
  const KEY = "rmcserve.theme";
  const system = matchMedia("(prefers-color-scheme: dark)");
  const ofSystem = () => (system.matches ? "dark" : "light");
  const apply = (theme) => {
    document.documentElement.dataset.theme = theme;
    document.dispatchEvent(new Event("themechange"));
  };
  // Storage that is switched off throws.
  const stored = (action) => {
    try {
      return action(localStorage);
    } catch {
      return null;
    }
  };
  const follow = () => apply(stored((storage) => storage.getItem(KEY)) ?? ofSystem());

  follow();
  system.addEventListener("change", follow);
  document.addEventListener("click", ({ target }) => {
    if (!target.closest("#theme")) return;
    const theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
    stored((storage) => (theme === ofSystem() ? storage.removeItem(KEY) : storage.setItem(KEY, theme)));
    apply(theme);
  });
}
