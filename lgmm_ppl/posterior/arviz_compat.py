"""The few ArviZ calls that this package makes, for both ArviZ 0.23 and ArviZ 1."""

import importlib
import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

InferenceData: TypeAlias = Any  # InferenceData in ArviZ 0.23, DataTree in 1


def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces version 1 when imported
        try:
            return importlib.import_module("arviz")
        except OSError:  # 0.23.4 records that announcement in the user's cache folder, which may be unwritable
            from unittest import mock

            with (
                tempfile.TemporaryDirectory() as folder,
                mock.patch("platformdirs.user_cache_dir", return_value=folder),
            ):
                return importlib.import_module("arviz")


def stored_name(site: str) -> str:
    """A scoped site, "noise/sd", becomes "noise.sd": in netCDF a slash begins a group."""
    return site.replace("/", ".")


def container(
    groups: Mapping[str, Mapping[str, np.ndarray]], coords: Mapping[str, list[object]], dims: Mapping[str, list[str]]
) -> InferenceData:
    az = _arviz()
    groups = {group: {stored_name(name): values for name, values in part.items()} for group, part in groups.items()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[Mm]ore chains", UserWarning)
        if az.__version__.startswith("0."):
            return az.from_dict(**groups, coords=dict(coords), dims=dict(dims))
        return az.from_dict(dict(groups), coords=dict(coords), dims=dict(dims))


def pooled_draws(idata: InferenceData, name: str) -> np.ndarray:
    """A variable of the posterior with its chains end to end: (draws, ...)."""
    values = np.asarray(idata.posterior[stored_name(name)])
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def number_draws(idata: InferenceData, group: str, numbers: np.ndarray) -> None:
    """xarray joins groups by these labels, and not by position."""
    idata[group] = _dataset(idata[group]).assign_coords(draw=numbers)


def as_coordinate(idata: InferenceData, groups: Iterable[str], name: str) -> None:
    """The variable can still be read by its name, but ArviZ's functions pass over it."""
    for group in groups:
        idata[group] = _dataset(idata[group]).set_coords(name)


def add_scalars(idata: InferenceData, group: str, values: Mapping[str, np.ndarray]) -> None:
    """A group of one number a draw, whose variables may be named as vectors of the posterior are."""
    idata[group] = _dataset(container({"posterior": values}, {}, {}).posterior)


def extend(idata: InferenceData, other: InferenceData, groups: Iterable[str]) -> None:
    for group in groups:
        idata[group] = _dataset(other[group])


def _dataset(group: InferenceData) -> InferenceData:
    return group.to_dataset() if hasattr(group, "to_dataset") else group


def diagnostics(idata: InferenceData, names: Sequence[str]) -> pd.DataFrame:
    """R-hat, bulk and tail ESS and the mean's Monte Carlo error: a row for each element of the variables, in order."""
    az = _arviz()
    posterior = idata.posterior
    names = list(map(stored_name, names))
    draws = _dataset(posterior)[list(names)]
    if draws.sizes["chain"] == 1:  # R-hat needs two, so the chain's halves are compared
        halves = {name: np.array(np.split(np.asarray(x)[0, draws.sizes["draw"] % 2 :], 2)) for name, x in draws.items()}
        draws = _dataset(container({"posterior": halves}, {}, {}).posterior)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # a constant, such as an lFDR of exactly 1, has no R-hat
        results = {"r_hat": az.rhat(draws), "ess_bulk": az.ess(draws, method="bulk")}
        results |= {"ess_tail": az.ess(draws, method="tail", prob=(0.05, 0.95)), "mcse": az.mcse(draws)}
    return pd.DataFrame(
        {column: np.concatenate([np.ravel(found[name]) for name in names]) for column, found in results.items()}
    )
