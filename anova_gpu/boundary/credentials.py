"""Keeps the credentials in URLs out of all that is shown or saved."""

import re
from urllib.parse import unquote

# A password may hold a slash. Only on the web is every "?" a query's, and not a pattern's.
_USER = re.compile(r"(?<=://)(?:[^/@:\s]*:[^?\s]*|[^/\s]*)@")
_QUERY = re.compile(r"(https?://[^?\s]*|://[^?\s]*(?=\?[\w.-]+=))\?([^\s'\"]*)")
_LEAST_SECRET = 4  # characters; a shorter value would blank parts of ordinary words


def without_credentials(text: str) -> str:
    """Take the user, the password and the query out of any URLs in the text."""
    return _QUERY.sub(r"\1", _USER.sub("", text))


def without_secrets_of(url: str, message: str) -> str:
    """Another library's message may also quote them alone."""
    secrets = [own for user in _USER.findall(url) for own in user[:-1].split(":", 1)]
    secrets += [own.split("=")[-1] for _, query in _QUERY.findall(url) for own in query.split("&")]
    message = without_credentials(message)
    for secret in sorted({*secrets, *map(unquote, secrets)}, key=len, reverse=True):
        if len(secret) >= _LEAST_SECRET:
            message = message.replace(secret, "***")
    return message
