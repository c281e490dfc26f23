"""What users hand to a picture, as labelled arrays, and the text that shows their labels."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from metaweb_utils.model.values import positions
from metaweb_utils.plot.style import plain_text

_ABUNDANCES = ("abundance", "biomass", "density")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def variable(values: Any, preferred: Sequence[str] = _ABUNDANCES) -> xr.DataArray:
    """An array as it is, or the variable that a Dataset plainly stands for."""
    if not isinstance(values, xr.Dataset):
        return values if isinstance(values, xr.DataArray) else xr.DataArray(values)
    names = [str(name) for name in values.data_vars if name != "status"]
    chosen = [name for name in preferred if name in names][:1] or names
    if len(chosen) != 1:
        raise ValueError(f"choose one variable to draw, as result[name], from: {', '.join(names)}")
    return values[chosen[0]]


def is_numeric(values: Any) -> bool:
    """Whether an array holds numbers, rather than text or true and false."""
    return values.dtype.kind in "iuf"


def is_missing(values: np.ndarray) -> np.ndarray:
    """Where there is no result: a failed run leaves NaN, or empty text."""
    return ~np.isfinite(values) if is_numeric(values) else pd.isna(values) | (values == "")


def per_node(values: Any, names: Sequence[str], kind: str) -> xr.DataArray:
    """One value for each species or patch, in the order of `names`.

    Labels are matched by name. Of a run, the last time is taken, and other dimensions are summed.
    """
    if isinstance(values, Mapping) and not isinstance(values, xr.Dataset):
        values = pd.Series(values)
    values = variable(values)
    if values.ndim == 1 and kind not in values.dims:
        values = values.rename({values.dims[0]: kind})
    if kind not in values.dims:
        raise ValueError(f"give one value for each {kind}, not an array of shape {values.shape}")
    values = values.isel(time=-1, missing_dims="ignore")
    others = [name for name in values.dims if name != kind and values.sizes[name] > 1]
    summable = {"species", "consumer", "patch"} if values.dtype.kind in "biuf" else set()
    if not set(others) <= summable:
        raise ValueError(f"give one value for each {kind}: select or average {others} first")
    if others:
        values = values.any(others) if values.dtype == bool else values.sum(others, skipna=False)
    values = values.squeeze([name for name in values.dims if name != kind], drop=True)
    given = [str(name) for name in values[kind].values]
    if kind in values.coords and (not is_numeric(values[kind]) or set(given) == set(names)):
        return values.isel({kind: positions(given, names, kind, "the picture's data")})
    if values.size != len(names):
        raise ValueError(f"give one value for each {kind}: {len(names)}, not {values.size}")
    return values


def title_of(values: xr.DataArray) -> str:
    """An array's `long_name`, or its name: `n_species` is "Number of species", `d_S` a symbol."""
    text = str(values.name)
    if "long_name" in values.attrs or values.name is None or re.fullmatch(r"dim_\d", text):
        return values.attrs.get("long_name", "")
    if symbol := re.fullmatch(r"([A-Za-z])(?:_([A-Za-z0-9]{1,2}))?", text):
        return f"${symbol[1]}_{{{symbol[2]}}}$" if symbol[2] else f"${text}$"
    text = re.sub(r"^n_", "number of ", text).replace("_", " ")
    return "CV" if text == "cv" else plain_text(text[:1].upper() + text[1:])


def number(value: float, digits: int = 3) -> str:
    """A number in a few digits, such as 5000, 0.25 or 2×10⁻⁷."""
    if value == 0 or 1e-3 <= abs(value) < 1e6 or not np.isfinite(value):
        whole = len(f"{abs(value):.0f}")
        return f"{value:.{max(digits, whole)}g}".replace("-", "−")
    factor, power = f"{value:.{digits - 1}e}".split("e")
    text = f"{float(factor):.{digits}g}×".replace("-", "−").removeprefix("1×")
    return f"{text}10{str(int(power)).translate(_RAISED)}"


def label(value: Any, digits: int = 4) -> str:
    """A species, a category or a parameter's value, as text for a tick or a key."""
    fraction = isinstance(value, float | np.floating)
    return number(float(value), digits) if fraction else plain_text(value)
