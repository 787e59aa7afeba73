"""What differs between the engines. In a formula, `x` is a value and `t` its trimmed text."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_NUMBER = "^[-+]?([0-9]{1,99}[.]?[0-9]{0,99}|[.][0-9]{1,99})([eE][-+]?[0-9]{1,2})?$"
_ENDS_IN_ZONE = ":[0-9.]+ ?([-+][0-9:]+|Z|UTC)$"
_TRIED = "TRY_CAST(t AS DOUBLE)"
_CAST = "CASE WHEN t <> '' THEN CAST(x AS DOUBLE) END"
_SQLITE_NUMBER = (
    "CASE WHEN TYPEOF(x) IN ('integer', 'real') THEN CAST(x AS REAL) "
    "WHEN CAST(t AS REAL) = t THEN CAST(t AS REAL) END"
)


class Dialect(NamedTuple):
    name: str
    seconds: str  # since 1970, of a date or time without a zone
    parsed: str = _TRIED  # the number that a label spells, or else NULL
    number: str = _CAST  # of a column of numbers; a blank text is a gap
    duration: str | None = None  # in seconds, of an interval or a time of day
    has_zone: str | None = None  # whether a time has one; None if zones are not followed
    knows_letter_case: bool = False  # of quoted names
    has_strict_booleans: bool = False  # it casts none to a double
    merges_subqueries: bool = False  # and so would compute a column anew for each use
    name_bytes: int = 255
    barred_in_names: str = "\0"  # a regular expression

    def legal_names(self, wanted: Sequence[str], taken: Sequence[str]) -> list[str]:
        """Change each only as far as it must, and keep all apart."""
        seen, names = set(map(self.folded, taken)), []
        for name in wanted:
            plain, count = re.sub(self.barred_in_names, "_", name), 1
            while self.folded(name := self._cut(plain, f"_{count}" * (count > 1))) in seen:
                count += 1
            seen.add(self.folded(name))
            names.append(name)
        return names

    def folded(self, name: str) -> str:
        return name if self.knows_letter_case else name.lower()

    def _cut(self, name: str, ending: str) -> str:
        return name.encode()[: self.name_bytes - len(ending)].decode(errors="ignore") + ending


_ALL = (
    Dialect(
        "duckdb",
        seconds="EPOCH(CAST(x AS TIMESTAMP))",
        duration="EPOCH(CAST(NULLIF(t, '') AS INTERVAL))",
        has_zone=f"REGEXP_MATCHES(t, '{_ENDS_IN_ZONE}')",
    ),
    Dialect(
        "sqlite",
        seconds="STRFTIME('%s', SUBSTRING(t, 1, 19))",  # the clock, without any offset
        parsed=_SQLITE_NUMBER,
        number=_SQLITE_NUMBER,  # it would cast any text to 0
        duration="STRFTIME('%s', '1970-01-01 ' || NULLIF(t, ''))",
        merges_subqueries=True,
    ),
    Dialect(
        "postgres",
        seconds="EXTRACT(EPOCH FROM CAST(x AS TIMESTAMP))",
        parsed=f"CASE WHEN t ~ '{_NUMBER}' THEN CAST(t AS DOUBLE) END",
        duration="EXTRACT(EPOCH FROM CAST(NULLIF(t, '') AS INTERVAL))",
        has_zone=f"t ~ '{_ENDS_IN_ZONE}'",
        knows_letter_case=True,
        has_strict_booleans=True,
        merges_subqueries=True,
        name_bytes=63,
    ),
    Dialect(
        "spark",
        seconds="TIMESTAMPDIFF(SECOND, CAST('1970-01-01' AS TIMESTAMP_NTZ), "
        "CAST(x AS TIMESTAMP_NTZ))",
        parsed=f"CASE WHEN t RLIKE '{_NUMBER}' THEN CAST(t AS DOUBLE) END",  # it takes "7d" for 7
        duration="CAST(CAST(CASE WHEN t LIKE 'INTERVAL%' THEN t ELSE '0 ' || NULLIF(t, '') END "
        "AS INTERVAL DAY TO SECOND) AS DECIMAL(24, 6))",
        barred_in_names=r"\0|\$(?=\{)",
    ),
    Dialect(
        "bigquery",
        seconds="UNIX_SECONDS(TIMESTAMP(CAST(x AS DATETIME)))",
        parsed="SAFE_CAST(t AS FLOAT64)",
        has_strict_booleans=True,
        barred_in_names=r"[^\w &%=+:'<>#|-]",
    ),
    Dialect(
        "snowflake",
        seconds="DATE_PART(EPOCH_SECOND, CAST(x AS TIMESTAMP_NTZ))",
        knows_letter_case=True,
        has_strict_booleans=True,
    ),
)
DIALECTS = {dialect.name: dialect for dialect in _ALL}
