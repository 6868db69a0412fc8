"""Ages and sexes as the report groups and names them."""

import numpy as np
import xarray as xr

from ..estimation._age_sums import sum_ages


def in_five_years(cube: xr.DataArray) -> xr.DataArray:
    return sum_ages(cube, np.unique(cube["age"].values // 5 * 5))


def age_labels(cube: xr.DataArray | xr.Dataset) -> list[str]:
    *closed, last = np.unique(cube["age"].values // 5 * 5)
    return [*(f"{age}–{age + 4}" for age in closed), f"{last}+"]


def who(sex: str) -> str:
    return {"female": "Women", "male": "Men"}.get(sex, "Everybody")
