"""Numbers as people write and read them. A size with a unit is in bytes, a rate in bytes/s."""

import re

from whittlecdn.scheduling.errors import InputError, quoted

_QUANTITY = re.compile(
    r"""(?P<number>[-+]?(?:\d[\d_,]*(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?)\s*
        (?:(?P<prefix>[kmgtp]i?)?(?P<unit>bytes?|bits?|b)?)\s*
        (?P<per_second>/\s*s(?:ec(?:ond)?)?|ps)?""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_PREFIXES = "kmgtp"
_LONGEST_QUANTITY = 64


def parse_size(text: str) -> float:
    """`"8 MB"` as bytes. MB is 10^6 and MiB is 2^20."""
    match = _match(text, "a size such as 2.5 or '8 MB'")
    if match["per_second"]:
        raise InputError(f"{quoted(text)} is a rate, but a size is needed, such as '8 MB'")
    return _amount(match, in_bits="bit" in text.lower())


def parse_rate(text: str) -> float:
    """`"100 MB/s"`, `"1 Gbit/s"` or `"10 Mbps"` as bytes per second."""
    match = _match(text, "a rate such as 0.2, '100 MB/s' or '1 Gbit/s'")
    unit, prefix = match["unit"] or "", match["prefix"] or ""
    if unit == "b" and prefix.islower() and match["per_second"] != "ps":
        raise InputError(f"{quoted(text)} could be bits or bytes; write MB/s or Mbit/s")
    return _amount(match, in_bits=unit == "b" or "bit" in unit.lower())


def figure(value: float | None, digits: int = 5) -> str:
    """To that many significant digits, or a dash for what was not measured."""
    if value is None:
        return "–"
    return f"{value:,.0f}" if 10**digits - 1 <= abs(value) < 1e12 else f"{value:.{digits}g}"


def format_rate(rate: float) -> str:
    """Bytes per second, as `parse_rate` reads them."""
    power = sum(rate >= 999.5 * 1000**step for step in range(len(_PREFIXES)))
    return f"{figure(rate / 1000**power, 3)} {['', *'kMGTP'][power]}B/s"


def _match(text: str, expected: str) -> re.Match[str]:
    spaced = " ".join(text.split())
    match = _QUANTITY.fullmatch(spaced) if len(spaced) <= _LONGEST_QUANTITY else None
    if match is None:
        raise InputError(f"cannot read {quoted(text)}; expected {expected}")
    return match


def _amount(match: re.Match[str], *, in_bits: bool) -> float:
    amount = _number(match["number"])
    if prefix := (match["prefix"] or "").lower():
        base = 1024 if prefix.endswith("i") else 1000
        amount *= base ** (_PREFIXES.index(prefix[0]) + 1)
    return amount / 8 if in_bits else amount


def _number(text: str) -> float:
    if _THOUSANDS.fullmatch(text):
        if text.count(",") == 1 and "." not in text:
            plain, decimal = text.replace(",", ""), text.replace(",", ".")
            raise InputError(f"{quoted(text)} is ambiguous; write {plain} or {decimal}")
        text = text.replace(",", "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise InputError(f"cannot read the number {quoted(text)}") from None
