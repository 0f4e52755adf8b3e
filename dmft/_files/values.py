"""Single values as text or strict JSON, and back without loss."""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from dmft._core.attributes import original
from dmft._core.errors import InputError
from dmft._core.mpf import FLOAT_BITS, bits_of, from_text, is_mpf, to_text
from dmft._core.text import quoted

_MAX_BITS = 100_000


def precision(values: Iterable[Any]) -> int:
    """Return the number of bits that holds each of the mpf among `values` exactly."""
    return max((bits_of(value) for value in values if is_mpf(value)), default=FLOAT_BITS)


def write_mpf(value: Any, bits: int) -> str:
    """Return a short decimal that `read_mpf` turns back into exactly `value`."""
    digits = round(bits * math.log10(2)) - 1
    while from_text(text := to_text(value, digits), bits) != value and text != "nan":
        digits += 1
    return text


def read_mpf(text: str, bits: int) -> Any:
    """Read a decimal to `bits` bits, whatever mpmath's working precision is."""
    if not 0 < bits <= _MAX_BITS:
        raise ValueError(f"a precision of {bits} bits is out of range")
    return from_text(text, bits)


def encode(value: Any) -> Any:
    """Return `value` as strict JSON. What JSON lacks becomes {"$type": ...}."""
    value = original(value)
    if isinstance(value, np.generic):
        value = value.item()
    match value:
        case None | bool() | str():
            return value
        case int():
            return value if abs(value) <= 2**53 else {"$int": str(value)}
        case float():
            return value if math.isfinite(value) else {"$float": str(value)}
        case Fraction():
            return {"$fraction": [str(value.numerator), str(value.denominator)]}
        case list():
            return [encode(item) for item in value]
        case tuple():
            return {"$tuple": encode(list(value))}
        case np.ndarray():
            return {"$array": [value.dtype.str, list(value.shape), encode(value.ravel().tolist())]}
        case Mapping() if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: encode(item) for key, item in value.items()}
        case Mapping():
            return {"$dict": [[encode(key), encode(item)] for key, item in value.items()]}
        case _ if is_mpf(value):
            bits = precision([value])
            return {"$mpf": [write_mpf(value, bits), bits]}
    raise InputError(f"Cannot save the value {quoted(value)}. Turn it into text, a number or a list first.")


def decode(data: Any) -> Any:
    """Undo `encode`."""
    match data:
        case list():
            return [decode(item) for item in data]
        case {"$int": text}:
            return int(text)
        case {"$float": text}:
            return float(text)
        case {"$fraction": [top, bottom]}:
            return Fraction(int(top), int(bottom))
        case {"$tuple": items}:
            return tuple(decode(items))
        case {"$array": [dtype, shape, items]}:
            return np.array(decode(items), dtype=dtype).reshape(shape)
        case {"$dict": pairs}:
            return {decode(key): decode(item) for key, item in pairs}
        case {"$mpf": [text, bits]}:
            return read_mpf(text, bits)
        case dict():
            return {key: decode(item) for key, item in data.items()}
    return data
