"""The `rmcserve` command."""
