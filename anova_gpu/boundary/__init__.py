"""Where the package meets its callers: arguments, files, progress, text and optional imports."""
